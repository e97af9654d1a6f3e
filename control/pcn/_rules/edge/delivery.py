"""Sets what an egress reports receiving beside what was sent to it. Marks show neither loss nor a detour.

A report describes what was sent one round trip earlier. A difference counts only if no delay explains it.
"""

from itertools import pairwise

from pcn._rules.edge.detours import Balance, Detours, credited
from pcn._rules.edge.measurement import Measurement, rate_of
from pcn._rules.edge.sent_rate import ByteHistory
from pcn._rules.units import NS_PER_SECOND

_MS = NS_PER_SECOND // 1000
_DELAYS_NS = range(0, 801 * _MS, 100 * _MS)
# Loss lasts if it shows in each window of the span. A routing blip spoils two at most.
_WINDOW_NS, _SPAN_NS = 750 * _MS, 2250 * _MS
_CLEAR_LOSS, _NO_LOSS = 0.05, 0.025
# An aggregate that adds up is not looked at again for this long, which spares a node with many peers.
_EVEN_FOR_NS = 280 * _MS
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
        self._received, self._judged_ns = ByteHistory(), 0
        self._is_uneven = self._was_judged = False

    def expect_reports_every(self, gap_ns: int) -> None:
        self._received.kept_ns = _SPAN_NS + 3 * gap_ns
        self._sent.kept_ns = self._received.kept_ns + gap_ns + _DELAYS_NS[-1]

    def forget(self) -> None:
        self.loss = 0.0
        self.is_lossy = self.has_detour = self._is_uneven = self._was_judged = False
        self._received.samples.clear()
        self._detours.forget(self._peer)

    def take(self, report: Measurement, ended_ns: int, round_trip_ns: int) -> Measurement:
        """Gives the report as it would read had each packet left by the egress that it was sent to."""
        self._count(report, ended_ns)
        is_due = self._is_uneven or ended_ns - self._judged_ns >= _EVEN_FOR_NS
        if is_due and (edges_ns := self._window_edges_ns()):
            self._judged_ns = ended_ns
            self._judge(edges_ns, round_trip_ns)
        received_rate, duration_ns = report.received_rate, report.duration_ns
        is_sure = self._is_uneven or self._is_beyond(
            _DOUBT_IN_ONE_REPORT, received_rate, ended_ns, duration_ns
        )
        surplus_rate = received_rate - self._sent.rate(ended_ns - round_trip_ns, duration_ns)
        for surplus, rate in self._detours.latest.settle(self._peer, Balance(surplus_rate, is_sure, report)):
            report = credited(report, surplus, rate)
        return report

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
        """Times of reports within the readings of what was sent, newest first. Empty if too few."""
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

    def _judge(self, edges_ns: list[int], round_trip_ns: int) -> None:
        end_ns, span_ns = edges_ns[0], edges_ns[0] - edges_ns[-1]
        received_rate, sent_rate = self._received.rate(end_ns, span_ns), self._sent.rate(end_ns, span_ns)
        self._is_uneven = self._is_beyond(_NO_LOSS, received_rate, end_ns, span_ns)
        surpluses = [
            self._received.rate(later_ns, later_ns - earlier_ns)
            - self._sent.rate(later_ns - round_trip_ns, later_ns - earlier_ns)
            for later_ns, earlier_ns in pairwise(edges_ns)
        ]
        self.has_detour = self._is_uneven and min(surpluses) > 0
        # Each errs towards no loss: the greater surplus, and the lesser deficit.
        balance_rate = max(received_rate - sent_rate, surpluses[0]) if received_rate > sent_rate else 0.0
        if self._is_uneven and received_rate < sent_rate:
            least_rate = min(self._sent.rate(end_ns - delay_ns, span_ns) for delay_ns in _DELAYS_NS)
            balance_rate = min(max(received_rate - least_rate, *surpluses), 0)
        balance = Balance(balance_rate, self._is_uneven, Measurement(span_ns))
        credit_rate = sum(rate for _, rate in self._detours.lasting.settle(self._peer, balance))
        # The first time, the other egresses may have yet to be heard.
        lost_rate, self._was_judged = -(balance_rate + credit_rate) * self._was_judged, True
        self.loss = min(lost_rate / sent_rate, 1.0) if lost_rate > 0 else 0.0
        self.is_lossy = self.loss > (_NO_LOSS if self.is_lossy else _CLEAR_LOSS)
