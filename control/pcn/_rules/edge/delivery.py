"""Sets what an egress reports receiving beside what was sent to it. Marks show neither loss nor a detour.

A report describes what was sent one round trip earlier. A difference counts only if no delay explains it.
"""

from dataclasses import replace
from itertools import pairwise

from pcn._rules.edge.detours import Balance, Detours
from pcn._rules.edge.measurement import Measurement, rate_of
from pcn._rules.edge.sent_rate import ByteHistory
from pcn._rules.units import NS_PER_SECOND

_MS = NS_PER_SECOND // 1000
_DELAYS_NS = range(0, 801 * _MS, 100 * _MS)
# Loss lasts if it shows in each window of the span. A routing blip spoils two at most.
_WINDOW_NS, _SPAN_NS = 750 * _MS, 2250 * _MS
_CLEAR_LOSS, _NO_LOSS = 0.05, 0.025
_FEW_BYTES = 3000
# Jitter and bursts put a single interval out by up to this share.
_DOUBT_IN_ONE_REPORT = 0.25


class Delivery:
    """Follows one aggregate. `loss` is the share that has lately failed to arrive as PCN traffic."""

    def __init__(self, peer: str, sent: ByteHistory, detours: Detours) -> None:
        self.loss = 0.0
        self.is_lossy = False
        self.has_detour = False
        """Whether this egress has for some time received what was sent to another."""
        self._peer, self._sent, self._detours = peer, sent, detours
        self._received = ByteHistory()
        self._is_uneven = False

    def expect_reports_every(self, gap_ns: int) -> None:
        self._received.kept_ns = _SPAN_NS + 3 * gap_ns
        self._sent.kept_ns = self._received.kept_ns + gap_ns + _DELAYS_NS[-1]

    def forget(self) -> None:
        self.loss, self.is_lossy, self.has_detour, self._is_uneven = 0.0, False, False, False
        self._received.samples.clear()
        self._detours.forget(self._peer)

    def take(self, measurement: Measurement, ended_ns: int, sent_rate: float) -> Measurement:
        """Gives the report as it would read had each packet left by the egress that it was sent to."""
        self._count(measurement, ended_ns)
        if edges_ns := self._window_edges_ns():
            self._judge(edges_ns)
        received_rate = measurement.received_rate
        is_sure = self._is_uneven or self._is_beyond(
            _DOUBT_IN_ONE_REPORT, received_rate, ended_ns, measurement.duration_ns
        )
        balance = Balance(received_rate - sent_rate, is_sure, measurement)
        taken = self._detours.latest.settle(self._peer, balance)
        if not taken:
            return measurement
        parts = [
            (measurement, 1.0),
            *((other.report, rate / other.report.received_rate) for other, rate in taken),
        ]
        return replace(
            measurement,
            not_marked_rate=sum(part.not_marked_rate * share for part, share in parts),
            threshold_marked_rate=sum(part.threshold_marked_rate * share for part, share in parts),
            excess_marked_rate=sum(part.excess_marked_rate * share for part, share in parts),
            reported_cle=None,
        )

    def _count(self, measurement: Measurement, ended_ns: int) -> None:
        samples, total_bytes = self._received.samples, measurement.total_bytes
        if total_bytes is None:  # An older egress gives no total, so only an unbroken run of reports adds up.
            if samples and ended_ns - samples[-1][0] > 1.5 * measurement.duration_ns:
                samples.clear()
                self.loss, self.is_lossy = 0.0, False
            interval_bytes = round(measurement.received_rate / rate_of(1, measurement.duration_ns))
            total_bytes = samples[-1][1] + interval_bytes if samples else 0
        self._received.record(ended_ns, total_bytes)

    def _window_edges_ns(self) -> list[int]:
        """Times of reports, newest first, within the readings of what was sent. Empty if there are too few."""
        if not (readings := self._sent.samples):
            return []
        edges_ns: list[int] = []
        for time_ns, _ in reversed(self._received.samples):
            if readings[0][0] <= time_ns <= (edges_ns[-1] - _WINDOW_NS if edges_ns else readings[-1][0]):
                edges_ns.append(time_ns)
                if len(edges_ns) > 2 and edges_ns[0] - time_ns >= _SPAN_NS:
                    return edges_ns
        return []

    def _is_beyond(self, share: float, received_rate: float, end_ns: int, duration_ns: int) -> bool:
        """Whether clearly more, or clearly less, arrived than was sent, whatever the delay."""
        signs = set()
        for delay_ns in _DELAYS_NS:
            sent_rate = self._sent.rate(end_ns - delay_ns, duration_ns)
            if abs(received_rate - sent_rate) <= share * sent_rate + rate_of(_FEW_BYTES, _SPAN_NS):
                return False
            signs.add(received_rate > sent_rate)
        return len(signs) == 1

    def _judge(self, edges_ns: list[int]) -> None:
        end_ns, span_ns = edges_ns[0], edges_ns[0] - edges_ns[-1]
        received_rate, sent_rate = self._received.rate(end_ns, span_ns), self._sent.rate(end_ns, span_ns)
        self._is_uneven = self._is_beyond(_NO_LOSS, received_rate, end_ns, span_ns)
        windows = [(later_ns, later_ns - earlier_ns) for later_ns, earlier_ns in pairwise(edges_ns)]
        surplus_rate = lasting_rate = 0.0
        if received_rate > sent_rate:
            surplus_rate = max(received_rate - sent_rate, -self._shortfall(*windows[0], 0))
        elif self._is_uneven:
            least_rate = min(self._sent.rate(end_ns - delay_ns, span_ns) for delay_ns in _DELAYS_NS)
            in_each = max(
                min(self._shortfall(*window, delay_ns) for window in windows) for delay_ns in _DELAYS_NS
            )
            lasting_rate = max(min(least_rate - received_rate, in_each), 0)
        self.has_detour = self._is_uneven and all(self._shortfall(*window, 0) < 0 for window in windows)
        balance = Balance(surplus_rate - lasting_rate, self._is_uneven, Measurement(span_ns))
        credit_rate = sum(rate for _, rate in self._detours.lasting.settle(self._peer, balance))
        self.loss = min(max(lasting_rate - credit_rate, 0) / sent_rate, 1.0) if lasting_rate else 0.0
        self.is_lossy = self.loss > (_NO_LOSS if self.is_lossy else _CLEAR_LOSS)

    def _shortfall(self, end_ns: int, duration_ns: int, delay_ns: int) -> float:
        return self._sent.rate(end_ns - delay_ns, duration_ns) - self._received.rate(end_ns, duration_ns)
