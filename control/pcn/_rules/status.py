"""What a node tells about itself."""

from datetime import datetime
from typing import TYPE_CHECKING, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from pcn._rules.counters import Counters, Oddities
from pcn._rules.domain import DomainSettings
from pcn._rules.edge.aggregate import Aggregate
from pcn._rules.link import Hook
from pcn._rules.suggestion import Suggestion

LinkState = Literal["attached", "waiting", "removed"]
ProtectionState = Literal["protecting", "refusing", "marking", "watching", "not_protecting"]


class Rates(BaseModel):
    """Each counter's rate in bit/s over the last whole second."""

    unchanged: int = 0
    threshold_marked: int = 0
    excess_marked: int = 0
    dropped: int = 0
    competing: int = 0
    other: int = 0


class BucketStats(BaseModel):
    rate: int = Field(description="bit/s, as configured")
    depth_bytes: int
    fill_bytes: int
    mark_below_bytes: int | None = Field(default=None, description="The threshold meter only")


class LinkStats(BaseModel):
    name: str
    interface: str
    hook: Hook
    state: LinkState = Field(description="waiting: for its interface or hook; removed: by someone else")
    mode: str | None = Field(description="tcx, clsact, xdp-native or xdp-generic")
    counters: Counters
    oddities: Oddities
    rates: Rates
    buckets: dict[str, BucketStats] = Field(description="Of threshold, excess and dropper, those in use")
    ahead: list[str] = Field(description="Other programs that see each packet first")
    warnings: list[str]
    watching: bool = Field(default=False, description="The marks and drops are only counted, and not done")
    suggestion: Suggestion | None = Field(
        default=None, description="While watching: the least settings that leave the traffic seen unmarked"
    )
    not_pcn_rate: int = Field(default=0, description="Bit/s of `other` in the link's DSCPs, with ECN 00")


class Alarm(BaseModel):
    kind: str
    subject: str = Field(description="The link, peer or interface concerned")
    message: str
    first_seen: datetime
    last_seen: datetime
    count: int = Field(description="How often the condition was seen")


class AlarmList(BaseModel):
    items: list[Alarm]


class Event(BaseModel):
    """Further fields depend on the kind."""

    model_config = ConfigDict(extra="allow")

    id: int
    kind: str
    time: datetime

    if TYPE_CHECKING:

        def __init__(self, **fields: Any) -> None: ...

        def __getattr__(self, name: str) -> Any: ...


class Protection(BaseModel):
    state: ProtectionState = Field(description="marking: an interior node, which leaves decisions to edges")
    summary: str = Field(description="The same as a sentence for people, with the cause")


class Status(BaseModel):
    protection: Protection | None = Field(default=None, description="Null only from an older pcnd")
    version: str
    loader: str
    started: datetime
    domain: DomainSettings
    links: list[LinkStats]
    edge: str | None = Field(description="The name of a boundary node")
    aggregates: list[Aggregate]
    alarms: list[Alarm]
    warnings: list[str]
