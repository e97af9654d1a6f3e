"""What RFC 5670's two meters do to a steady load."""

from typing import Self

from pydantic import BaseModel


class Split(BaseModel):
    """A load by its marks, in bit/s."""

    not_marked: int
    threshold_marked: int
    excess_marked: int

    @property
    def total(self) -> int:
        return self.not_marked + self.threshold_marked + self.excess_marked

    @classmethod
    def predicted(cls, offered_bps: int, threshold_bps: int, excess_bps: int) -> Self:
        """Above the threshold rate every packet is marked. The excess mark wins, on the excess alone."""
        if offered_bps <= threshold_bps:
            return cls(not_marked=offered_bps, threshold_marked=0, excess_marked=0)
        over_bps = max(0, offered_bps - excess_bps)
        return cls(not_marked=0, threshold_marked=offered_bps - over_bps, excess_marked=over_bps)
