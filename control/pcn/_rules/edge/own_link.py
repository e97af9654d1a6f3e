"""A path that is one link of this node. Its meters stand in for an egress's reports."""

from collections import deque

from pcn._rules.counters import Counters
from pcn._rules.edge.flow import G711_RATE
from pcn._rules.edge.measurement import Measurement, rate_of
from pcn._rules.units import NS_PER_SECOND

WINDOW_NS = NS_PER_SECOND // 2
# A sender that is held up for a moment leaves a dip, which is no room.
_LOADS_KEPT = 4
_VOICE_PACKETS_PER_SECOND, _VIDEO_PACKET_BITS = 50, 1200 * 8


class OwnLink:
    """Unlike a far egress it knows the load, so it stops admitting at the admissible rate and not beyond."""

    def __init__(self) -> None:
        self.admissible_rate = self.overhead_bytes = 0
        self._readings: deque[tuple[int, tuple[int, ...]]] = deque()
        """Each with the bytes unmarked, threshold-marked, excess-marked or dropped, and competing."""
        self._admitted: deque[tuple[int, float]] = deque()
        self._loads = deque([0.0], maxlen=_LOADS_KEPT)

    def take(self, now_ns: int, counters: Counters, meters_competing: bool) -> None:
        counts = (
            counters.unchanged.bytes,
            counters.threshold_marked.bytes,
            counters.excess_marked.bytes + counters.dropped.bytes,
            counters.competing.bytes * meters_competing,
        )
        if self._readings and sum(counts) < sum(self._readings[-1][1]):  # The link was made anew.
            self._readings.clear()
        self._readings.append((now_ns, counts))
        while len(self._readings) > 2 and self._readings[1][0] <= now_ns - WINDOW_NS:
            self._readings.popleft()
        began_ns, first = self._readings[0]
        while self._admitted and self._admitted[0][0] <= began_ns:
            self._admitted.popleft()
        # A flow that began within the window shows in it only from then on.
        unseen = sum(rate * (at_ns - began_ns) for at_ns, rate in self._admitted)
        span_ns = max(now_ns - began_ns, 1)
        self._loads.append(rate_of(sum(counts) - sum(first), span_ns) + unseen / span_ns)

    def measurement(self, sent_rate: float) -> Measurement | None:
        """The last interval's, for an aggregate that sent at this rate: it has its share of each mark."""
        if len(self._readings) < 2:
            return None
        (began_ns, before), (ended_ns, after) = self._readings[-2], self._readings[-1]
        rates = [rate_of(new - old, ended_ns - began_ns) for old, new in zip(before[:3], after, strict=False)]
        return Measurement(ended_ns - began_ns, rates[0], rates[1], rates[2]).limited_to(sent_rate)

    @property
    def spare_rate(self) -> float:
        return self.admissible_rate - max(self._loads)

    @property
    def is_full(self) -> bool:
        return not self.has_room(min(G711_RATE, self.admissible_rate // 4))

    def has_room(self, rate: int, pending_rate: int = 0) -> bool:
        return self._on_the_line(rate) * (1 + pending_rate / max(rate, 1)) <= self.spare_rate

    def share_above(self, rate: int) -> float:
        """Of the load, the part that is surely beyond this rate."""
        return max(1 - rate / max(min(self._loads), 1), 0)

    def note_admitted(self, now_ns: int, rate: int) -> None:
        self._admitted.append((now_ns, self._on_the_line(rate)))
        self._loads = deque((load + self._on_the_line(rate) for load in self._loads), _LOADS_KEPT)

    def _on_the_line(self, rate: int) -> float:
        return rate + 8 * self.overhead_bytes * max(_VOICE_PACKETS_PER_SECOND, rate / _VIDEO_PACKET_BITS)
