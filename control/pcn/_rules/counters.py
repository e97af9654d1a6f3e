"""What a link has done to packets."""

from pydantic import BaseModel


class Count(BaseModel):
    packets: int = 0
    bytes: int = 0


class Counters(BaseModel):
    """Every packet is in exactly one. The first three hold PCN packets, by what this link did to them."""

    unchanged: Count = Count()
    threshold_marked: Count = Count()
    excess_marked: Count = Count()
    dropped: Count = Count()
    competing: Count = Count()
    other: Count = Count()


class Oddities(BaseModel):
    """Packets that deserve a second look. Each is also in one of the counters."""

    not_ip: int = 0
    mpls: int = 0
    malformed: int = 0
    unexpected: int = 0
    """Arrived with a codepoint that this domain's encoding and marking never produce."""
    oversize: int = 0
    """Larger than a bucket can absorb, as GSO and GRO packets may be."""


COUNTER_NAMES = tuple(Counters.model_fields)
PCN_COUNTER_NAMES = ("unchanged", "threshold_marked", "excess_marked", "dropped")
ODDITY_NAMES = tuple(Oddities.model_fields)
