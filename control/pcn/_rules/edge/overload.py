"""Whether an aggregate's reports show an overload that lasts, and how large it is.

A key frame, or a sender that catches up, also earns excess marks. Such marks stop and start, and over any
length of time no more is sent than the link has been seen to pass.
"""

import math
from collections import deque
from dataclasses import dataclass
from itertools import pairwise
from statistics import fmean, median
from typing import NamedTuple

from pcn._rules.edge.measurement import Measurement, rate_of
from pcn._rules.edge.policy import Policy
from pcn._rules.units import NS_PER_SECOND

_MS = NS_PER_SECOND // 1000
# Chance is reckoned in packets, and reports give only bytes. This is a voice packet.
_PACKET_BYTES = 200
# After the report that began it, an overload must be seen for this long, and a small one for longer.
_PRESSING_NS, _SHORTEST_NS, _LONGEST_NS = 180 * _MS, 280 * _MS, 2000 * _MS
# That is, until its excess would fill a queue of this length.
_QUEUE_NS, _BURSTY_QUEUE_NS = 60 * _MS, 300 * _MS
_BURSTY_SHORTEST_NS = 480 * _MS
# Traffic is bursty if it rises and falls by this share of its rate from one interval to the next.
_BURSTY = 0.03
_FEWEST_STEPS, _REPORTS_REMEMBERED = 5, 20
# An excess of this share of the traffic is beyond doubt, and calls suffer if this share is lost.
_GROSS_SHARE, _LOSSY_SHARE = 0.4, 0.05
# Marks have stopped once this many are overdue, or twice as many after a round. They are reckoned at no
# less than this share of the packets.
_MARKS_OVERDUE, _LEAST_MARKED_SHARE = 4, 0.003


@dataclass(frozen=True)
class Observation:
    """A report, when its interval ended by this node's clock, and the rate sent during that interval."""

    measurement: Measurement
    ended_ns: int
    sent_rate: float
    is_exact: bool = False
    """Whether it is this node's own link, which no other ingress shares."""
    is_lossy: bool = False
    """Whether the path has been losing packets for some time."""

    @property
    def is_marked(self) -> bool:
        return self.measurement.excess_marked_rate > 0

    @property
    def is_dropping(self) -> bool:
        """By more than jitter could make it seem."""
        slack_rate = rate_of(3 * _PACKET_BYTES, self.measurement.duration_ns)
        return self.measurement.received_rate + slack_rate < (1 - 2 * _LOSSY_SHARE) * self.sent_rate


class Estimate(NamedTuple):
    sent_rate: float
    sustainable_rate: float
    lost_rate: float
    duration_ns: int
    burstiness: float = 0

    @property
    def excess_rate(self) -> float:
        return self.sent_rate - self.sustainable_rate

    @property
    def share(self) -> float:
        return self.excess_rate / max(self.sent_rate, 1)

    @property
    def is_gross(self) -> bool:
        return self.share >= _GROSS_SHARE

    @property
    def is_lossy(self) -> bool:
        return self.lost_rate >= _LOSSY_SHARE * self.sent_rate

    @property
    def load(self) -> float:
        """The link's load, as a multiple of what it supports."""
        return self.sent_rate / max(self.sustainable_rate, self.sent_rate / 100)

    @property
    def of_capacity(self) -> "Estimate":
        """With what the link carries in place of what it supports."""
        return self._replace(sustainable_rate=self.sent_rate - self.lost_rate)

    @property
    def load_error(self) -> float:
        """The standard error of `load`, if marks fall at random."""
        packets = self.sent_rate / rate_of(_PACKET_BYTES, self.duration_ns)
        return self.load * (math.sqrt((self.load - 1) / packets) + self.burstiness)


class Habits:
    """How much of their declared rate an aggregate's flows have been sending, report by report."""

    def __init__(self) -> None:
        self._shares: deque[float] = deque(maxlen=_REPORTS_REMEMBERED)

    def note(self, sent_rate: float, declared_rate: int) -> None:
        if sent_rate and declared_rate:
            self._shares.append(sent_rate / declared_rate)

    @property
    def usual_share(self) -> float:
        return fmean(self._shares) if self._shares else 1.0

    @property
    def median_share(self) -> float:
        return median(self._shares) if self._shares else 1.0

    def burstiness(self, packet_share: float) -> float:
        """0 for smooth traffic. A trend does not count, nor a rare stall, nor one packet more or less."""
        steps = [after - before for before, after in pairwise(self._shares)]
        if len(steps) < _FEWEST_STEPS:
            return 0.0
        turns = (min(abs(one), abs(other)) for one, other in pairwise(steps) if one * other < 0)
        swing = sum(max(turn - 2 * packet_share, 0) for turn in turns) / sum(self._shares)
        return swing if min(2 * swing, median(map(abs, steps)) / self.usual_share) >= _BURSTY else 0.0


class Overload:
    """Gathers the reports that follow the one which began the termination procedure."""

    def __init__(self, first: Observation, habits: Habits, declared_rate: int, policy: Policy) -> None:
        self.is_proven, self.is_exact = False, first.is_exact
        self.is_unfinished = False
        """Whether the last round was made on a link that dropped, and so may only have stopped the loss."""
        self.reports: deque[Observation] = deque()
        self._habits, self._policy = habits, policy
        self._packet_rate = rate_of(_PACKET_BYTES, first.measurement.duration_ns)
        self._packet_share = self._packet_rate / declared_rate
        self.burstiness = 0.0
        self._previous, self._was_lossy = first, first.is_lossy
        self._steady: set[int] = set()
        """The times of marked reports that followed a marked one, as the RFCs require of one at least."""
        self._unmarked_packets = 0.0
        self._marked_ns = first.ended_ns

    def goes_on(self, seen: Observation) -> bool:
        """Take a report. False if it shows that there is no overload, or none any more."""
        report, previous, self._previous = seen.measurement, self._previous, seen
        if not report.received_rate or (self._policy.behaviour == "cl" and self._is_clear(report)):
            return False
        self.reports.append(seen)
        if not self.is_proven:
            self.burstiness = self._habits.burstiness(self._packet_share)
        while len(self.reports) > 3 and seen.ended_ns - self.reports[0].ended_ns > 4 * _LONGEST_NS:
            self.drop_oldest()
        if seen.is_marked:
            self._unmarked_packets, self._marked_ns = 0, seen.ended_ns
            if previous.is_marked:
                self._steady.add(seen.ended_ns)
            return True
        if self.burstiness:
            return seen.ended_ns - self._marked_ns < _LONGEST_NS // 2
        self._unmarked_packets += report.received_rate / self._packet_rate
        marked_share = fmean(
            r.measurement.excess_marked_rate / r.measurement.received_rate for r in self.reports
        )
        return self._unmarked_packets * max(marked_share, _LEAST_MARKED_SHARE) < _MARKS_OVERDUE * (
            1 + self.is_proven
        )

    def _is_clear(self, report: Measurement) -> bool:
        """An overloaded link is above its admissible rate too, and so marks every packet."""
        return not report.threshold_marked_rate and not report.excess_marked_rate

    def start_afresh(self, is_unfinished: bool) -> None:
        """After a round, earlier reports say nothing of what is left."""
        self.is_proven, self.is_unfinished = True, is_unfinished
        self.reports.clear()
        self._steady.clear()

    def drop_oldest(self) -> None:
        self._steady.discard(self.reports.popleft().ended_ns)

    def estimate(self, declared_rate: int, unmarked_share: float) -> Estimate | None:
        """None without enough to go on. `unmarked_share` is that of the flows that no report lists."""
        reports = self.reports
        duration_ns = sum(seen.measurement.duration_ns for seen in reports)
        if len(reports) < 2 or (self.burstiness and (duration_ns < _BURSTY_SHORTEST_NS or not self._steady)):
            return None
        # Calls are suffering, and a first round that only stops the loss needs no exact figure.
        is_pressing = not self._was_lossy and all(seen.is_marked and seen.is_dropping for seen in reports)
        shortest_ns = _PRESSING_NS if is_pressing else _SHORTEST_NS
        if not self.is_proven and (duration_ns < shortest_ns or not self._steady):
            return None
        if self.burstiness:
            found = self._of_bursts(declared_rate, duration_ns)
        elif self.is_unfinished:
            found = self._of_latest(declared_rate, duration_ns)
        else:
            found = self._of_smooth_traffic(declared_rate, duration_ns)
        found = self._allow_for_loss(found)
        found = found._replace(
            sustainable_rate=found.sustainable_rate + self._doubt_rate(found, unmarked_share)
        )
        if self.is_proven or found.excess_rate <= 0:
            return found
        marked_ns = sum(seen.measurement.duration_ns for seen in reports if seen.is_marked)
        queue_ns = _BURSTY_QUEUE_NS if self.burstiness else _QUEUE_NS
        longest_ns = 2 * _SHORTEST_NS if self.is_exact and not self.burstiness else _LONGEST_NS
        lasts = found.is_gross or duration_ns >= min(queue_ns / found.share, longest_ns)
        return found if (lasts or is_pressing) and marked_ns >= shortest_ns else None

    def _allow_for_loss(self, found: Estimate) -> Estimate:
        """A queue behind the meter also drops packets that had passed it, so fewer arrive than it supports.

        Where the loss fell cannot be told. So lost packets count as marked in the same share as the others,
        and what is left shows exactly once no more is sent than arrives.
        """
        received_rate = found.sent_rate - found.lost_rate
        if found.lost_rate <= 0 or received_rate <= 0:
            return found
        passed_rate = found.sustainable_rate * found.sent_rate / received_rate
        if found.is_lossy and not self._was_lossy:
            passed_rate = min(passed_rate, max(0.97 * received_rate, found.sustainable_rate))
        return found._replace(sustainable_rate=passed_rate)

    def _doubt_rate(self, found: Estimate, unmarked_share: float) -> float:
        """A shallow bucket marks the end of each burst, though the link has room."""
        reports = [seen.measurement for seen in self.reports]
        not_marked_rate = fmean(report.not_marked_rate for report in reports)
        if self._policy.behaviour == "sm":
            return 0.0  # Its sustainable rate is u times what passed, which is margin enough.
        if self._policy.behaviour == "psdm":
            return 0.0 if found.is_gross else 2 * self.burstiness * not_marked_rate
        # An overloaded link lets no packet by unmarked. Flows on another path may account for some.
        return max(not_marked_rate - (unmarked_share + 0.03) * fmean(r.received_rate for r in reports), 0)

    def _of_latest(self, declared_rate: int, duration_ns: int) -> Estimate:
        """A full queue delayed the report before. As it drains more arrives than is sent, in true shares."""
        report, sent_rate = self.reports[-1].measurement, self.reports[-1].sent_rate
        # One interval's count is off by the packets that jitter moves in or out of it.
        if abs((usual_rate := self._habits.median_share * declared_rate) - sent_rate) <= 0.04 * sent_rate:
            sent_rate = usual_rate
        sent_share = min(max(sent_rate / report.received_rate, 0.85), 1)
        sustainable_rate = sent_share * self._policy.sustainable_rate(report)
        lost_rate = sent_rate - report.received_rate
        return Estimate(sent_rate, sustainable_rate, lost_rate * (lost_rate > 0.03 * sent_rate), duration_ns)

    def _of_smooth_traffic(self, declared_rate: int, duration_ns: int) -> Estimate:
        sustainable = self._policy.sustainable_rate
        reports = [seen.measurement for seen in self.reports]
        sent_rate = fmean(
            [seen.sent_rate for seen in self.reports], [report.duration_ns for report in reports]
        )
        usual_rate = median(map(sustainable, reports))
        # A stall upstream, or another ingress's round, puts a report further out than chance does.
        variance = usual_rate * max(sent_rate - usual_rate, 0) / max(sent_rate, 1) / self._packet_rate
        chance_rate = 2 * self._packet_rate * math.sqrt(1 + variance) + 0.01 * sent_rate
        sound = [report for report in reports if abs(sustainable(report) - usual_rate) <= chance_rate]
        sound = sound or [max(reports, key=sustainable)]
        durations_ns = [report.duration_ns for report in sound]
        received_rate = fmean([report.received_rate for report in sound], durations_ns)
        # Where nothing is lost, the egress's own count is the exact one for its intervals.
        if abs(sent_rate - received_rate) <= 0.01 * sent_rate + 2 * self._packet_rate / len(reports):
            sent_rate = received_rate
        # The latest must bear it out. The others' first rounds are made on the same evidence, and may show.
        latest_rate = min(map(sustainable, reports[-1 if self.is_proven else -2 :]))
        sustainable_rate = max(fmean(list(map(sustainable, sound)), durations_ns), latest_rate - chance_rate)
        # Policed flows exceed their declared rates only while they catch up after a delay.
        sent_rate = min(sent_rate, self.reports[-1].sent_rate + chance_rate, declared_rate + chance_rate / 2)
        return Estimate(sent_rate, sustainable_rate, sent_rate - received_rate, duration_ns)

    def _of_bursts(self, declared_rate: int, duration_ns: int) -> Estimate:
        """Sets the usual rate against what passed while the meter's bucket was known to be empty."""
        steady = [seen.measurement for seen in self.reports if seen.ended_ns in self._steady]
        lately_rate = fmean(seen.sent_rate for seen in self.reports)
        received_rate = fmean(seen.measurement.received_rate for seen in self.reports)
        leeway_rate = 2 * self.burstiness * lately_rate
        usual_rate = self._habits.usual_share * declared_rate
        sent_rate = min(max(usual_rate, lately_rate - leeway_rate), lately_rate + leeway_rate, declared_rate)
        sustainable = self._policy.sustainable_rate
        # Beside other bursty aggregates, those can be just the intervals in which this had a small share.
        passed_share = fmean(sustainable(seen.measurement) for seen in self.reports) / max(lately_rate, 1)
        sustainable_rate = fmean(map(sustainable, steady))
        if self.is_proven or passed_share > 1 - _GROSS_SHARE / 2:
            sustainable_rate = max(sustainable_rate, passed_share * sent_rate)
        sustainable_rate *= min(lately_rate / received_rate, 1)  # While a queue drains, more arrives.
        lost_rate = sent_rate * (1 - received_rate / max(lately_rate, 1))
        return Estimate(sent_rate, sustainable_rate, lost_rate, duration_ns, self.burstiness)
