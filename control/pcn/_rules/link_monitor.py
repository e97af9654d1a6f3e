"""From successive readings of a link's counters to its rates and its alarms."""

import shlex
from collections import deque
from typing import NamedTuple

from pcn._rules.alarm_kinds import AlarmKind
from pcn._rules.counters import PCN_COUNTER_NAMES, Counters, Oddities
from pcn._rules.dscp import dscp_name
from pcn._rules.edge.persistence import PERSISTENT_SECONDS, MarkingWatch
from pcn._rules.history import History
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import Settings
from pcn._rules.status import Rates
from pcn._rules.units import NS_PER_SECOND, format_rate

_ODDITY_ALARMS: dict[str, tuple[AlarmKind, str]] = {
    "unexpected": (
        "unexpected_codepoint",
        "packets arrive with a codepoint that this encoding and marking never produce ({count} so far); "
        "check [domain] on the nodes upstream, and that the edges recolour outside traffic",
    ),
    "oversize": (
        "oversize_packets",
        "GSO or GRO packets are larger than a bucket can absorb ({count} so far), so marking is coarse; "
        "raise the depths, or turn the offload off with ethtool",
    ),
}
ALARMS_OF_SETTINGS = ("no_pcn_traffic", "shallow_buckets")
"""A change of the link's settings may have cured these, so they start afresh."""

_SLOWEST_CALL_RATE = 16_000
_NOT_PCN_SECONDS = 10
"""On a link that has carried PCN traffic before, so that a burst of ssh or NTP in EF raises no alarm."""

# A bucket is too shallow if, in several recent seconds, it marked much of a load well under its rate.
_OUTCOME_BY_METER = {"threshold": "threshold_marked", "excess": "excess_marked", "dropper": "dropped"}
_LIGHT_LOAD, _MUCH_MARKED = 0.85, 0.05
_SHALLOW_SECONDS, _RECENT_SECONDS = 5, 30


class Reading(NamedTuple):
    time_ns: int
    counters: Counters
    oddities: Oddities
    not_pcn_bytes: int = 0


class LinkMonitor:
    def __init__(self, settings: Settings, name: str, first: Reading) -> None:
        self.rates = Rates()
        self.history = History()
        self.not_pcn_rate = 0
        self._name, self._previous = name, first
        self._marking = MarkingWatch()
        self.configure(settings)
        self._persisting(first)

    def configure(self, settings: Settings) -> None:
        """Forgets the evidence for ALARMS_OF_SETTINGS, which was gathered under other settings."""
        self._domain, self._link = settings.domain, settings.links[self._name]
        self._plan = plan_link(settings, self._name)
        self._not_pcn_seconds = 0
        self._burst_marked = {meter: deque[bool](maxlen=_RECENT_SECONDS) for meter in self._plan.buckets}

    def take(self, reading: Reading) -> dict[AlarmKind, str]:
        """Once a second. Returns the message of each kind of alarm that holds now."""
        previous, self._previous = self._previous, reading

        def rate(size_bytes: int) -> int:
            return 8 * NS_PER_SECOND * size_bytes // max(1, reading.time_ns - previous.time_ns)

        pairs = zip(reading.counters, previous.counters, strict=True)
        self.rates = Rates(**{name: rate(now.bytes - before.bytes) for (name, now), (_, before) in pairs})
        limits = {meter: bucket.rate for meter, bucket in self._plan.buckets.items()}
        self.history.add(reading.time_ns, self.rates, limits)
        self.not_pcn_rate = rate(reading.not_pcn_bytes - previous.not_pcn_bytes)
        alarms = {
            kind: message.format(count=count)
            for name, (kind, message) in _ODDITY_ALARMS.items()
            if (count := getattr(reading.oddities, name)) > getattr(previous.oddities, name)
        }
        findings: dict[AlarmKind, str | None] = {
            "persistent_marking": self._persisting(reading),
            "no_pcn_traffic": self._only_not_pcn(reading.counters),
            "shallow_buckets": self._too_shallow(),
        }
        return alarms | {kind: message for kind, message in findings.items() if message}

    def _persisting(self, reading: Reading) -> str | None:
        marked_bytes = {mark: getattr(reading.counters, mark).bytes for mark in PERSISTENT_SECONDS}
        marked = self._marking.take(reading.time_ns, marked_bytes, self._domain.behaviour)
        if not marked or self._link.watch:  # Nothing is meant to act on a watched link's marks.
            return None
        return (
            f"traffic has been {marked}; the link is short of capacity, "
            "or the edges are not acting on the marks"
        )

    def _only_not_pcn(self, counters: Counters) -> str | None:
        is_idle = not any(getattr(self.rates, name) for name in PCN_COUNTER_NAMES)
        holds = is_idle and self.not_pcn_rate >= _SLOWEST_CALL_RATE
        self._not_pcn_seconds = self._not_pcn_seconds + 1 if holds else 0
        has_metered = any(getattr(counters, name).packets for name in PCN_COUNTER_NAMES)
        if self._not_pcn_seconds < (_NOT_PCN_SECONDS if has_metered else 1):
            return None
        dscps = ", ".join(map(dscp_name, self._link.dscp or self._domain.dscp))
        return (
            f"{format_rate(self.not_pcn_rate)} of DSCP {dscps} passes unmetered, since its ECN field is 00: "
            "no edge has admitted it, or a hop has cleared the field. "
            f"To see what PCN would do to it: {self._command('--watch')}. "
            "To protect it, use `pcn protect` or put an edge in front"
        )

    def _too_shallow(self) -> str | None:
        load = sum(getattr(self.rates, name) for name in self._plan.metered_counters)
        shallow = {}
        for meter, bucket in self._plan.buckets.items():
            marked = getattr(self.rates, _OUTCOME_BY_METER[meter])
            recent = self._burst_marked[meter]
            recent.append(load < _LIGHT_LOAD * bucket.rate and marked > _MUCH_MARKED * load)
            if recent[-1] and sum(recent) >= _SHALLOW_SECONDS:
                shallow[meter] = bucket
        if not shallow:
            return None
        if self._link.traffic != "video" and all(bucket.depth is None for bucket in shallow.values()):
            cure = "--traffic video"
        else:
            cure = " ".join(f"--{meter}-depth {2 * each.depth_bytes}" for meter, each in shallow.items())
        return (
            f"bursts empty the {' and the '.join(shallow)} bucket at a load of only {format_rate(load)}, "
            f"so calls that fit can be refused or ended. Deepen it: {self._command(cure)}"
        )

    def _command(self, flags: str) -> str:
        return f"`pcn link set {shlex.quote(self._name)} {flags}`"
