"""A site with two edges, east and east2, which share its prefix."""

import pytest

from pcn import SettingsError, parse_settings
from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import EF, ds
from tests.node.edge.chain import prefixes
from tests.node.edge.daemons import CALL_BPS, Edges, pcn, wait_for_alarm, wait_for_state

pytestmark = pytest.mark.kernel

TWINS = ("east", "east2")


class TwinSite(Edges):
    def __init__(self, lab):
        super().__init__(lab)
        self.east2 = lab.host("east2", forwarding=True)
        self.second_lan = lab.connect(self.east2, self.callee, names=("outside", "eth1"))
        self._links["east2"] = (self.east_lan, lab.connect(self.east2, self.core, names=("inside", "east2")))
        lab.route()
        self.east2.run("ip", "route", "replace", self.east_lan.b.ipv4, "via", self.second_lan.b.ipv4)
        self.daemons, self.senders = {name: self.start(name) for name in self._links}, []

    def begin(self, tunnel, links=None):
        while self.senders:
            self.senders.pop().stop()

        def addresses(name):
            behind = {"prefixes": list(map(str, prefixes(self._links[name][0])))}
            return behind | ({"tunnel_address": self.address(name)} if tunnel else {})

        for name, daemon in self.daemons.items():
            peers = {
                far: {"url": self.url(far)} | addresses(far)
                for far in (TWINS if name == "west" else ["west"])
            }
            edge = {"name": name, "inside": "inside", "peer_timeout": "1s", "syslog": "off"} | addresses(name)
            daemon.wait_ready()
            daemon.client.put_config({})
            daemon.client.put_config({"edge": edge, "peers": peers})
        for name in TWINS:
            wait_for_state(self.daemons["west"], name, "admit")
            wait_for_state(self.daemons[name], "west", "admit")

    def calls(self, ingress, ports):
        """From the site of that edge to the other."""
        near, far = (self.west_lan.b, self.east_lan.b)[:: 1 if ingress == "west" else -1]
        for port in ports:
            request = {"src_port": port, "dst_port": 5004, "rate": 1.1 * CALL_BPS}
            self.daemons[ingress].client.add_flow(near.ipv4, far.ipv4, **request)
            load = {"ds": ds(EF, "00"), "rate_bps": CALL_BPS, "seconds": 100, "jitter": 0.5}
            self.senders.append(
                near.host.send_udp(far.ipv4, 5004, source_port=port, source_address=near.ipv4, **load)
            )

    def admitted(self, name):
        return list(self.daemons[name].client.flows("admitted"))


@pytest.fixture(scope="module")
def site():
    with Lab() as lab:
        yield TwinSite(lab)


def test_flows_fail_over_to_the_twin_that_lives(site):
    site.begin(tunnel=True)
    site.calls("west", range(7000, 7004))
    assert sorted(flow.peer for flow in site.admitted("west")) == ["east", "east", "east2", "east2"]

    site.daemons["east"].client.put_config({})

    wait_until(lambda: [flow.peer for flow in site.admitted("west")] == ["east2"] * 4, "the failover")
    west = site.daemons["west"].client
    wait_until(lambda: west.aggregate("east2").rates.arrived > 3.5 * CALL_BPS, "their packets at the twin")
    assert west.add_flow(**site.request()).peer == "east2"


def test_without_the_tunnel_the_edge_that_carries_the_calls_decides_and_both_at_once_raise_an_alarm(site):
    site.begin(tunnel=False)
    gateways = {"east": site.east_lan.a.ipv4, "east2": site.second_lan.a.ipv4}
    for table, name in enumerate(TWINS, 1):
        site.callee.run("ip", "route", "add", "default", "via", gateways[name], "table", str(table))
        site.callee.run(
            "ip", "rule", "add", "ipproto", "udp", "sport", f"{table}0000-{table}0099", "table", str(table)
        )

    for table, name in enumerate(TWINS, 1):
        client = site.daemons[name].client
        site.calls(name, range(table * 10_000, table * 10_000 + 4))
        client.put_link("inside", {"threshold": "100kbit", "excess": "200kbit"})
        wait_until(lambda name=name: len(site.admitted(name)) <= 2, f"{name} to end calls")
        assert site.admitted(name)
        assert not {alarm.kind for alarm in client.alarms()} & {"path_loss", "tunnel_needed"}
        site.begin(tunnel=False)

    site.calls("east", [10_000, 10_001])
    site.calls("east2", [20_000, 20_001])
    assert "also enter the domain at east2" in wait_for_alarm(site.daemons["east"], "tunnel_needed")
    checked = pcn(site.west, "domain", "check", "--socket", site.daemons["west"].socket_path, check=False)
    assert "east and east2 share a prefix" in " ".join(checked.stdout.split())


def test_twins_must_be_reached_alike():
    edge = {"name": "west", "inside": "wan", "prefixes": "198.18.1.0/24", "tunnel_address": "198.19.0.1"}
    peers = {name: {"url": "198.19.0.2", "prefixes": "198.18.2.0/24"} for name in TWINS}
    peers["east"]["tunnel_address"] = "198.19.0.2"
    with pytest.raises(SettingsError, match="give both a tunnel_address, or neither"):
        parse_settings({"edge": edge, "peers": peers})
