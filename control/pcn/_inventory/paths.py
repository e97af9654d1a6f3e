"""Follows the routes from each edge to each of its peers, and finds where calls on them are not protected."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

from pcn._inventory.survey import Finding, Survey, destinations
from pcn._rules.dscp import dscp_name
from pcn._rules.interfaces import AnyAddress, Interface, NextHop
from pcn._rules.link_plan import plan_link
from pcn._rules.units import format_rate

_MAX_PATHS = 64
"""Between two edges. Equal-cost paths multiply."""


class _End(NamedTuple):
    node: str
    interface: str

    def __str__(self) -> str:
        return f"{self.node}:{self.interface}"


class _Hop(NamedTuple):
    near: _End
    far: _End | None
    """None if the next router is not among the nodes that were read."""


class _Meter(NamedTuple):
    interface: str
    is_outgoing: bool
    dscps: tuple[int, ...]
    rate: int


def path_faults(survey: Survey, is_whole_domain: bool) -> list[Finding]:
    network = _Network(survey, is_whole_domain and not survey.unreachable)
    found = [finding for trip in destinations(survey) for finding in network.follow(*trip)]
    for name, meters in network.meters.items():
        for interface in survey.nodes[name].interfaces:
            if any(meter.is_outgoing and meter.interface in interface.names for meter in meters):
                found += _queue_findings(name, interface)
    return list(dict.fromkeys(found))


def _queue_findings(node: str, interface: Interface) -> list[Finding]:
    return [Finding(fault.kind, (node,), f"at {node}, {fault.message}") for fault in interface.faults]


class _Network:
    def __init__(self, survey: Survey, is_whole: bool) -> None:
        self.nodes, self._is_whole = survey.nodes, is_whole
        self.meters = {name: list(self._meters_of(name)) for name in self.nodes}
        self._interfaces = {_End(n, each.name): each for n in self.nodes for each in self.nodes[n].interfaces}
        self._ends: defaultdict[object, set[_End]] = defaultdict(set)
        """By address, and by subnet."""
        for end, interface in self._interfaces.items():
            for address in interface.addresses:
                self._ends[address.ip].add(end)
                self._ends[address.network].add(end)

    def _meters_of(self, node: str) -> Iterator[_Meter]:
        settings = self.nodes[node].settings
        for name, link in settings.links.items():
            plan = plan_link(settings, name)
            if (bucket := plan.excess or plan.threshold) and not link.watch:
                dscps = link.dscp or settings.domain.dscp
                yield _Meter(link.interface or name, link.hook == "tc-egress", dscps, bucket.rate)

    def _interface(self, end: _End) -> Interface:
        return self._interfaces.get(end) or Interface(name=end.interface, addresses=[])

    def follow(self, ingress: str, peer: str, dst: AnyAddress) -> Iterator[Finding]:
        waiting: list[tuple[_Hop, ...]] = [()]
        followed = 0
        while waiting and followed < _MAX_PATHS:
            path = waiting.pop()
            far = path[-1].far if path else _End(ingress, "")
            route = self.nodes[far.node].routes.get(dst) if far else None
            if far and path and self._is_egress(far.node, dst):
                followed += 1
                yield from self._judge(path, peer, is_complete=True)
            elif not far or not route or route.state in ("unknown", "local"):
                followed += 1
                yield from self._judge(path, peer, is_complete=False) if path else ()
            elif route.state == "none":
                message = f"{far.node} has no route to {dst}, behind {peer}, so calls are lost; add one"
                yield Finding("no_route", (far.node,), message)
            elif far.node in (hop.near.node for hop in path):
                followed += 1
                message = f"the routes to {dst}, behind {peer}, go in a circle: {_shown(path)}; correct them"
                yield Finding("no_route", tuple(hop.near.node for hop in path), message)
            else:
                waiting += [(*path, self._hop(far.node, each, dst)) for each in route.next_hops]

    def _is_egress(self, node: str, dst: AnyAddress) -> bool:
        edge = self.nodes[node].settings.edge
        if edge is None:
            return False
        lengths = [prefix.prefixlen for prefix in edge.prefixes or () if dst in prefix]
        beyond = (p for peer in self.nodes[node].settings.peers.values() for p in peer.prefixes if dst in p)
        is_behind = bool(lengths) and all(prefix.prefixlen <= max(lengths) for prefix in beyond)
        return is_behind or dst == edge.tunnel_address

    def _hop(self, node: str, next_hop: NextHop, dst: AnyAddress) -> _Hop:
        near, target = _End(node, next_hop.interface), next_hop.gateway or dst
        places = [address.network for address in self._interface(near).addresses]
        # Routing protocols name link-local gateways, which no node lists. A lone neighbour must be the one.
        ends = {end for place in (places if target.is_link_local else [target]) for end in self._ends[place]}
        others = [end for end in ends if end.node != node]
        return _Hop(near, others[0] if len(others) == 1 else None)

    def _meters_on(self, hop: _Hop) -> list[_Meter]:
        return [
            meter
            for end, is_outgoing in ((hop.near, True), (hop.far, False))
            if end
            for meter in self.meters[end.node]
            if meter.is_outgoing == is_outgoing and meter.interface in self._interface(end).names
        ]

    def _judge(self, path: tuple[_Hop, ...], peer: str, is_complete: bool) -> Iterator[Finding]:
        ingress, way_in = path[0].near
        settings = self.nodes[ingress].settings
        if settings.edge and self._interface(path[0].near).names.isdisjoint(settings.edge.inside):
            message = (
                f"calls from {ingress} to {peer} leave by {way_in}, so the edge never sees them; "
                "add it to edge.inside"
            )
            yield Finding("wrong_interface", (ingress,), message)
        meters = [meter for hop in path for meter in self._meters_on(hop)]
        unseen = [] if is_complete else self._meters_beyond(path, peer)
        metered = {dscp for meter in meters + unseen for dscp in meter.dscps}
        # A tunnel's packets are metered on links that no route to their destination names.
        is_known = (is_complete or self._is_whole) and not settings.domain.tunnels
        if is_known and (missing := [dscp for dscp in settings.domain.dscp if dscp not in metered]):
            message = (
                f"no link meters {dscp_name(missing[0])} from {ingress} to {peer} ({_shown(path)}), so every "
                "call is admitted; set one on the slowest of those interfaces with `pcn link set`"
            )
            yield Finding("unmetered_path", tuple(hop.near.node for hop in path), message)
        for hop in path:
            interface = self._interface(hop.near)
            if interface.is_shaped:
                yield from _queue_findings(hop.near.node, interface)
            lowest = min((meter.rate for meter in meters + unseen), default=0)
            is_seen = hop.far or self._is_whole
            if is_seen and interface.capacity and interface.capacity < lowest and not self._meters_on(hop):
                message = (
                    f"{hop.near} carries {format_rate(interface.capacity)}, less than any meter on the way "
                    f"to {peer} allows, and is not metered; set a link on it"
                )
                yield Finding("rates_above_capacity", (hop.near.node,), message)

    def _meters_beyond(self, path: tuple[_Hop, ...], peer: str) -> list[_Meter]:
        """Those that the rest of a path may pass, where it cannot be followed."""
        passed = {hop.near.node for hop in path}
        return [
            meter
            for name, view in self.nodes.items()
            if name not in passed
            for meter in self.meters[name]
            if not (meter.is_outgoing and view.settings.edge and view.settings.edge.name == peer)
        ]


def _shown(path: tuple[_Hop, ...]) -> str:
    return ", ".join(str(hop.near) for hop in path)
