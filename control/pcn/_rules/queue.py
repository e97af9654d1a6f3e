"""The queue that a link can have: how the line is shared between reports, calls and best effort."""

from dataclasses import dataclass
from typing import NamedTuple

from pcn._rules.dscp import DSCP_BY_NAME
from pcn._rules.settings import Settings

SIGNALLING_DSCP = DSCP_BY_NAME["CS6"]
ETHERNET_HEADER_BYTES = 14

# Just under the line's rate, so that packets wait here, where calls go first, and not in the modem.
_SHAPED_PERCENT = 97
_FLOOR_PERCENT = 5
# Any host can send CS6, so it may not take all that the calls leave.
_SIGNALLING_CEILING_PERCENT = 25


class Share(NamedTuple):
    """In bit/s. What a share leaves unused goes to the others, in their order."""

    assured: int
    ceiling: int


@dataclass(frozen=True)
class QueuePlan:
    rate: int
    overhead_bytes: int
    """On top of each packet's IP length."""
    dscps: tuple[int, ...]
    signalling: Share
    calls: Share
    best_effort: Share


def shaped_rate(capacity: int) -> int:
    return capacity * _SHAPED_PERCENT // 100


def room_for_calls(capacity: int) -> int:
    """What the PCN class gets of a full line, in bit/s."""
    return shaped_rate(capacity) * (100 - _FLOOR_PERCENT) // 100


def class_dscps(settings: Settings, interface: str) -> tuple[int, ...]:
    """All that share the PCN class where it leaves by this interface."""
    dscps = {*settings.domain.dscp, *settings.domain.second_dscps.values()}
    for link in settings.links.values():
        if link.interface == interface and link.hook == "tc-egress" and link.competing:
            dscps.update(link.competing.dscp)
    return tuple(sorted(dscps))


def plan_queue(settings: Settings, name: str) -> QueuePlan | None:
    link = settings.links.get(name)
    if link is None or link.queue is None:
        return None
    rate = shaped_rate(link.queue.capacity)
    floor = rate * _FLOOR_PERCENT // 100
    return QueuePlan(
        rate=rate,
        overhead_bytes=link.overhead,
        dscps=class_dscps(settings, link.interface or name),
        signalling=Share(floor, rate * _SIGNALLING_CEILING_PERCENT // 100),
        calls=Share(rate - 2 * floor, rate),
        best_effort=Share(floor, rate),
    )
