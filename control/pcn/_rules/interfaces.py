"""What a node tells about its network interfaces and its routes."""

from collections.abc import Iterable
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network
from typing import Literal

from pydantic import BaseModel, Field, IPvAnyInterface

AnyAddress = IPv4Address | IPv6Address
MAX_ROUTES_AT_ONCE = 64


class QueueFault(BaseModel):
    kind: Literal["priority_queue", "rates_above_capacity"]
    link: str | None = None
    message: str


class Interface(BaseModel):
    name: str
    altnames: list[str] = Field(default=[], description="Its other names, which settings may use")
    addresses: list[IPvAnyInterface] = Field(description="With their prefix lengths; none that is link-local")
    aliases: list[str] = Field(
        default=[], description="Its altnames, and the devices that its packets go on to"
    )
    capacity: int | None = Field(
        default=None, description="bit/s: the lower of its speed and its shaper's rate"
    )
    is_shaped: bool = False
    faults: list[QueueFault] = Field(default=[], description="Why calls that leave by it would not be safe")

    @property
    def names(self) -> set[str]:
        return {self.name, *self.aliases}


class InterfaceList(BaseModel):
    items: list[Interface]


class NextHop(BaseModel):
    interface: str
    gateway: AnyAddress | None


class Route(BaseModel):
    dst: AnyAddress
    state: Literal["routed", "local", "none", "unknown"] = Field(
        description="unknown: as under policy routing"
    )
    next_hops: list[NextHop] = []


class RouteList(BaseModel):
    items: list[Route]


def address_in(prefix: IPv4Network | IPv6Network, known: Iterable[AnyAddress] = ()) -> AnyAddress:
    """One to look a route up for. A `known` one is best, since not all of a large prefix need be routed."""
    if found := next((address for address in known if address in prefix), None):
        return found
    if prefix.prefixlen == 0:  # Its first addresses are reserved.
        return IPv4Address("128.0.0.1") if prefix.version == 4 else IPv6Address("2000::1")
    return prefix[min(1, prefix.num_addresses - 1)]
