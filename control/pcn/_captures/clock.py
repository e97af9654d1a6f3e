"""Turns a capture's timestamps, which may jump, step back or be missing, into time that only runs on."""

from collections import deque

from pcn._rules.text import counted
from pcn._rules.units import format_duration

MAX_HOLD_NS = 100_000_000
"""A step back up to this is disorder between queues or interfaces. A longer one is a new start."""
_MAX_ORIGINS = 16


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
