"""A PSDM probe takes the way of its flow, however the ingress or the core chooses between two."""

import socket
from dataclasses import replace

import pytest

from pcn.lab import wait_until
from tests.dataplane.edge.live_domain import ip_packets, key_of
from tests.dataplane.edge.stacked import run
from tests.node.edge.chain import prefixes

pytestmark = pytest.mark.dataplane

CALLS = 24
"""That all take one way by chance is as likely as 1 in 8 million."""

IPV6_AUTOFLOWLABEL = 70
BY_PORTS = [f"sysctl -w net.ipv{version}.fib_multipath_hash_policy=1" for version in (4, 6)]
FIREWALL = "nft 'table inet t { chain c { type filter hook %s priority 0; %s; }; }'"
BY_MARK = FIREWALL % ("prerouting", "udp sport & 1 == 1 mark set 7")
DROP_PROBES = FIREWALL % ("forward", "udp length 36 drop")


class TwoWays:
    """A second link beside one of the domain's."""

    def __init__(self, domain, version, at_core=False):
        self.domain, self.version = domain, version
        self.first = domain.east_wan.b if at_core else domain.west_wan.a
        self.host = self.first.host
        self.second = domain.lab.connect(self.host, self.first.peer.host, names=("second", "second")).a
        domain.configure("psdm")
        router = domain.egress if at_core else domain.ingress
        router.configure(replace(router.settings, inside=("inside", "second")))
        self.far = next(network for network in prefixes(domain.east_lan) if network.version == version)

    def via(self, end):
        return f"via {end.peer.address(self.version)} dev {end.name}"

    def share(self, *commands):
        both = f"nexthop {self.via(self.first)} nexthop {self.via(self.second)}"
        run(self.host, f"ip route delete {self.far}", f"ip route add {self.far} {both}", *commands)

    def rule(self, selector, *commands):
        table = f"ip route add {self.far} {self.via(self.second)} table 7"
        run(self.host, table, f"ip -{self.version} rule add {selector} table 7", *commands)

    def taken(self, source=None):
        """For each of many calls, whether its probe took the second link, and whether its packet did."""
        domain, tap, found = self.domain, self.second.peer.tap(), set()
        for probe_id in range(CALLS):
            call, before = domain.call(self.version, source), len(tap.frames())
            with domain.west.enter():
                domain.ingress.plane.send_probe(key_of(call), "east", probe_id)
            wait_until(domain.egress.plane.drain_probes, "the probe")
            probed = len(tap.frames())
            # A connected socket's packets carry a random hash, as from a NIC, and an IPv6 label made of it.
            call.sender.connect((call.dst, call.dst_port))
            domain.admit(call).cross()
            found.add((probed > before, len(tap.frames()) > probed))
        assert domain.ingress.alarms() == {}
        return found


EITHER_WAY, SECOND_WAY = {(False, False), (True, True)}, {(True, True)}


def test_paths_that_the_ingress_chooses_by_ports(live, version):
    ways = TwoWays(live(), version)
    ways.share(*BY_PORTS)
    assert ways.taken() == EITHER_WAY
    run(ways.host, DROP_PROBES)
    assert ways.taken() == EITHER_WAY


def test_a_flow_of_the_node_itself(live, version):
    ways = TwoWays(live(), version)
    ways.rule("ipproto udp sport 1-46000")
    assert ways.taken(ways.domain.west_lan.a) == EITHER_WAY


def test_a_path_that_a_rule_chooses_by_interface(live, version):
    ways = TwoWays(live(), version)
    ways.rule("iif outside", f"ip route delete {ways.far}")
    assert ways.taken() == SECOND_WAY


def test_paths_that_a_rule_chooses_by_the_firewalls_mark(live, version):
    ways = TwoWays(live(), version)
    ways.rule("fwmark 7", BY_MARK)
    assert ways.taken() == EITHER_WAY


@pytest.mark.parametrize("place", ["ingress", "core", "core, for the node's own flow"])
def test_paths_chosen_by_the_flow_label(live, place):
    ways = TwoWays(live(), 6, at_core=place != "ingress")
    ways.share()
    assert len(found := ways.taken(ways.domain.west_lan.a if "own" in place else None)) == 1
    assert found < EITHER_WAY


def test_only_admitted_flows_lose_their_label_and_only_under_psdm(live):
    domain = live()
    call, tap = domain.call(6), domain.east_lan.b.tap()
    call.sender.setsockopt(socket.IPPROTO_IPV6, IPV6_AUTOFLOWLABEL, 1)
    domain.configure("psdm")
    call.cross()
    domain.admit(call).cross()
    domain.configure()
    call.cross()
    assert [packet.fl != 0 for packet in ip_packets(tap)] == [True, False, True]
    assert len(domain.ingress.attachments.points("edge")) == 2
