"""Why admitted flows match no packet, told from a stream that matches no flow."""

from collections.abc import Collection, Iterable
from typing import Protocol

from pcn._rules.edge.addresses import AnyAddress, endpoint


class Ends(Protocol):
    @property
    def src(self) -> AnyAddress: ...
    @property
    def dst(self) -> AnyAddress: ...
    @property
    def src_port(self) -> int: ...
    @property
    def dst_port(self) -> int: ...


def route_of(ends: Ends) -> str:
    return f"{endpoint(ends.src, ends.src_port)} to {endpoint(ends.dst, ends.dst_port)}"


def likely_cause(
    stray: Ends, is_in_class: bool, silent: Iterable[Ends], own_addresses: Collection[AnyAddress]
) -> str | None:
    """`silent` are admitted flows to the stray's address that have matched nothing.

    Outside the class a port must agree too, since a flow may be silent while its phone rings.
    """
    for flow in silent:
        same_src_port, same_dst_port = flow.src_port == stray.src_port, flow.dst_port == stray.dst_port
        seen = f"a flow is admitted from {route_of(flow)}, but packets go from {route_of(stray)}"
        if stray.src != flow.src and stray.src in own_addresses and (is_in_class or same_dst_port):
            return (
                f"{seen}: NAT on this node rewrites them before the edge sees them. Exempt the calls from "
                "NAT, ask for flows by the translated address, or set edge.auto"
            )
        if stray.src == flow.src and (is_in_class or same_src_port or same_dst_port):
            cure = "leave src_port out" if same_dst_port else "ask for the ports that the media uses"
            return f"{seen}: the media uses another port. In the request, {cure}; or set edge.auto"
        if same_dst_port and (is_in_class or same_src_port):
            return (
                f"{seen}: the media comes from another address, through NAT or a relay. Ask for flows by "
                "that address, or set edge.auto"
            )
    return None
