"""A flow: how it is asked for, and how it is shown."""

import math
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, Field, WithJsonSchema, model_validator

from pcn._rules.dscp import Dscp
from pcn._rules.edge.addresses import Address, split_port
from pcn._rules.section import Section, blame
from pcn._rules.text import suggestion
from pcn._rules.units import NS_PER_SECOND, Integer, Quotable, format_rate, parse_duration_ns, parse_rate

MIN_FLOW_RATE = 1_000
MAX_FLOW_RATE = 100 * 10**9
MAX_TTL_SECONDS = 366 * 24 * 3600
DEFAULT_PAGE_SIZE = 1_000
MAX_PAGE_SIZE = 10_000

_WITH_PORTS = {"tcp": 6, "udp": 17, "dccp": 33, "sctp": 132, "udplite": 136}
_PROTOCOLS = _WITH_PORTS | {"icmp": 1, "gre": 47, "esp": 50, "icmpv6": 58}
_PROTOCOL_NAMES = {number: name for name, number in _PROTOCOLS.items()}

FlowState = Literal["admitted", "terminated"]


def protocol_name(number: int) -> str | int:
    return _PROTOCOL_NAMES.get(number, number)


def _parse_protocol(value: object) -> int:
    if isinstance(value, str):
        word = value.strip().lower()
        if word in _PROTOCOLS:
            return _PROTOCOLS[word]
        if not (word.isdecimal() and len(word) <= 3):
            raise ValueError(f"{value!r:.40} is not a protocol; {suggestion(word, _PROTOCOLS)}")
        value = int(word)
    if isinstance(value, bool) or not isinstance(value, int) or not 1 <= value <= 255:
        raise ValueError('a protocol is a name such as "udp", or a number from 1 to 255')
    return value


def _parse_flow_rate(value: object) -> int:
    rate = parse_rate(value)
    if not MIN_FLOW_RATE <= rate <= MAX_FLOW_RATE:
        limits = f"from {format_rate(MIN_FLOW_RATE)} to {format_rate(MAX_FLOW_RATE)}"
        raise ValueError(f'must be {limits} (a bare number is bit/s; add a unit, as in "80kbit")')
    return rate


def _parse_ttl_seconds(value: object) -> float:
    if isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            value = parse_duration_ns(value) / NS_PER_SECOND
    if isinstance(value, bool) or not isinstance(value, int | float) or not 0 < value <= MAX_TTL_SECONDS:
        raise ValueError('must be seconds, or text like "90s" or "2h", above zero and at most a year')
    return math.ceil(value * 1000) / 1000


def _written_as(kind: str, description: str, example: object) -> WithJsonSchema:
    kinds = [{"type": kind}, {"type": "string"}]
    return WithJsonSchema({"anyOf": kinds, "description": description, "examples": [example]})


Port = Annotated[int, Field(ge=0, le=65_535, strict=True), Quotable]
Protocol = Annotated[int, BeforeValidator(_parse_protocol), _written_as("integer", "Name or number", "udp")]
FlowRate = Annotated[
    int, BeforeValidator(_parse_flow_rate), _written_as("integer", "bit/s, with IP headers", "80kbit")
]
Ttl = Annotated[float, BeforeValidator(_parse_ttl_seconds), _written_as("number", "Seconds to live", 3600)]


def with_ports_apart(request: dict[str, Any]) -> dict[str, Any]:
    """Moves the port of a `src` or `dst` such as "198.18.1.10:5004" to its own key."""
    for end in ("src", "dst"):
        address, port = split_port(request[end]) if isinstance(request.get(end), str) else ("", None)
        if port is None:
            continue
        if not (port.isdecimal() and len(port) <= 5):
            raise blame(end, f"{port!r:.40} is not a port; write it like 198.18.1.10:5004")
        if request.get(f"{end}_port") not in (None, port, int(port)):
            raise blame(end, f"{end} and {end}_port give different ports; keep one")
        request = request | {end: address, f"{end}_port": int(port)}
    return request


class FlowRequest(Section):
    """One direction of a call or stream."""

    src: Address
    dst: Address
    protocol: Protocol = _PROTOCOLS["udp"]
    src_port: Port | None = None
    dst_port: Port | None = None
    rate: FlowRate
    priority: Integer = Field(0, ge=-(2**31), lt=2**31, description="The lowest is terminated first")
    ecn: bool = Field(False, description="Ask for end-to-end ECN; the answer says whether it was granted")
    dscp: Dscp | None = Field(None, description="The DSCP that the egress restores, where there is no tunnel")
    ttl: Ttl | None = None

    @model_validator(mode="before")
    @classmethod
    def _split_ports(cls, table: Any) -> Any:
        return with_ports_apart(table) if isinstance(table, dict) else table

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.src.version != self.dst.version:
            raise blame("dst", f"must be an IPv{self.src.version} address, as src is")
        has_ports = self.protocol in _WITH_PORTS.values()
        for field, port in (("src_port", self.src_port), ("dst_port", self.dst_port)):
            if has_ports and not port:
                raise blame(field, f"a {protocol_name(self.protocol)} flow needs a port from 1 to 65535")
            if port and not has_ports:
                raise blame(
                    field, f"protocol {protocol_name(self.protocol)} has no ports; leave this key out"
                )
        return self


class Flow(BaseModel):
    """A flow that was admitted. It stays, even if terminated, until it is deleted or expires."""

    id: str
    state: FlowState
    peer: str
    src: str
    dst: str
    protocol: str | int
    src_port: int
    dst_port: int
    rate: int
    priority: int
    ecn: bool = Field(description="Whether end-to-end ECN crosses the domain")
    dscp: int | None = None
    ttl: float | None = None
    admitted_at: datetime
    expires_at: datetime | None = None
    terminated_at: datetime | None = None


class FlowQuery(BaseModel):
    state: FlowState | None = None
    limit: int = Field(DEFAULT_PAGE_SIZE, ge=1, description=f"At most {MAX_PAGE_SIZE} are given")
    cursor: str | None = Field(None, description="The `next` of the page before")


class FlowPage(BaseModel):
    items: list[Flow]
    next: str | None = Field(description="Pass it as `cursor` for the next page; null on the last")
