"""The boundary programs under bridges, macvlans and ifbs. tests/oldest_kernel has the other kinds."""

import socket
from dataclasses import replace

import pytest

from tests.dataplane.edge.live_domain import ds_bytes
from tests.dataplane.edge.offline_edge import ds
from tests.dataplane.edge.stacked import (
    CLEARED,
    IN_CLASS,
    assert_calls_cross_the_core_in_their_class,
    make_the_core_an_edge,
    route,
    run,
    shape_on_ifb,
    stack_on,
    stack_the_core,
)
from tests.node.edge.chain import prefixes

pytestmark = pytest.mark.dataplane

ROOMY = {"rate": "100Gbit"}
IP_MTU_DISCOVER = 10


def watch(router, interface):
    """Attach a marker. Gives a function that reads how many packets it has metered."""
    counters = router.mark(interface, excess=ROOMY)
    return lambda: counters().unchanged.packets


@pytest.mark.parametrize(
    ("way", "tunnel", "clsact"), [("clsact", None, ""), ("root", 4, ""), ("root", 6, "1")]
)
def test_packets_that_return_from_an_ifb_are_policed_and_metered_once(live, monkeypatch, way, tunnel, clsact):
    monkeypatch.setenv("PCN_FORCE_CLSACT", clsact)
    domain = live()
    shape_on_ifb(domain.west, "inside", way)
    domain.configure(tunnel=tunnel)
    metered = watch(domain.ingress, "inside")
    for version in (4, 6):
        domain.admit(domain.call(version)).cross()
    assert domain.at_ingress().sent == domain.at_egress().not_marked == (2, 400)
    assert (metered(), domain.ingress.alarms()) == (2, {})


def test_a_link_on_the_ifb_itself_does_not_hide_the_first_pass(live):
    domain = live()
    shape_on_ifb(domain.west, "inside")
    domain.configure()
    metered = watch(domain.ingress, "shaper")
    domain.admit(domain.call()).cross()
    assert (metered(), domain.at_ingress().sent.packets) == (1, 1)


def test_an_ifb_above_the_inside_interface_hides_nothing(live):
    domain = live()
    stack_on(domain.west_wan.a, "bridge", "top")
    route(domain.west_wan.a, domain.east_lan)
    shape_on_ifb(domain.west, "top")
    domain.configure(tunnel=4)
    above, beneath = watch(domain.ingress, "top"), watch(domain.ingress, "inside")
    call = domain.admit(domain.call())
    call.cross(IN_CLASS)
    assert (above(), beneath(), domain.at_egress().not_marked.packets) == (1, 1, 1)

    # Each fragment comes from the ifb, and meets the ingress at a device where the whole has been.
    call.sender.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, 0)
    domain.west_lan.b.set_offloads({"tx-checksum-ip-generic": False})
    call.cross(size=1500)
    assert domain.at_egress().not_marked.packets == 3


@pytest.mark.parametrize("kind", ["bridge", "macvlan"])
def test_transit_calls_keep_their_class_under_a_stacked_device(live, kind):
    domain = live().configure()
    stack_the_core(domain, kind)
    make_the_core_an_edge(domain)
    assert_calls_cross_the_core_in_their_class(domain)


def test_a_bridge_with_ports_on_both_sides_passes_transit_calls_and_polices_the_rest(live):
    domain = live().configure()
    stack_the_core(domain, "bridge")
    guest = domain.lab.connect(domain.lab.host("guest"), domain.core, names=("eth0", "guest"), subnets=[])
    gateway, address = domain.west_wan.b, domain.west_wan.b.addresses[0].network[9]
    run(domain.core, "ip link set guest master on-west", "ip link add spare master on-east type veth")
    run(
        guest.a.host,
        f"ip address add {address}/24 dev eth0",
        f"ip neighbour add {gateway.ipv4} lladdr {gateway.mac} dev eth0",
        f"ip route add default via {gateway.ipv4}",
    )
    make_the_core_an_edge(domain)
    assert_calls_cross_the_core_in_their_class(domain)

    sink = domain.callee.receive_udp()
    guest.a.host.send_udp(domain.east_lan.b.ipv4, sink.port, ds=IN_CLASS, packets=1).wait()
    assert (list(sink.wait_for(1)), domain.interior.alarms()) == ([ds(0, "10")], {"lookalike": 1})


def test_calls_that_a_bridge_switches_between_inside_ports_keep_their_class(live):
    domain = live().configure()
    near, far = domain.west_wan, domain.east_wan
    run(
        domain.core,
        "ip link add switch up type bridge",
        *(f"ip link set {port} master switch" for port in ("west", "east")),
    )
    run(
        domain.west, *(f"ip neighbour replace {a.ip} lladdr {far.a.mac} dev inside" for a in near.b.addresses)
    )
    run(domain.core, *(f"ip route delete {network}" for network in prefixes(domain.east_lan)))
    make_the_core_an_edge(domain)
    assert_calls_cross_the_core_in_their_class(domain)


@pytest.mark.parametrize("kind", ["bridge", "macvlan"])
def test_an_interface_that_inside_names_more_than_once_polices_once(live, kind):
    domain = live()
    stack_on(domain.west_wan.a, kind, "top")
    route(domain.west_wan.a, domain.east_lan)
    run(domain.west, "ip link property add dev inside altname enx020000000000000001")
    if kind == "bridge":
        run(domain.west, "ip link add spare master top type veth")
    domain.configure()
    domain.ingress.configure(
        replace(domain.ingress.settings, inside=("top", "inside", "enx020000000000000001"))
    )
    assert domain.admit(domain.call()).cross() == CLEARED
    assert (domain.at_ingress().sent.packets, domain.ingress.faults()) == (1, {})


def test_inside_interfaces_that_cannot_work_raise_alarms_with_the_cure(live):
    domain = live().configure()
    run(
        domain.west,
        "ip link add switch up type bridge",
        "ip link add upper link inside master switch type macvlan",
        "ip link add spare master switch type veth",
        "ethtool -K outside gro on rx-gro-list on",
    )
    domain.ingress.configure(replace(domain.ingress.settings, inside=("inside", "switch")))
    found = domain.ingress.faults()
    assert found.keys() == {("sees_nothing", "switch"), ("inside_overlap", "switch"), ("gro_list", "outside")}
    assert found["sees_nothing", "switch"].endswith("name a port: upper, spare")


def test_the_edge_goes_before_a_filter_and_tells_of_one_that_jumps_it_or_removes_it(live, monkeypatch):
    monkeypatch.setenv("PCN_FORCE_CLSACT", "1")
    domain = live()
    redirect = (
        "tc filter add dev inside ingress prio {} u32 match u32 0 0 action mirred egress redirect dev shaper"
    )
    run(domain.east, "ip link add shaper up type ifb", "tc qdisc add dev inside clsact", redirect.format(10))
    domain.configure()
    arriving = domain.egress.mark("inside", hook="tc-ingress", excess=ROOMY)
    call, tap = domain.admit(domain.call()), domain.east_lan.b.tap()
    call.cross()
    assert (arriving().unchanged.packets, domain.egress.faults()) == (1, {})

    run(domain.east, redirect.format(1))
    call.cross()
    assert domain.egress.faults()["edge_hidden", "inside"].startswith(
        "u32 (tc priority 1) runs before the edge"
    )

    run(domain.east, "tc qdisc delete dev inside clsact")
    call.cross()
    assert domain.egress.faults().keys() == {("edge_removed", "inside")}

    domain.configure()
    call.cross()
    assert domain.egress.faults() == {}
    assert ds_bytes(tap) == [CLEARED, IN_CLASS, IN_CLASS, CLEARED]
