"""The tables of a scenario file: links, groups of calls, and events."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, model_validator

from pcn._rules.edge.flow import FlowRate
from pcn._rules.link import FULL_PACKET_BYTES, Traffic
from pcn._rules.section import AnyCase, Section, blame
from pcn._rules.units import (
    NS_PER_SECOND,
    Depth,
    Duration,
    Integer,
    Quotable,
    Rate,
    format_rate,
    lasting,
    parse_duration_ns,
)
from pcn.lab._scenario.sources import Source, mean_rate

# Load is counted in steps of this length, and events fall between them.
STEPS_PER_SECOND = 10
MAX_PACKETS_PER_SECOND = 5000
MAX_CAPACITY = 10 * 10**9
_VIDEO_DEFAULTS = {"rate": 2_000_000, "packet": 1228}
# An encoder only aims at its rate, so a caller asks for more.
_VIDEO_MARGIN = 1.1


def seconds(duration: str) -> float:
    return parse_duration_ns(duration) / NS_PER_SECOND


def steps(duration: str) -> int:
    return parse_duration_ns(duration) * STEPS_PER_SECOND // NS_PER_SECOND


def _check_name(name: str) -> str:
    if not re.fullmatch(r"\w[\w-]{0,31}", name):
        raise ValueError(f"{name!r:.60} is not a name; use up to 32 letters, digits, - and _")
    return name


def _check_whole_steps(duration: str) -> str:
    if parse_duration_ns(duration) * STEPS_PER_SECOND % NS_PER_SECOND:
        raise ValueError(f"must be a multiple of {1000 // STEPS_PER_SECOND}ms")
    return duration


Name = Annotated[str, AfterValidator(_check_name)]
Moment = Annotated[Duration, AfterValidator(_check_whole_steps)]
PerSecond = Annotated[float, Field(ge=0, le=200, strict=True), Quotable]


class LinkTable(Section):
    """Both directions have these settings, and meters of their own."""

    between: tuple[Name, Name]
    capacity: Rate | None = None
    queue: Annotated[Duration, lasting("1ms", "1s")] | None = None
    delay: Annotated[Duration, lasting("0s", "1s")] = "0s"
    admissible: Rate | None = None
    supportable: Rate | None = None
    traffic: Annotated[Traffic, AnyCase] | None = None
    threshold_depth: Depth | None = None
    mark_below: Depth | None = None
    excess_depth: Depth | None = None
    dropper: bool | None = None
    dropper_depth: Depth | None = None

    @property
    def has_dropper(self) -> bool:
        return self.dropper_depth is not None if self.dropper is None else self.dropper

    @property
    def queue_seconds(self) -> float:
        return seconds(self.queue or "50ms")

    @model_validator(mode="before")
    @classmethod
    def _check_form(cls, table: Any) -> Any:
        for meter, key in (("threshold", "admissible"), ("excess", "supportable")):
            if isinstance(table, dict) and meter in table:
                raise blame(meter, f'the meters follow from the behaviour; write {key} = "10Mbit" instead')
        ends = table.get("between") if isinstance(table, dict) else None
        if ends is not None and not (
            isinstance(ends, list | tuple) and len(ends) == 2 and ends[0] != ends[1]
        ):
            raise blame("between", 'must name two different nodes, as in ["west", "core"]')
        return table

    @model_validator(mode="after")
    def _check_rates(self) -> Self:
        if self.capacity and self.capacity > MAX_CAPACITY:
            raise blame("capacity", f"must be at most {format_rate(MAX_CAPACITY)}; or leave this key out")
        for key in (
            "supportable",
            "traffic",
            "threshold_depth",
            "mark_below",
            "excess_depth",
            "dropper_depth",
        ):
            if getattr(self, key) is not None and not self.admissible:
                raise blame("admissible", f"this key is required, since the link has {key}")
        for lower, higher in (
            ("admissible", "supportable"),
            ("admissible", "capacity"),
            ("supportable", "capacity"),
        ):
            low, high = getattr(self, lower), getattr(self, higher)
            if low and high and low > high:
                raise blame(lower, f"{format_rate(low)} is above {higher} ({format_rate(high)}); lower it")
        return self


class CallsTable(Section):
    """Calls of one kind, in one direction."""

    source: Name = Field(alias="from")
    target: Name = Field(alias="to")
    count: Integer = Field(0, ge=0, le=2000)
    per_second: PerSecond = 0
    rising_to: PerSecond | None = None
    start: Duration = "0s"
    stop: Duration | None = None
    hold: Annotated[Duration, lasting("100ms", "24h")] | None = None
    media: Annotated[Source, AnyCase] = "steady"
    media_delay: Annotated[Duration, lasting("0s", "60s")] = "0s"
    rate: FlowRate = 80_000
    packet: Integer = Field(200, ge=64, le=FULL_PACKET_BYTES)
    jitter: Annotated[Duration, lasting("0s", "100ms")] = "5ms"
    priority: Integer = Field(0, ge=-(2**31), lt=2**31)
    emergency: bool = False

    @property
    def mean_rate(self) -> float:
        return mean_rate(self.media, self.rate)

    @property
    def declared_rate(self) -> int:
        return round(self.rate * _VIDEO_MARGIN) if self.media == "video" else self.rate

    @property
    def packets_per_second(self) -> float:
        return self.rate / (8 * self.packet)

    @model_validator(mode="before")
    @classmethod
    def _default_for_video(cls, table: Any) -> Any:
        is_video = isinstance(table, dict) and str(table.get("media")).strip().lower() == "video"
        return _VIDEO_DEFAULTS | table if is_video else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.source == self.target:
            raise blame("to", "must be another node than from")
        if not (self.count or self.per_second or self.rising_to):
            raise blame("count", "no call would be placed; give count, per_second or both")
        if self.packets_per_second > MAX_PACKETS_PER_SECOND:
            message = (
                f"a call sends at most {MAX_PACKETS_PER_SECOND} packets a second; lower it, or raise packet"
            )
            raise blame("rate", message)
        if self.stop and seconds(self.stop) <= seconds(self.start):
            raise blame("stop", f"must be after start ({self.start})")
        return self


class EventTable(Section):
    at: Moment
    fail: Name | None = None
    restore: Name | None = None

    @property
    def link(self) -> str:
        return self.fail or self.restore or ""

    @property
    def label(self) -> str:
        return f"{self.link} {'fails' if self.fail else 'is restored'}"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if bool(self.fail) == bool(self.restore):
            raise blame("fail", "give either fail or restore, with the name of a link")
        return self
