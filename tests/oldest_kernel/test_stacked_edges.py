"""A boundary node under the kinds of device that many container and cloud kernels lack."""

from ipaddress import ip_address

import pytest

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import ProbeArrival
from pcn.lab import wait_until
from tests.dataplane.edge.conftest import live
from tests.dataplane.edge.stacked import (
    assert_calls_cross_the_core_in_their_class,
    make_the_core_an_edge,
    neighbour_commands,
    route,
    run,
    stack_the_core,
)

__all__ = ["live"]
pytestmark = pytest.mark.dataplane


@pytest.mark.parametrize(
    ("kind", "in_vrf", "inside"),
    [(None, True, ("blue",)), ("bond", False, ("west", "east")), ("vlan", True, ("west", "east", "on-east"))],
    ids=["vrf", "bond", "vlan-in-vrf"],
)
def test_transit_calls_keep_their_class(live, kind, in_vrf, inside):
    domain = live()
    stack_the_core(domain, kind, in_vrf)
    domain.configure()
    make_the_core_an_edge(domain, inside)
    assert_calls_cross_the_core_in_their_class(domain)


def test_probes_find_their_way_in_a_vrf(live):
    domain = live()
    run(domain.west, "ip link add blue up type vrf table 7")
    for end in (domain.west_lan.a, domain.west_wan.a):
        run(domain.west, f"ip link set {end.name} master blue", *neighbour_commands(end, end.name))
    route(domain.west_wan.a, domain.east_lan, "vrf blue")
    domain.configure("psdm")
    for version in (4, 6):
        for source in (domain.west_lan.b, domain.west_lan.a):
            ends = (ip_address(end.address(version)) for end in (source, domain.east_lan.b))
            with domain.west.enter():
                domain.ingress.plane.send_probe(FlowKey(*ends, 17, 4000, 5004), "east", 1)
            assert wait_until(domain.egress.plane.drain_probes, "the probe") == [
                ProbeArrival("west", 1, False)
            ]
