"""`[edge] auto`: which flows are learnt from their packets, and the rate that each is held to."""

import re
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, WithJsonSchema

from pcn._rules.dscp import Dscps
from pcn._rules.edge.flow import MIN_FLOW_RATE, FlowRate
from pcn._rules.section import OneOrMany, Section
from pcn._rules.units import Duration, lasting

_RANGE = re.compile(r"(\d{1,5})(?:[-:](\d{1,5}))?")
# Any voice codec fits, so a call that begins in silence needs no second admission when it speaks.
_LEAST_CEILING = 200_000


def port_range(text: str) -> range:
    match = _RANGE.fullmatch(text)
    if not match or not 1 <= int(match[1]) <= int(match[2] or match[1]) <= 65_535:
        raise ValueError(
            f'{text!r:.40} is not a port or a rising range of ports; write it like "10000-20000"'
        )
    return range(int(match[1]), int(match[2] or match[1]) + 1)


def _parse_ports(value: object) -> str:
    ports = port_range(str(value).strip())
    return f"{ports[0]}-{ports[-1]}" if len(ports) > 1 else str(ports[0])


def _without_spaced_dashes(value: object) -> object:
    return re.sub(r"\s*-\s*", "-", value) if isinstance(value, str) else value


_Ports = Annotated[str, BeforeValidator(_parse_ports), WithJsonSchema({"type": ["string", "integer"]})]
PortRanges = Annotated[
    tuple[_Ports, ...],
    Field(min_length=1, max_length=256),
    OneOrMany,
    BeforeValidator(_without_spaced_dashes),
]


class AutoSettings(Section):
    """A UDP flow is learnt if it has one of the DSCPs, or one of the ports at either end."""

    MAIN_KEY = "dscp"

    dscp: Dscps | None = Field(None, description="Default: the domain's, unless `ports` is set")
    ports: PortRanges | None = None
    max_rate: FlowRate = Field(4_000_000, description="What a flow sends beyond this goes as best effort")
    idle: Annotated[Duration, lasting("500ms", "1h")] = Field("3s", description="Until a flow is forgotten")

    def clamp(self, measured_rate: float) -> int:
        return min(max(round(measured_rate), MIN_FLOW_RATE), self.max_rate)

    def ceiling(self, rate: int) -> int:
        """What the policer allows a flow that was measured at `rate`. To go beyond, it is admitted anew."""
        return min(max(2 * rate, _LEAST_CEILING), self.max_rate)


def as_switch(value: Any) -> Any:
    """`auto = true` has every default."""
    return ({} if value else None) if isinstance(value, bool) else value
