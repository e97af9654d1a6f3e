"""What an egress measures in one interval, and whether it reports it (RFC 6661 sections 3.2.1 to 3.2.3)."""

from dataclasses import dataclass, replace

from pcn._rules.units import NS_PER_SECOND


def rate_of(byte_count: float, duration_ns: int) -> float:
    """Bit/s. Every rate in these rules is in bit/s."""
    return byte_count * 8 * NS_PER_SECOND / duration_ns


@dataclass(frozen=True)
class Measurement:
    """One aggregate's traffic in one interval. `duration_ns` is how long the interval really lasted."""

    duration_ns: int
    not_marked_rate: float = 0
    threshold_marked_rate: float = 0
    excess_marked_rate: float = 0
    reported_cle: float | None = None
    total_bytes: int | None = None
    """All that the egress has ever received of the aggregate, which also covers intervals not reported."""

    def limited_to(self, rate: float) -> "Measurement":
        """The part that was received at no more than this rate, if every part is marked alike."""
        share = min(rate / self.received_rate, 1) if self.received_rate else 1
        return replace(
            self,
            not_marked_rate=share * self.not_marked_rate,
            threshold_marked_rate=share * self.threshold_marked_rate,
            excess_marked_rate=share * self.excess_marked_rate,
            reported_cle=self.cle,
        )

    @property
    def received_rate(self) -> float:
        return self.not_marked_rate + self.threshold_marked_rate + self.excess_marked_rate

    @property
    def cle(self) -> float:
        """The congestion level estimate: the marked share of the bytes, or 0 when there were none."""
        if self.reported_cle is not None:
            return self.reported_cle
        marked_rate = self.threshold_marked_rate + self.excess_marked_rate
        return marked_rate / self.received_rate if marked_rate else 0.0


@dataclass(frozen=True)
class Suppression:
    """The CLE-reporting-threshold and T_maxsuppress."""

    cle_threshold: float
    longest_ns: int


class ReportGate:
    """Decides, at the end of each interval, whether the egress reports on one aggregate."""

    def __init__(self) -> None:
        self._previous_cle = 0.0
        self._reported_ns: int | None = None

    def should_report(self, now_ns: int, cle: float, suppression: Suppression | None) -> bool:
        previous_cle, self._previous_cle = self._previous_cle, cle
        due = (
            suppression is None
            or max(cle, previous_cle) > suppression.cle_threshold
            or self._reported_ns is None
            or now_ns - self._reported_ns >= suppression.longest_ns
        )
        if due:
            self._reported_ns = now_ns
        return due
