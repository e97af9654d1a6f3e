"""How fast and how bursty a link's traffic has been, from frequent readings of its byte count."""

from collections import deque

from pcn._rules.meters import TOKENS_PER_BYTE
from pcn._rules.units import NS_PER_SECOND

READING_PERIOD_NS = 20_000_000
WINDOW_NS = NS_PER_SECOND
_MS = 1_000_000


class Envelope:
    """The most bytes seen in each length of time up to the window. That holds for any rate chosen later."""

    def __init__(self) -> None:
        self._recent: deque[tuple[int, int]] = deque()
        self._most_bytes_by_ms: dict[int, int] = {}
        self._busiest_rate = 0

    def take(self, now_ns: int, total_bytes: int) -> None:
        recent, most = self._recent, self._most_bytes_by_ms
        while recent and now_ns - recent[0][0] >= WINDOW_NS:
            then_ns, then_bytes = recent.popleft()
            rate = -((then_bytes - total_bytes) * 8 * NS_PER_SECOND // (now_ns - then_ns))
            self._busiest_rate = max(self._busiest_rate, rate)
        for then_ns, then_bytes in recent:
            span_ms = -((then_ns - now_ns) // _MS)
            if total_bytes - then_bytes > most.get(span_ms, 0):
                most[span_ms] = total_bytes - then_bytes
        recent.append((now_ns, total_bytes))

    def busiest_rate(self, window_ns: int) -> int:
        assert window_ns == WINDOW_NS
        return self._busiest_rate

    def burst_bytes(self, rate: int) -> int:
        """The furthest ahead of `rate`. Two periods are added, for a burst that falls between readings."""
        leads = (
            size * TOKENS_PER_BYTE - span_ms * _MS * rate for span_ms, size in self._most_bytes_by_ms.items()
        )
        return (max([0, *leads]) + 2 * READING_PERIOD_NS * rate) // TOKENS_PER_BYTE
