"""The faults that show only when nodes are compared."""

import json
from collections import defaultdict
from collections.abc import Iterable, Iterator
from ipaddress import IPv4Network, IPv6Network, collapse_addresses
from itertools import combinations
from typing import Any, NamedTuple

from pcn._inventory.inventory import Inventory
from pcn._inventory.paths import path_faults
from pcn._inventory.survey import Finding, Survey
from pcn._rules.domain import DomainSettings
from pcn._rules.edge.addresses import AnyPrefix, PrefixOwners
from pcn._rules.edge.messages import disagreement, shared_terms
from pcn._rules.edge.settings import EdgeSettings, PeerSettings

_INVENTORY = "in the inventory"
# The other terms come from [domain], which is compared across all nodes at once.
_EDGE_TERMS = ("u", "suppression", "tunnel")
_PREFIXES_SHOWN = 5


def check_domain(survey: Survey, inventory: Inventory | None = None) -> list[Finding]:
    return [
        *unreachable_nodes(survey),
        *disagreements(survey, inventory),
        *peering_faults(survey),
        *links_metered_twice(survey),
        *path_faults(survey, is_whole_domain=inventory is not None),
    ]


def shown(value: object) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)


def unreachable_nodes(survey: Survey) -> Iterator[Finding]:
    for name, reason in survey.unreachable.items():
        yield Finding("unreachable", (name,), f"{name} cannot be read: {reason}")


def disagreements(survey: Survey, inventory: Inventory | None) -> Iterator[Finding]:
    """One finding for each key of `[domain]`, or of the inventory's `[edge]`, that has several values."""
    wanted = {f"edge.{key}": value for key, value in inventory.edge.items()} if inventory else {}
    if inventory and inventory.domain:
        wanted |= _domain_values(inventory.domain)
    holders: defaultdict[str, defaultdict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for name, node in survey.nodes.items():
        values = _domain_values(node.settings.domain)
        if inventory and (edge := node.settings.edge):
            values |= {f"edge.{key}": edge.to_dict().get(key) for key in inventory.edge}
        for key, value in values.items():
            holders[key][shown(value)].append(name)
    for key, names_by_value in holders.items():
        places = {value: f"at {', '.join(names)}" for value, names in names_by_value.items()}
        if key in wanted:
            places.pop(shown(wanted[key]), None)
        concerned = tuple(name for value in places for name in names_by_value[value])
        if key in wanted:
            places = {shown(wanted[key]): _INVENTORY} | places
        if len(places) > 1:
            first, *others = (f"{value} {place}" for value, place in places.items())
            fix = "run `pcn domain apply`" if key in wanted else "make it the same on every node"
            yield Finding("disagreement", concerned, f"{key} is {first}, but {' and '.join(others)}; {fix}")


def _domain_values(domain: DomainSettings) -> dict[str, Any]:
    """The order of a list does not count, but which second DSCP goes with which first does."""
    dscps = sorted(domain.dscp)
    values = domain.model_dump(mode="json") | {
        "dscp": dscps,
        "dscp_m": [domain.second_dscps[dscp] for dscp in dscps] if domain.dscp_m else None,
        "tunnels": sorted(domain.to_dict().get("tunnels", []), key=shown) or None,
    }
    return {f"domain.{key}": value for key, value in values.items()}


def peering_faults(survey: Survey) -> Iterator[Finding]:
    """Whether boundary nodes describe each other as they are."""
    edges = {name: node.settings.edge for name, node in survey.nodes.items() if node.settings.edge}
    by_edge_name: dict[str, str] = {}
    for name, edge in edges.items():
        if (twin := by_edge_name.setdefault(edge.name, name)) != name:
            message = (
                f"{twin} and {name} both have the edge.name {edge.name!r}; rename one, or correct an address"
            )
            yield Finding("duplicate_name", (twin, name), message)
    for name in edges:
        peers = {peer: entry for peer, entry in survey.nodes[name].settings.peers.items() if entry.url}
        yield from _untunnelled_twins(name, peers)
        for peer in peers:
            if other := by_edge_name.get(peer):
                yield from _pair_faults(survey, name, edges[name], other, edges[other])
            elif peer not in survey.unreachable:
                message = (
                    f"{name} has the peer {peer!r}, but no node that was read has that edge.name; "
                    "correct the name, or add the node to the inventory"
                )
                yield Finding("unknown_peer", (name,), message)


def _untunnelled_twins(name: str, peers: dict[str, PeerSettings]) -> Iterator[Finding]:
    owners = PrefixOwners({peer: entry.prefixes for peer, entry in peers.items() if not entry.tunnel_address})
    for site in sorted({tuple(sorted({peer, *twins})) for peer, twins in owners.twins().items()}):
        message = (
            f"{' and '.join(site)} share a prefix, so {name} cannot tell their calls apart. That works while "
            "calls enter at one of them at a time; for both at once, give all three a tunnel_address"
        )
        yield Finding("tunnel_needed", (name,), message)


def _pair_faults(
    survey: Survey, name: str, edge: EdgeSettings, other: str, other_edge: EdgeSettings
) -> Iterator[Finding]:
    ours, theirs = survey.nodes[name].settings, survey.nodes[other].settings
    pair, entry = (name, other), ours.peers[other_edge.name]
    listed, actual = _merged(entry.prefixes), _merged(other_edge.prefixes or ())
    if listed != actual:
        message = (
            f"peers.{other_edge.name}.prefixes at {name} is not edge.prefixes at {other}: "
            f"only {name} has {_some(listed - actual)}, and only {other} has {_some(actual - listed)}"
        )
        yield Finding("disagreement", pair, message)
    if edge.name not in theirs.peers:
        message = f"{name} names {other} as a peer, but {other} has no [peers.{edge.name}]; add it there"
        yield Finding("one_way_peer", pair, message)
        return
    our_terms = shared_terms(ours.domain, edge, entry)
    their_terms = shared_terms(theirs.domain, other_edge, theirs.peers[edge.name])
    if our_terms == their_terms:
        if other_edge.name in survey.nodes[name].silent_peers:
            message = (
                f"{name} gets no reports from {other}, so it refuses flows to it; "
                f"check peers.{edge.name}.url at {other}, and that both have the same peer token"
            )
            yield Finding("silent_peer", pair, message)
    elif name < other:
        compared = _EDGE_TERMS if ours.domain.behaviour == theirs.domain.behaviour else _EDGE_TERMS[1:]
        if differences := disagreement(name, {key: our_terms[key] for key in compared}, other, their_terms):
            yield Finding("disagreement", pair, f"{differences}; each ignores the other until they agree")


def _merged(prefixes: tuple[AnyPrefix, ...]) -> set[AnyPrefix]:
    return {
        *collapse_addresses(prefix for prefix in prefixes if isinstance(prefix, IPv4Network)),
        *collapse_addresses(prefix for prefix in prefixes if isinstance(prefix, IPv6Network)),
    }


def _some(prefixes: Iterable[AnyPrefix]) -> str:
    texts = sorted(map(str, prefixes))
    more = f" and {len(texts) - _PREFIXES_SHOWN} more" if len(texts) > _PREFIXES_SHOWN else ""
    return ", ".join(texts[:_PREFIXES_SHOWN]) + more or "none"


class _Meter(NamedTuple):
    node: str
    link: str
    interface: str
    hook: str
    dscps: frozenset[int]

    def __str__(self) -> str:
        return f"{self.node}'s link {self.link!r} ({self.interface}, {self.hook})"

    def shares_packets_with(self, other: "_Meter") -> bool:
        directions = [meter.hook == "tc-egress" for meter in (self, other)]
        if (self.node, self.interface) == (other.node, other.interface):
            on_one_path = not any(directions)
        else:
            on_one_path = self.node != other.node and sum(directions) == 1
        return on_one_path and bool(self.dscps & other.dscps)


def links_metered_twice(survey: Survey) -> Iterator[Finding]:
    """Interfaces that have addresses in one subnet count as the ends of one link."""
    by_place: defaultdict[AnyPrefix | tuple[str, str], list[_Meter]] = defaultdict(list)
    for name, node in survey.nodes.items():
        addresses = {interface.name: interface.addresses for interface in node.interfaces}
        own_names = {altname: each.name for each in node.interfaces for altname in each.altnames}
        for link_name, link in node.settings.links.items():
            if link.watch:  # It marks nothing.
                continue
            interface = own_names.get(link.interface or link_name, link.interface or link_name)
            meter = _Meter(
                name, link_name, interface, link.hook, frozenset(link.dscp or node.settings.domain.dscp)
            )
            by_place[name, interface].append(meter)
            for address in addresses.get(interface, []):
                if not address.ip.is_loopback:
                    by_place[address.network].append(meter)
    pairs = dict.fromkeys(pair for meters in by_place.values() for pair in combinations(meters, 2))
    for first, second in pairs:
        if first != second and first.shares_packets_with(second):
            message = f"{first} and {second} meter the same packets; delete one"
            yield Finding("metered_twice", tuple(dict.fromkeys((first.node, second.node))), message)
