"""A flow: how it is asked for, and how it is shown."""

import math
from collections.abc import Mapping
from datetime import datetime
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, Field, WithJsonSchema, model_validator

from pcn._errors import Problem, SettingsError
from pcn._rules.dscp import Dscp
from pcn._rules.edge.addresses import Address, split_port
from pcn._rules.section import Section, blame, parse
from pcn._rules.text import suggestion
from pcn._rules.units import (
    NS_PER_SECOND,
    Integer,
    Quotable,
    format_rate,
    parse_depth,
    parse_duration_ns,
    parse_rate,
)

G711_RATE = 80_000
"""With its IP headers, at 50 packets a second."""
MIN_FLOW_RATE = 1_000
MAX_FLOW_RATE = 100 * 10**9
MAX_TTL_SECONDS = 366 * 24 * 3600
MAX_BURST_BYTES = 500_000_000
MAX_LABEL_LENGTH = 1024
DEFAULT_PAGE_SIZE = 1_000
MAX_PAGE_SIZE = 10_000

_WITH_PORTS = {"tcp": 6, "udp": 17, "dccp": 33, "sctp": 132, "udplite": 136}
_PROTOCOLS = _WITH_PORTS | {"icmp": 1, "gre": 47, "esp": 50, "icmpv6": 58}
_PROTOCOL_NAMES = {number: name for name, number in _PROTOCOLS.items()}

_CHANGEABLE = ("src", "dst", "protocol", "src_port", "dst_port", "rate", "burst", "ttl", "label")
_TRAFFIC = {"packets", "bytes", "policed_packets", "last_sent_at"}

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


def _parse_burst(value: object) -> int:
    if not isinstance(size := parse_depth(value), int) or not 0 < size <= MAX_BURST_BYTES:
        raise ValueError('must be bytes, like 150000 or "150kB", above zero and at most 500 MB')
    return size


def _check_label(label: str) -> str:
    if not label.isprintable() or not 0 < len(label) <= MAX_LABEL_LENGTH:
        raise ValueError(f"a label is 1 to {MAX_LABEL_LENGTH} printable characters")
    return label


def _written_as(kind: str, description: str, example: object) -> WithJsonSchema:
    kinds = [{"type": kind}, {"type": "string"}]
    return WithJsonSchema({"anyOf": kinds, "description": description, "examples": [example]})


Port = Annotated[int, Field(ge=0, le=65_535, strict=True), Quotable]
Protocol = Annotated[int, BeforeValidator(_parse_protocol), _written_as("integer", "Name or number", "udp")]
FlowRate = Annotated[
    int, BeforeValidator(_parse_flow_rate), _written_as("integer", "bit/s, with IP headers", "80kbit")
]
Ttl = Annotated[float, BeforeValidator(_parse_ttl_seconds), _written_as("number", "Seconds to live", 3600)]
Burst = Annotated[
    int, BeforeValidator(_parse_burst), _written_as("integer", "The most bytes sent at once", "150kB")
]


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
    src_port: Port | None = Field(None, description="Without it, any source port")
    dst_port: Port | None = None
    rate: FlowRate
    priority: Integer = Field(0, ge=-(2**31), lt=2**31, description="The lowest is terminated first")
    ecn: bool = Field(False, description="Ask for end-to-end ECN; the answer says whether it was granted")
    dscp: Dscp | None = Field(None, description="The DSCP that the egress restores, where there is no tunnel")
    ttl: Ttl | None = None
    emergency: bool = Field(False, description="Admitted on a pre-congested path, and ended last")
    burst: Burst | None = None
    label: Annotated[str, AfterValidator(_check_label)] | None = Field(
        None, description="The caller's own reference"
    )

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
            if has_ports and not port and (field, port) != ("src_port", None):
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
    src_port: int = Field(description="0 stands for any")
    dst_port: int
    rate: int
    priority: int
    ecn: bool = Field(description="Whether end-to-end ECN crosses the domain")
    dscp: int | None = None
    ttl: float | None = None
    admitted_at: datetime
    expires_at: datetime | None = None
    terminated_at: datetime | None = None
    emergency: bool = False
    burst: int | None = None
    label: str | None = None
    learnt: bool = Field(False, description="From its packets. While `terminated`, it waits as best effort")
    packets: int = Field(0, description="Matched to the flow at its ingress. 0 in an event")
    bytes: int = 0
    policed_packets: int = Field(0, description="Those of `packets` that were over its rate")
    last_sent_at: datetime | None = None

    def __eq__(self, other: object) -> bool:
        """Two readings of one flow are equal, whatever it has sent in between."""
        return isinstance(other, Flow) and self.model_dump(exclude=_TRAFFIC) == other.model_dump(
            exclude=_TRAFFIC
        )


def changed_request(flow: Flow, changes: Mapping[str, Any]) -> FlowRequest:
    """The request that `flow` would have come from, with a merge patch applied. Raises SettingsError."""
    if fixed := [key for key in changes if key in Flow.model_fields and key not in _CHANGEABLE]:
        message = f"cannot be changed in place; choose from {', '.join(_CHANGEABLE)}"
        raise SettingsError(Problem(key, message) for key in fixed)
    request = flow.model_dump(include=set(FlowRequest.model_fields))
    for end in ("src", "dst"):
        if not request[f"{end}_port"] or split_port(str(changes.get(end)))[1]:
            del request[f"{end}_port"]
    return parse(
        FlowRequest, {key: value for key, value in (request | dict(changes)).items() if value is not None}
    )


class AdmissionQuery(Section):
    dst: Annotated[Address, BeforeValidator(lambda value: split_port(str(value))[0])]
    rate: FlowRate = Field(G711_RATE, description="Default: that of a G.711 call")
    emergency: bool = False


class Admissible(BaseModel):
    peer: str = Field(description="At which the call would leave")


class FlowQuery(BaseModel):
    state: FlowState | None = None
    label: str | None = None
    limit: int = Field(DEFAULT_PAGE_SIZE, ge=1, description=f"At most {MAX_PAGE_SIZE} are given")
    cursor: str | None = Field(None, description="The `next` of the page before")


class FlowPage(BaseModel):
    items: list[Flow]
    next: str | None = Field(description="Pass it as `cursor` for the next page; null on the last")
