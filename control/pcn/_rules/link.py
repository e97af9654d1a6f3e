"""`[links.NAME]`: one metered link."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from pcn._rules.dscp import Dscps
from pcn._rules.section import AnyCase, Section, blame
from pcn._rules.units import Depth, Integer, Rate, depth_in_bytes, format_rate

FULL_PACKET_BYTES = 1500
MAX_DEPTH_BYTES = 2**40
MAX_INTERFACE_NAME_BYTES = 127
"""An altname's. An interface's own name has at most 15."""

Hook = Literal["tc-egress", "tc-ingress", "xdp"]
Traffic = Literal["voice", "video"]

MIN_DEFAULT_DEPTH_BYTES = {"voice": 8 * FULL_PACKET_BYTES, "video": 128_000}
"""However low the rate, a bucket holds a few packets, or a key frame."""


def check_interface_name(name: str) -> str:
    if (
        not name.isprintable()
        or not 0 < len(name.encode()) <= MAX_INTERFACE_NAME_BYTES
        or set(name) & set("/: ")
        or name in (".", "..")
    ):
        raise ValueError(f"{name!r:.80} cannot be an interface's name; `ip link` lists them")
    return name


InterfaceName = Annotated[str, AfterValidator(check_interface_name)]


class Bucket(Section):
    MAIN_KEY = "rate"
    DEFAULT_DEPTHS: ClassVar[dict[Traffic, str]] = {"voice": "10ms", "video": "200ms"}

    rate: Rate
    depth: Depth | None = None
    _traffic: Traffic = "voice"

    @property
    def depth_bytes(self) -> int:
        if self.depth is None:
            usual_bytes = depth_in_bytes(self.DEFAULT_DEPTHS[self._traffic], self.rate)
            return max(usual_bytes, MIN_DEFAULT_DEPTH_BYTES[self._traffic])
        return depth_in_bytes(self.depth, self.rate)

    def _for_traffic(self, traffic: Traffic) -> Self:
        bucket = self.model_copy()
        bucket._traffic = traffic
        return bucket

    @model_validator(mode="after")
    def _check_depth(self) -> Self:
        if self.depth_bytes < FULL_PACKET_BYTES:
            as_time = f" ({self.depth} at {format_rate(self.rate)})" if isinstance(self.depth, str) else ""
            raise blame(
                "depth",
                f"a bucket of {self.depth_bytes} bytes{as_time} is smaller than a packet; "
                f"give at least {FULL_PACKET_BYTES} bytes, or leave this key out",
            )
        if self.depth_bytes > MAX_DEPTH_BYTES:
            raise blame("depth", "must be at most 1TiB")
        return self


class ThresholdSettings(Bucket):
    DEFAULT_DEPTHS: ClassVar[dict[Traffic, str]] = {"voice": "20ms", "video": "300ms"}

    mark_below: Depth | None = Field(default=None, description="Default: a quarter of the depth")

    @property
    def mark_below_bytes(self) -> int:
        return (
            self.depth_bytes // 4 if self.mark_below is None else depth_in_bytes(self.mark_below, self.rate)
        )

    def _for_traffic(self, traffic: Traffic) -> Self:
        """Only now is the depth known, and `mark_below` can be checked."""
        bucket = super()._for_traffic(traffic)
        if not 0 < bucket.mark_below_bytes < bucket.depth_bytes:
            raise blame(
                "mark_below",
                f"must be above 0 and below the depth ({bucket.depth_bytes} bytes), "
                "or the meter would mark nothing or everything",
            )
        return bucket


class ExcessSettings(Bucket):
    algorithm: Annotated[Literal["size-independent", "classic"], AnyCase] = "size-independent"


class DropperSettings(Bucket):
    pass


class CompetingSettings(Section):
    MAIN_KEY = "dscp"

    dscp: Dscps
    metered: bool = True


class QueueSettings(Section):
    MAIN_KEY = "capacity"

    capacity: Rate = Field(description="The line's rate")


class LinkSettings(Section):
    interface: InterfaceName | None = Field(default=None, description="Default: the link's name")
    hook: Annotated[Hook, AnyCase] = "tc-egress"
    watch: bool | None = Field(
        default=None, description="Meter the DSCPs whatever their ECN, and only count: no packet changes"
    )
    traffic: Annotated[Traffic, AnyCase] | None = Field(
        default=None, description="Chooses the default depths; default: voice"
    )
    batching: bool = True
    overhead: Integer = Field(default=0, ge=0, le=1024, description="Bytes added to each packet")
    dscp: Dscps | None = Field(
        default=None, description="The domain's DSCPs that this link meters; default: all"
    )
    threshold: ThresholdSettings | None = None
    excess: ExcessSettings | None = None
    dropper: DropperSettings | None = None
    competing: CompetingSettings | None = None
    queue: QueueSettings | None = Field(
        default=None, description="Shape the interface, and serve calls first"
    )

    @model_validator(mode="after")
    def _check_queue(self) -> Self:
        if self.queue and self.hook != "tc-egress":
            raise blame(
                "queue", f"a queue holds what an interface sends, so it needs tc-egress, not {self.hook}"
            )
        return self

    @field_validator("threshold", "excess", "dropper")
    @classmethod
    def _choose_default_depths(cls, bucket: Bucket | None, info: ValidationInfo) -> Bucket | None:
        return bucket and bucket._for_traffic(info.data.get("traffic") or "voice")

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.threshold and self.excess and self.threshold.rate > self.excess.rate:
            raise blame(
                "threshold.rate",
                f"the threshold rate ({self.threshold.rate} bit/s) is above the excess rate "
                f"({self.excess.rate} bit/s); lower it, or raise excess.rate",
            )
        return self
