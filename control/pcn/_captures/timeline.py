"""A replay's time: a clock made from timestamps that may jump or step back, and the counters over it."""

import itertools
from collections import deque
from collections.abc import Callable, Iterator

from pydantic import BaseModel

from pcn._rules.counters import COUNTER_NAMES, Count, Counters
from pcn._rules.text import counted
from pcn._rules.units import NS_PER_SECOND, format_duration

MAX_HOLD_NS = 100_000_000
"""A step back up to this is disorder between queues or interfaces. A longer one is a new start."""
_MAX_ORIGINS = 16

MAX_INTERVALS = 600
LONG_SILENCE_NS = 60 * NS_PER_SECOND
"""A longer silence takes no room, so bursts that are years apart each keep their detail."""

_ROUND_WIDTHS_NS = [
    *(ms * 10**6 for ms in (10, 20, 50, 100, 200, 500)),
    *(count * unit * NS_PER_SECOND for unit in (1, 60) for count in (1, 2, 5, 10, 20, 30)),
    *(hours * 3600 * NS_PER_SECOND for hours in (1, 2, 6, 12)),
]
_DAY_NS = 86400 * NS_PER_SECOND
_FINEST_NS = _ROUND_WIDTHS_NS[0]


class ReplayClock:
    """`elapsed_ns` counts from the first packet. `meter_ns` does too, but skips time that changes nothing.

    After `refill_ns` of silence every bucket is full. Leaving out the rest of a gap keeps the meters' time
    within the kernel's 64 bits, however wild the timestamps are.
    """

    def __init__(self, refill_ns: int) -> None:
        self.elapsed_ns = 0
        self.meter_ns = 0
        self._refill_ns = refill_ns
        self._origin_ns = 0
        self._origins_ns: deque[int] = deque(maxlen=_MAX_ORIGINS)
        self._held_packets = self._restarts = self._untimed_packets = 0

    def advance(self, time_ns: int | None) -> None:
        if time_ns is None:
            self._untimed_packets += 1
            return
        gap_ns = time_ns - self._origin_ns - self.elapsed_ns
        if not (self._origins_ns and 0 <= gap_ns <= MAX_HOLD_NS):
            self._origin_ns = self._nearest_origin(time_ns - self.elapsed_ns)
            gap_ns = time_ns - self._origin_ns - self.elapsed_ns
            if gap_ns < 0:
                self._held_packets += 1
                return
        self.elapsed_ns += gap_ns
        self.meter_ns += gap_ns if gap_ns < self._refill_ns else self._refill_ns

    def _nearest_origin(self, gapless_ns: int) -> int:
        """An origin is the timestamp at which no time has elapsed, by one of the capture's clocks.

        Earlier ones are remembered, or each return from a step back would earn the step as idle time.
        """
        fitting = [origin_ns for origin_ns in self._origins_ns if origin_ns <= gapless_ns + MAX_HOLD_NS]
        if fitting:
            return max(fitting)
        # Holding would earn the buckets nothing until the old time came round again.
        self._restarts += bool(self._origins_ns)
        self._origins_ns.append(gapless_ns)
        return gapless_ns

    def warnings(self) -> list[str]:
        warnings = []
        if self._held_packets:
            warnings.append(
                f"time steps back a little for {counted(self._held_packets, 'packet')}; "
                "the clock was held until it caught up"
            )
        if self._restarts:
            warnings.append(
                f"time steps back by more than {format_duration(MAX_HOLD_NS)} in "
                f"{counted(self._restarts, 'place')}; the replay went straight on from there. "
                "To interleave the parts instead, sort the capture with reordercap"
            )
        if self._untimed_packets:
            warnings.append(
                f"there is no timestamp on {counted(self._untimed_packets, 'packet')}; "
                "each was metered at the time of the packet before it"
            )
        return warnings


class Interval(BaseModel):
    """A stretch of the capture that has packets. Time counts from the first packet."""

    start_seconds: float
    seconds: float
    counters: Counters


class Timeline:
    """Reads the engine's running totals once an interval, so that a packet costs only a comparison."""

    def __init__(self, read_counters: Callable[[], Counters]) -> None:
        self._read_counters = read_counters
        self._width_ns = _FINEST_NS
        self._totals_by_start: dict[int, Counters] = {}
        self._open_start_ns = 0
        self._room_taken = 0
        self._end_ns = 0

    def begin_interval(self, elapsed_ns: int) -> int:
        """Call before a packet that is past the open interval. Returns when the next call is due."""
        if elapsed_ns:
            self._totals_by_start[self._open_start_ns] = self._read_counters()
            self._room_taken += _room_between(self._open_start_ns, elapsed_ns, self._width_ns)
        if self._room_taken >= MAX_INTERVALS:
            self._width_ns, self._totals_by_start = self._widened(MAX_INTERVALS - 1, elapsed_ns)
            self._room_taken = _room([*self._totals_by_start, elapsed_ns], self._width_ns)
        self._open_start_ns = elapsed_ns - elapsed_ns % self._width_ns
        return self._open_start_ns + self._width_ns

    def finish(self, elapsed_ns: int) -> None:
        self._totals_by_start[self._open_start_ns] = self._read_counters()
        self._end_ns = elapsed_ns - elapsed_ns % _FINEST_NS + _FINEST_NS

    def intervals(self, at_most: int = MAX_INTERVALS) -> list[Interval]:
        """Of one round width, but for the last, which ends with the capture."""
        width_ns, totals_by_start = self._widened(at_most - 1, self._open_start_ns)
        befores = [Counters(), *totals_by_start.values()]
        return [
            Interval(
                start_seconds=start_ns / NS_PER_SECOND,
                seconds=min(width_ns, self._end_ns - start_ns) / NS_PER_SECOND,
                counters=_difference(totals, before),
            )
            for (start_ns, totals), before in zip(totals_by_start.items(), befores, strict=False)
            if totals != before
        ]

    def _widened(self, room: int, until_ns: int) -> tuple[int, dict[int, Counters]]:
        starts = [*self._totals_by_start, until_ns]
        width_ns = next(width for width in _multiples(self._width_ns) if _room(starts, width) <= room)
        return width_ns, {start - start % width_ns: totals for start, totals in self._totals_by_start.items()}


def _multiples(width_ns: int) -> Iterator[int]:
    days = (_DAY_NS << doublings for doublings in itertools.count())
    return (wider for wider in itertools.chain(_ROUND_WIDTHS_NS, days) if wider % width_ns == 0)


def _room_between(earlier_ns: int, later_ns: int, width_ns: int) -> int:
    steps = later_ns // width_ns - earlier_ns // width_ns
    return 1 if (steps - 1) * width_ns > LONG_SILENCE_NS else steps


def _room(times_ns: list[int], width_ns: int) -> int:
    return sum(_room_between(earlier, later, width_ns) for earlier, later in itertools.pairwise(times_ns))


def _difference(after: Counters, before: Counters) -> Counters:
    pairs = {name: (getattr(after, name), getattr(before, name)) for name in COUNTER_NAMES}
    return Counters(
        **{
            name: Count(packets=a.packets - b.packets, bytes=a.bytes - b.bytes)
            for name, (a, b) in pairs.items()
        }
    )
