"""Rates over any recent stretch of time, so that what was sent can be set beside the report of it."""

from bisect import bisect_left
from collections import deque

from pcn._rules.edge.measurement import rate_of
from pcn._rules.units import NS_PER_SECOND


class ByteHistory:
    """The readings, over the last `kept_ns`, of a count of bytes."""

    def __init__(self, kept_ns: int = 6 * NS_PER_SECOND) -> None:
        self.kept_ns = kept_ns
        self.samples: deque[tuple[int, int]] = deque()

    def record(self, now_ns: int, total_bytes: int) -> None:
        samples = self.samples
        if samples:
            last_ns, last_bytes = samples[-1]
            if now_ns <= last_ns:
                return
            if total_bytes < last_bytes:  # The counter was reset.
                samples.clear()
        samples.append((now_ns, total_bytes))
        while len(samples) > 1 and now_ns - samples[1][0] >= self.kept_ns:
            samples.popleft()

    def rate(self, end_ns: int, duration_ns: int) -> float:
        """The mean rate up to `end_ns`. A window that ends after the last reading is moved back to it."""
        if not self.samples:
            return 0.0
        end_ns = min(end_ns, self.samples[-1][0])
        start_ns = max(end_ns - duration_ns, self.samples[0][0])
        if start_ns >= end_ns:
            return 0.0
        return rate_of(self._bytes_at(end_ns) - self._bytes_at(start_ns), end_ns - start_ns)

    def _bytes_at(self, time_ns: int) -> float:
        index = max(bisect_left(self.samples, (time_ns, 0)), 1)
        (before_ns, before_bytes), (after_ns, after_bytes) = self.samples[index - 1], self.samples[index]
        return before_bytes + (after_bytes - before_bytes) * (time_ns - before_ns) / (after_ns - before_ns)
