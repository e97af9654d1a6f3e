"""From successive readings of a link's counters to its rates and its alarms."""

from typing import NamedTuple

from pcn._rules.counters import COUNTER_NAMES, Counters, Oddities
from pcn._rules.edge.persistence import PERSISTENT_SECONDS, MarkingWatch
from pcn._rules.status import Rates
from pcn._rules.units import NS_PER_SECOND

_ODDITY_ALARMS = {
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


class Reading(NamedTuple):
    time_ns: int
    counters: Counters
    oddities: Oddities


class LinkWatch:
    def __init__(self, first: Reading) -> None:
        self.rates = Rates()
        self._previous = first
        self._marking = MarkingWatch()
        self._persisting(first, "cl")

    def take(self, reading: Reading, behaviour: str = "cl") -> dict[str, str]:
        """Returns the message of each kind of alarm that holds now."""
        previous, self._previous = self._previous, reading
        elapsed_ns = max(1, reading.time_ns - previous.time_ns)
        grown = {
            name: getattr(reading.counters, name).bytes - getattr(previous.counters, name).bytes
            for name in COUNTER_NAMES
        }
        self.rates = Rates(**{name: 8 * NS_PER_SECOND * size // elapsed_ns for name, size in grown.items()})
        alarms = {
            kind: message.format(count=count)
            for name, (kind, message) in _ODDITY_ALARMS.items()
            if (count := getattr(reading.oddities, name)) > getattr(previous.oddities, name)
        }
        if marked := self._persisting(reading, behaviour):
            alarms["persistent_marking"] = (
                f"traffic has been {marked}; the link is short of capacity, "
                "or the edges are not acting on the marks"
            )
        return alarms

    def _persisting(self, reading: Reading, behaviour: str) -> str | None:
        marked_bytes = {mark: getattr(reading.counters, mark).bytes for mark in PERSISTENT_SECONDS}
        return self._marking.take(reading.time_ns, marked_bytes, behaviour)
