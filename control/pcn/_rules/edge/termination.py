"""When to terminate, and how much (section 3.3.2 of RFC 6661 and RFC 6662).

The RFCs fix the amount, the sent rate less the sustainable rate, and allow it to be spread over rounds. A
terminated call is lost for good, while too small a round costs only one more round. Every ingress decides
alone, so each must also allow for what the others do, or leave undone.
"""

import random
from dataclasses import dataclass

from pcn._rules.edge.flow_rates import FlowRates
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.overload import Estimate, Habits, Observation, Overload
from pcn._rules.edge.policy import Policy
from pcn._rules.edge.selection import AdmittedFlows, Choice
from pcn._rules.units import NS_PER_SECOND

_MS = NS_PER_SECOND // 1000
# The aim is this far under the sustainable rate. At the rate itself the meter's bucket would never refill.
_HEADROOM = 0.012
# It is lower where the estimate is rougher: from one report, of what others hold back, of rates that vary.
_BRIEF_HEADROOM, _LAG_HEADROOM, _VIDEO_HEADROOM, _TALK_HEADROOM = 0.015, 0.035, 0.065, 0.06
# A harmless overload is ended in steps, since calls that are ended for one link may relieve a second.
_STEP, _LAST_STEP = 0.5, 0.04
# An aggregate of fewer calls than this does not round up. It ends a call with a chance, over several rounds.
_FEW_CALLS, _FEW_VIDEOS = 20, 4
_FIRST_CHANCE, _CHANCE_PER_SECOND = 0.85, 1.8
# An ingress that has not made its first round by then is holding back, and not merely far away.
_SLOWEST_INGRESS_NS = 680 * _MS
_OTHERS_LAG, _GAIN_PER_ROUND, _MOST_GAIN = 1.3, 2.5, 8
# Emergency flows wait this long for other ingresses to make room, and longer while the overload is small.
_EMERGENCY_WAIT_NS = 3 * NS_PER_SECOND


@dataclass(frozen=True)
class Round:
    amount_rate: float
    """PCN-sent-rate less SAR, as the RFCs calculate it."""
    flow_ids: list[str]


def amount_to_terminate(sent_rate: float, measurement: Measurement, policy: Policy) -> float:
    return sent_rate - policy.sustainable_rate(measurement)


class Terminator:
    """The termination procedure for one aggregate."""

    def __init__(self, chance: random.Random) -> None:
        self._chance = chance
        self._habits = Habits()
        self._rounds: _Rounds | None = None
        self._decided_ns: int | None = None
        self._enforced_ns: int | None = None

    def restart_pause(self, now_ns: int) -> None:
        self._decided_ns = self._enforced_ns = now_ns

    def observe(
        self, now_ns: int, seen: Observation, flows: AdmittedFlows, policy: Policy, round_trip_ns: int = 0
    ) -> Round | None:
        """Take one report. The caller removes the flows of any round from `flows`."""
        report = seen.measurement
        sent_ns = seen.ended_ns - report.duration_ns // 2 - round_trip_ns
        if self._enforced_ns is not None and sent_ns < self._enforced_ns:
            return None  # It mostly measured flows that have since been terminated.
        self._habits.note(seen.sent_rate, flows.declared_rate)
        amount_rate = amount_to_terminate(seen.sent_rate, report, policy)
        if (rounds := self._rounds) is None:
            if policy.asks_for_sent_rate(report) and flows and (amount_rate > 0 or policy.behaviour != "sm"):
                overload = Overload(seen, self._habits, flows.declared_rate, policy)
                self._rounds = _Rounds(overload, self._chance)
            return None
        if not flows or not rounds.overload.goes_on(seen):
            self._rounds = None
            return None
        if len(rounds.overload.reports) == 1:
            flows.start_measuring()
        if not seen.is_marked or not self._is_timely(now_ns, seen, policy):
            return None
        if (estimate := rounds.overload.estimate(flows.declared_rate, flows.unmarked_share(now_ns))) is None:
            return None
        if estimate.excess_rate <= 0:
            # While CL's marks go on, more reports may tell. SM's go on without an overload.
            if policy.behaviour != "cl" or not (estimate.burstiness or rounds.overload.is_proven):
                self._rounds = None
            return None
        if amount_rate <= 0 or (flow_ids := rounds.decide(now_ns, estimate, flows)) is None:
            return None
        self._decided_ns = now_ns
        if not flow_ids:
            return None
        self._enforced_ns = now_ns
        return Round(amount_rate, flow_ids)

    def _is_timely(self, now_ns: int, seen: Observation, policy: Policy) -> bool:
        pause_ns = (
            policy.pause_ns // 2 if self._rounds and self._rounds.overload.is_unfinished else policy.pause_ns
        )
        if self._decided_ns is not None and now_ns - self._decided_ns < pause_ns:
            return False
        # Since an older report was measured, other ingresses may have made up for this one.
        return now_ns - seen.ended_ns <= max(policy.pause_ns, seen.measurement.duration_ns)


class _Rounds:
    """This ingress's part in ending one overload."""

    def __init__(self, overload: Overload, chance: random.Random) -> None:
        self.overload, self._chance = overload, chance
        self._first: tuple[int, Estimate] | None = None
        self._gain, self._others_lag, self._is_hasty = 1.0, False, overload.is_exact
        self._credit = chance.random()
        """The share of a call that may be owed before one is ended."""
        self._waited_ns = 0.0

    def decide(self, now_ns: int, estimate: Estimate, flows: AdmittedFlows) -> list[str] | None:
        """The flows to end now, which may be none. None to wait for more reports."""
        emergency = self._waited_ns >= _EMERGENCY_WAIT_NS
        gain = self._infer_gain(now_ns, estimate, emergency)
        if gain is None:
            self.overload.drop_oldest()
            return None
        # New load from elsewhere looks the same, so the inference is trusted a little more each round.
        self._gain = min(gain, _GAIN_PER_ROUND * self._gain, _MOST_GAIN)
        self._is_hasty |= estimate.is_lossy
        rates = flows.measure()
        needed_rate, headroom_rate = self._aim(estimate, rates)
        choice = flows.choose(now_ns, needed_rate + headroom_rate, rates, emergency)
        flow_ids = choice.flow_ids
        if choice.next_id is None and choice.rest_rate > 0:
            urgency = min(max(3 * estimate.share, 0.3), 1)
            self._waited_ns += urgency * min(estimate.duration_ns, _EMERGENCY_WAIT_NS // 2)
        elif choice.next_id and self._rounds_up(choice, estimate, headroom_rate):
            flow_ids.append(choice.next_id)
        self.overload.start_afresh(is_unfinished=estimate.is_lossy)
        return flow_ids

    def _infer_gain(self, now_ns: int, latest: Estimate, afresh: bool) -> float | None:
        """None while the others' first rounds may still be on their way."""
        began_ns, first = self._first or (now_ns, latest)
        if first.is_lossy and not latest.is_lossy:  # The load is read from the marks again, and not the loss.
            self._first = began_ns if self._gain > _OTHERS_LAG else now_ns, latest
            return self._gain
        before, after = (first.of_capacity, latest.of_capacity) if first.is_lossy else (first, latest)
        if self._first is None or afresh or after.load > before.load or latest.is_lossy > first.is_lossy:
            self._first, self._others_lag = (now_ns, latest), False
            return 1.0
        gain = _gain(before, after)
        self._others_lag |= gain > _OTHERS_LAG
        return None if self._others_lag and now_ns - began_ns < _SLOWEST_INGRESS_NS else gain

    @property
    def _is_main_round(self) -> bool:
        return self.overload.is_unfinished or not self.overload.is_proven

    def _aim(self, estimate: Estimate, rates: FlowRates) -> tuple[float, float]:
        """The rate that this round must end, and the headroom on top of it."""
        needed_rate = self._gain * estimate.excess_rate
        if rates.varies:
            # The calls that are ended may be in a pause, and others will speak. An overload is partly chance.
            returning_rate = rates.usual_rate - estimate.sent_rate
            needed_rate += (
                max(returning_rate, returning_rate / 2) if not self._is_main_round else returning_rate
            )
            headroom = _TALK_HEADROOM
        elif estimate.burstiness and self._is_main_round:
            headroom = _VIDEO_HEADROOM
        elif self._gain > _OTHERS_LAG:
            headroom = _LAG_HEADROOM
        elif self.overload.is_unfinished:
            headroom = _BRIEF_HEADROOM
        elif self._is_hasty or estimate.burstiness or estimate.is_gross or estimate.share <= _LAST_STEP:
            headroom = _HEADROOM
        else:
            return _STEP * needed_rate, 0
        return needed_rate, headroom * self._gain * estimate.sustainable_rate

    def _rounds_up(self, choice: Choice, estimate: Estimate, headroom_rate: float) -> bool:
        """Whether to end a whole call for the part of one that is left."""
        calls, is_first = self._gain * estimate.sustainable_rate / choice.next_rate, self._is_main_round
        if calls >= _FEW_CALLS or (self.overload.is_exact and not estimate.burstiness):
            return choice.rest_rate > min(headroom_rate, choice.next_rate / 2)
        if is_first and estimate.burstiness and calls >= _FEW_VIDEOS:
            return choice.rest_rate > choice.next_rate / 2
        chance = _FIRST_CHANCE if is_first else _CHANCE_PER_SECOND * estimate.duration_ns / NS_PER_SECOND
        self._credit -= chance * max(choice.rest_rate - headroom_rate, 0) / choice.next_rate
        if self._credit > 0:
            return False
        self._credit = self._chance.random()
        return True


def _gain(first: Estimate, latest: Estimate) -> float:
    """How many times its own share this ingress must end, going by how far its rounds have moved the load.

    It is 1 if all ingresses have done alike, and more if some have only emergency flows.
    """
    shed = first.sent_rate / latest.sent_rate - 1
    relief = first.load - latest.load + first.load_error + latest.load_error
    return max(shed * latest.load / relief, 1.0)
