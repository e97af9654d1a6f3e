"""Fragments and extension headers: ports are the real ones, or none."""

import pytest
from scapy.layers.inet import IP, UDP, fragment
from scapy.layers.inet6 import IPv6, IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop, fragment6
from scapy.layers.l2 import Ether
from scapy.packet import Raw

from pcn._dataplane.edge.interface import Count, EgressFlow
from tests.dataplane.edge.offline_edge import EF, FAR, NEAR, SECOND, M, ds, framed, ip, key

pytestmark = [pytest.mark.dataplane, pytest.mark.conformance]

ADMITTED_PORTS = bytes(UDP(sport=5000, dport=6000))[:4]


def fragments(version, size, number, port=6000, ds_byte=0, src=NEAR, dst=FAR):
    """Every later fragment begins with what would be the admitted flow's ports."""
    body = UDP(sport=5000, dport=port) / (ADMITTED_PORTS * size)[:size]
    header = ip(version, src[version], dst[version], ds_byte)
    if version == 4:
        header.id = number
        return fragment(header / body, 1480)
    return fragment6(header / IPv6ExtHdrFragment(id=number) / body, 1500)


def ds_of(frame):
    packet = Ether(frame)
    return packet[IP].tos if IP in packet else packet[IPv6].tc


@pytest.mark.parametrize("order", [1, -1], ids=["in-order", "reversed"])
def test_every_fragment_of_an_admitted_flow_is_coloured_and_counted(edge, version, order):
    node = edge()
    node.admit(version)
    pieces = [piece for size in range(1470, 1491) for piece in fragments(version, size, size)[::order]]
    assert {ds_of(node.enter(piece)) for piece in pieces} == {ds(EF, "10")}
    assert node.far().sent == Count(len(pieces), sum(map(len, pieces)))


def test_payload_is_never_read_as_ports(edge, version):
    node = edge()
    node.admit(version)
    assert [ds_of(node.enter(piece)) for piece in fragments(version, 3000, 1, port=6001)] == [0, 0, 0]


def test_early_fragments_are_pcn_only_while_the_hosts_have_an_admitted_flow(edge, version):
    node, late = edge(), fragments(version, 2000, 1, ds_byte=ds(EF, "00"))[1]
    node.admit(version)
    node.admit(version, port=6001)
    node.terminate(key(version))
    assert ds_of(node.enter(late)) == ds(EF, "10")
    node.set_flow(key(version, port=6001), None)
    assert ds_of(node.enter(late)) == 0
    node.set_flow(key(version), None)
    assert ds_of(node.enter(late)) == ds(EF, "00")


def test_sending_the_first_fragment_last_does_not_get_round_the_policer(edge, version):
    node = edge()
    node.admit(version, rate_bps=8000)
    node.admit(version, port=6001)
    first, *later = fragments(version, 4000, 1)
    assert None not in [node.enter(piece) for piece in [*later, first]]
    assert node.enter(fragments(version, 2000, 2)[0]) is None


def test_a_fragment_id_is_forgotten_before_it_comes_round_again(edge, version):
    node = edge()
    node.admit(version)
    node.enter(fragments(version, 2000, 1, port=6001)[0])
    node.clock.now_ns += 3 * SECOND
    assert ds_of(node.enter(fragments(version, 2000, 1)[1])) == ds(EF, "10")


@pytest.mark.parametrize("order", [1, -1], ids=["in-order", "reversed"])
def test_fragments_leave_with_one_ecn_or_the_receiver_would_discard_them(edge, version, order):
    node = edge("3-in-2-full")
    node.set_egress_flow(key(version, FAR, NEAR), EgressFlow(ecn=True))
    pieces = fragments(version, 3000, 1, ds_byte=ds(M, "10"), src=FAR, dst=NEAR)[::order]
    assert {ds_of(node.leave(piece)) for piece in pieces} == {ds(EF, "10")}


def authenticated(next_header):
    """AH counts its length in words of 4 bytes, less two."""
    return Raw(bytes([next_header, 4]) + bytes(22))


CHAINS = {
    "hop-by-hop": (0, IPv6ExtHdrHopByHop(nh=17), True),
    "ah": (51, authenticated(17), True),
    "options-then-ah": (60, IPv6ExtHdrDestOpt(nh=51) / authenticated(17), True),
    "ah-then-options": (51, authenticated(60) / IPv6ExtHdrDestOpt(nh=17), True),
    "atomic-fragment": (44, IPv6ExtHdrFragment(nh=17), True),
    "eight": (60, Raw(bytes(IPv6ExtHdrDestOpt(nh=60)) * 7) / IPv6ExtHdrDestOpt(nh=17), True),
    "nine": (60, Raw(bytes(IPv6ExtHdrDestOpt(nh=60)) * 8) / IPv6ExtHdrDestOpt(nh=17), False),
    "longer-than-the-packet": (60, Raw(bytes([17, 200]) + bytes(6)), False),
}


@pytest.mark.parametrize("name", CHAINS)
def test_extension_headers_are_walked_or_the_packet_is_unadmitted(edge, name):
    node, (first, chain, matches) = edge(), CHAINS[name]
    node.admit(6)
    before, after = (
        ip(6, NEAR[6], FAR[6], ds_byte, nh=first) / (bytes(chain) + ADMITTED_PORTS + bytes(20))
        for ds_byte in (ds(EF, "01"), ds(EF, "10") if matches else ds(0, "01"))
    )
    assert node.enter(before) == framed(after)


def test_link_padding_is_not_read_as_ports(edge):
    node = edge()
    node.admit(4)
    frame = framed(ip(4, NEAR[4], FAR[4], proto=17)) + ADMITTED_PORTS + bytes(22)
    assert node.run("pcn_edge_enter", frame).frame == frame
