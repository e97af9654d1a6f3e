"""What a decision point is told to do, in the units that it works in."""

from dataclasses import dataclass
from typing import Literal

from pcn._rules.edge.measurement import Measurement, Suppression


@dataclass(frozen=True)
class Policy:
    behaviour: Literal["cl", "sm", "psdm"]
    admission: bool
    termination: bool
    cle_limit: float
    u: float
    pause_ns: int
    critical_ns: int
    """T_crit."""
    suppression: Suppression | None
    interval_ns: int
    emergency_limit: int | None
    pending_limit: int | None

    @property
    def probes(self) -> bool:
        """Whether each request is decided by a probe."""
        return self.admission and self.behaviour == "psdm"

    def sustainable_rate(self, measurement: Measurement) -> float:
        """The sustainable aggregate rate (SAR) of section 3.3.2 in RFC 6661 and RFC 6662."""
        if self.behaviour == "sm":
            return self.u * measurement.not_marked_rate
        return measurement.not_marked_rate + measurement.threshold_marked_rate

    def asks_for_sent_rate(self, measurement: Measurement) -> bool:
        """Whether this report starts the termination procedure."""
        if self.behaviour == "sm":
            return measurement.cle >= self.cle_limit
        return measurement.excess_marked_rate > 0

    def silence_allowed_ns(self, last_cle: float) -> int:
        """T_fail, of section 3.3.3."""
        if self.suppression is None or last_cle > self.suppression.cle_threshold:
            return self.critical_ns
        return 3 * self.suppression.longest_ns
