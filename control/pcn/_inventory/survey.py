"""Reads a domain's nodes: those of an inventory, or those that can be found from one of them."""

from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from pcn._client.client import Client
from pcn._credentials import read_token
from pcn._errors import PcnError
from pcn._inventory.inventory import MAX_NODES, Inventory
from pcn._rules.interfaces import Interface, InterfaceList
from pcn._rules.settings import Settings

Connect = Callable[[], Client]

_NODES_AT_ONCE = 32


@dataclass(frozen=True)
class NodeView:
    settings: Settings
    interfaces: list[Interface] = field(default_factory=list)
    silent_peers: frozenset[str] = frozenset()
    """Those from which it gets no usable reports."""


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
    with ThreadPoolExecutor(_NODES_AT_ONCE) as pool:
        readings = {name: pool.submit(_read, connect) for name, connect in nodes.items()}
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
    unreachable: dict[str, str] = {}
    while len(views) + len(unreachable) < MAX_NODES:
        urls = {
            name: peer.url
            for view in views.values()
            for name, peer in view.settings.peers.items()
            if name not in views and name not in unreachable
        }
        if not urls:
            break
        found = read_nodes({name: partial(connect_to, url) for name, url in urls.items()})
        unreachable |= found.unreachable
        for name, view in found.nodes.items():
            if (edge := view.settings.edge) and edge.name == name:
                views[name] = view
            else:
                answerer = repr(edge.name) if edge else "a node with no [edge] table"
                unreachable[name] = f"its url, {urls[name]}, leads to {answerer}; correct the url or the name"
    return Survey(views, unreachable)


def _read(connect: Connect) -> NodeView:
    with connect() as client:
        settings = client.config()
        interfaces = client._ask(InterfaceList, "GET", "/v1/interfaces").items
        aggregates = client.aggregates() if settings.edge else []
    return NodeView(settings, interfaces, frozenset(a.peer for a in aggregates if a.state == "unknown"))
