"""A scenario's nodes and links in a lab, with a pcnd wherever there is something to mark or decide."""

from typing import Any

from pcn._client.client import Client
from pcn._rules.queue import ETHERNET_HEADER_BYTES, shaped_rate
from pcn.lab import Interface, Lab, Link, wait_until
from pcn.lab._scenario.model import Scenario
from pcn.lab._scenario.paths import Hop, next_hops
from pcn.lab._scenario.tables import LinkTable, seconds

PEER_PORT = 5670
# Above pcnd's port, and below those that the kernel hands out. A call's source port chooses its path.
PORTS_BY_LANE = (range(10_000, 21_000), range(21_000, 32_000))
_TABLES_BY_LANE = (254, 100)


class Network:
    """Ready for calls on return. Behind each boundary node is one host, in `phones`."""

    def __init__(self, lab: Lab, scenario: Scenario) -> None:
        self.scenario = scenario
        self._nodes = {name: lab.host(name, forwarding=True) for name in scenario.nodes}
        self._lans = {name: self._add_lan(lab, name, number) for number, name in enumerate(scenario.peers)}
        self.phones = {name: lan.b for name, lan in self._lans.items()}
        self.metered = [
            h for h in scenario.watched_hops() if scenario.pcn and scenario.links[h.link].admissible
        ]
        # Started first, since they take longer to load than the links take to build.
        self.daemons = {
            name: host.start_pcnd(*self._listening(lab, name), wait=False)
            for name, host in self._nodes.items()
            if (scenario.pcn and name in self._lans) or any(hop.source == name for hop in self.metered)
        }
        self._links = {name: self._add_link(lab, name, number) for number, name in enumerate(scenario.links)}
        self._failed: set[str] = set()
        self._routes = {(name, lane): dict[str, Hop]() for name in self._lans for lane in scenario.lanes}
        if scenario.multipath:
            self._split_by_port()
        self._route()
        for daemon in self.daemons.values():
            daemon.wait_ready()
        self.configure(scenario)

    def client(self, node: str) -> Client:
        return self.daemons[node].client

    def configure(self, scenario: Scenario) -> None:
        """Set every daemon, for a scenario with the same layout, and wait until the peers hear each other."""
        self.scenario = scenario
        for name in self.daemons:
            self.client(name).put_config(self._settings(name))
        for name in self.daemons.keys() & self._lans.keys():
            self._wait_for_peers(name)

    def fail(self, link: str) -> None:
        """As with fast reroute, calls take their new paths at once. No outage softens the jump in load."""
        self._failed.add(link)
        self._route()
        self._links[link].down()

    def restore(self, link: str) -> None:
        self._failed.remove(link)
        self._links[link].up()
        self._route()

    def _add_lan(self, lab: Lab, name: str, number: int) -> Link:
        phones = lab.host(f"{name} phones")
        lan = lab.connect(
            self._nodes[name], phones, names=("outside", "eth0"), subnets=[f"198.19.{number}.0/24"]
        )
        phones.route("default", via=lan.a)
        return lan

    def _add_link(self, lab: Lab, name: str, number: int) -> Link:
        table = self.scenario.links[name]
        a, b = (self._nodes[node] for node in table.between)
        subnets, delay_seconds = [f"198.18.{number}.0/24"], seconds(table.delay)
        link = lab.connect(a, b, names=(f"link{number}",) * 2, subnets=subnets, delay_seconds=delay_seconds)
        for end in (link.a, link.b):
            hop = Hop(name, end.host.name, end.peer.host.name)
            if table.capacity and not self._has_priority_queue(hop):
                end.set_capacity(self._frames_bps(table), table.queue_seconds)
        return link

    def _has_priority_queue(self, hop: Hop) -> bool:
        table = self.scenario.links[hop.link]
        return hop in self.metered and bool(table.capacity) and table.queue is None

    def _frames_bps(self, table: LinkTable) -> int:
        """The scenario's rates count from the IP header on, and a queue counts whole frames."""
        packet_bytes = min(calls.packet for calls in self.scenario.calls.values())
        return (table.capacity or 0) * (packet_bytes + ETHERNET_HEADER_BYTES) // packet_bytes

    def _split_by_port(self) -> None:
        """In place of a hash, so that each call's path is known."""
        ports = f"{PORTS_BY_LANE[1][0]}-{PORTS_BY_LANE[1][-1]}"
        for node in self._nodes.values():
            node.run("ip", "rule", "add", "ipproto", "udp", "sport", ports, "table", _TABLES_BY_LANE[1])

    def _listening(self, lab: Lab, name: str) -> list[str]:
        if name not in self._lans:
            return []
        return ["--listen", self._address(name), "--peer-token-file", str(lab.directory / "peer.token")]

    def _address(self, name: str) -> str:
        """On the outside, where no failure of a link takes it away."""
        return f"{self._lans[name].a.ipv4}:{PEER_PORT}"

    def _prefix(self, name: str) -> str:
        return str(self._lans[name].a.addresses[0].network)

    def _interface(self, hop: Hop) -> Interface:
        link = self._links[hop.link]
        return link.a if link.a.host.name == hop.source else link.b

    def _route(self) -> None:
        """Nearest node first, so that no packet loops while the routes change."""
        for (target, lane), before in self._routes.items():
            self._routes[target, lane] = next_hops(self.scenario.links, self._failed, target, lane)
            for node, hop in self._routes[target, lane].items():
                if hop != before.get(node):
                    way_out = self._interface(hop)
                    entry = {"dst": self._prefix(target), "gateway": way_out.peer.ipv4}
                    source = {"prefsrc": self._lans[node].a.ipv4} if node in self._lans else {}
                    with way_out.host.netlink() as route:
                        route.route("replace", table=_TABLES_BY_LANE[lane], **entry, **source)

    def _link_settings(self, hop: Hop) -> dict[str, Any]:
        table = self.scenario.links[hop.link]
        settings = self.scenario.meters(table) | {"interface": self._interface(hop).name}
        if self._has_priority_queue(hop):  # It shapes to a little under the line that it is told of.
            frames_bps = self._frames_bps(table)
            settings["queue"] = {"capacity": frames_bps**2 // shaped_rate(frames_bps)}
        return settings

    def _settings(self, name: str) -> dict[str, Any]:
        scenario = self.scenario
        links = {hop.link: self._link_settings(hop) for hop in self.metered if hop.source == name}
        settings = {"domain": scenario.domain.to_dict(), "links": links}
        if name in self._lans:
            inside = [interface for interface in self._nodes[name].interfaces if interface != "outside"]
            place = {"name": name, "inside": inside, "prefixes": self._prefix(name)}
            settings["edge"] = {"syslog": "off"} | scenario.edge | place
            settings["peers"] = {
                peer: {"url": f"http://{self._address(peer)}", "prefixes": self._prefix(peer)}
                for peer in scenario.peers[name]
            }
        return settings

    def _wait_for_peers(self, name: str) -> None:
        wait_until(
            lambda: all(aggregate.state != "unknown" for aggregate in self.client(name).aggregates()),
            f"reports to reach {name}",
        )
