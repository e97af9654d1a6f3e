"""Reads a domain's nodes: those of an inventory, or those that can be found from one of them."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Literal, NamedTuple

from pcn._client.client import Client
from pcn._credentials import read_token
from pcn._errors import NotFoundError, PcnError
from pcn._inventory.inventory import MAX_NODES, Inventory
from pcn._rules.interfaces import (
    MAX_ROUTES_AT_ONCE,
    AnyAddress,
    Interface,
    InterfaceList,
    Route,
    RouteList,
    address_in,
)
from pcn._rules.settings import Settings

Connect = Callable[[], Client]

Kind = Literal[
    "unreachable",
    "disagreement",
    "duplicate_name",
    "unknown_peer",
    "one_way_peer",
    "silent_peer",
    "metered_twice",
    "tunnel_needed",
    "no_route",
    "wrong_interface",
    "unmetered_path",
    "rates_above_capacity",
    "priority_queue",
]

_NODES_AT_ONCE = 32
_PREFIXES_FOLLOWED = 8


class Finding(NamedTuple):
    kind: Kind
    nodes: tuple[str, ...]
    message: str


@dataclass(frozen=True)
class NodeView:
    settings: Settings
    interfaces: list[Interface] = field(default_factory=list)
    silent_peers: frozenset[str] = frozenset()
    """Those from which it gets no usable reports."""
    routes: Mapping[AnyAddress, Route] = field(default_factory=dict)


@dataclass(frozen=True)
class Survey:
    """Each node is in one of the two, under its name in the inventory, or else the one that its peers use."""

    nodes: Mapping[str, NodeView]
    unreachable: Mapping[str, str] = field(default_factory=dict)
    """The reason."""


def connectors(inventory: Inventory, folder: Path, timeout_seconds: float) -> dict[str, Connect]:
    """Paths in an inventory count from its `folder`."""

    def located(path: str | None) -> Path | None:
        if path is None:
            return None
        return Path.home() / path[2:] if path.startswith("~/") else folder / path

    def connect(name: str) -> Client:
        node = inventory.nodes[name]
        token_file = located(node.token_file or inventory.token_file)
        return Client(
            located(node.socket) or str(node.url),
            token=read_token(token_file) if node.url and token_file else None,
            ca_file=located(node.ca_file or inventory.ca_file),
            timeout_seconds=timeout_seconds,
        )

    return {name: partial(connect, name) for name in inventory.nodes}


def read_nodes(nodes: Mapping[str, Connect]) -> Survey:
    return _read_each({name: partial(_read, connect) for name, connect in nodes.items()})


def _read_each(readers: Mapping[str, Callable[[], NodeView]]) -> Survey:
    with ThreadPoolExecutor(_NODES_AT_ONCE) as pool:
        readings = {name: pool.submit(read) for name, read in readers.items()}
    views, unreachable = {}, {}
    for name, reading in readings.items():
        try:
            views[name] = reading.result()
        except PcnError as error:
            unreachable[name] = str(error)
    return Survey(views, unreachable)


def follow_peers(connect_first: Connect, connect_to: Callable[[str], Client]) -> Survey:
    """The first node, its peers, their peers, and so on. Only the first one's failure is raised."""
    first = _read(connect_first)
    views = {first.settings.edge.name if first.settings.edge else "this node": first}
    nodes = dict.fromkeys(views, connect_first)
    unreachable: dict[str, str] = {}
    while len(views) + len(unreachable) < MAX_NODES:
        urls = {
            name: peer.url
            for view in views.values()
            for name, peer in view.settings.peers.items()
            if peer.url and name not in views and name not in unreachable
        }
        if not urls:
            break
        nodes |= {name: partial(connect_to, url) for name, url in urls.items()}
        found = read_nodes({name: nodes[name] for name in urls})
        unreachable |= found.unreachable
        for name, view in found.nodes.items():
            if (edge := view.settings.edge) and edge.name == name:
                views[name] = view
            else:
                answerer = repr(edge.name) if edge else "a node with no [edge] table"
                unreachable[name] = f"its url, {urls[name]}, leads to {answerer}; correct the url or the name"
    return with_routes(Survey(views, unreachable), nodes)


def destinations(survey: Survey) -> Iterator[tuple[str, str, AnyAddress]]:
    """Each edge and each of its peers, with the addresses that calls between them go to."""
    own = {
        view.settings.edge.name: [address.ip for each in view.interfaces for address in each.addresses]
        for view in survey.nodes.values()
        if view.settings.edge
    }
    for name, view in survey.nodes.items():
        for peer_name, peer in view.settings.peers.items():
            if peer.tunnel_address:
                yield name, peer_name, peer.tunnel_address
            for prefix in () if peer.tunnel_address else peer.routed_prefixes[:_PREFIXES_FOLLOWED]:
                yield name, peer_name, address_in(prefix, own.get(peer_name, ()) if prefix.prefixlen else ())


def with_routes(survey: Survey, nodes: Mapping[str, Connect]) -> Survey:
    """Ask every node for its way to every destination."""
    wanted = list({str(dst) for _, _, dst in destinations(survey)})

    def ask(name: str) -> NodeView:
        routes: list[Route] = []
        with suppress(NotFoundError), nodes[name]() as client:  # An older pcnd does not tell.
            for start in range(0, len(wanted), MAX_ROUTES_AT_ONCE):
                query = {"dst": wanted[start : start + MAX_ROUTES_AT_ONCE]}
                routes += client._ask(RouteList, "GET", "/v1/routes", params=query).items
        return replace(survey.nodes[name], routes={route.dst: route for route in routes})

    asked = _read_each({name: partial(ask, name) for name in survey.nodes})
    return Survey(asked.nodes, {**survey.unreachable, **asked.unreachable})


def _read(connect: Connect) -> NodeView:
    with connect() as client:
        settings = client.config()
        interfaces = client._ask(InterfaceList, "GET", "/v1/interfaces").items
        aggregates = client.aggregates() if settings.edge else []
    return NodeView(settings, interfaces, frozenset(a.peer for a in aggregates if a.state == "unknown"))
