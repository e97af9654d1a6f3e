"""The short cuts of the boundary programs change no outcome."""

from ipaddress import ip_address

import pytest
from scapy.layers.inet import IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt

from pcn._dataplane.edge.interface import Count, EgressFlow
from tests.dataplane.edge.offline_edge import AF41, EF, FAR, NEAR, ds, framed, inbound, key, outbound, udp

pytestmark = pytest.mark.kernel


def strays(node):
    return list(node.loaded.maps["edge_strays"])


def test_other_traffic_leaves_at_once_but_a_flow_in_another_dscp_is_found(edge, version):
    node, packet = edge(), outbound(version, ds(AF41, "00"))
    assert (node.enter(packet), strays(node)) == (framed(packet), [])

    node.admit(version)
    node.admit(version, port=6001)
    node.set_flow(key(version, port=6001), None)
    assert node.enter(packet) == framed(outbound(version, ds(EF, "10")))

    node.set_flow(key(version), None)
    assert (node.enter(packet), strays(node)) == (framed(packet), [])


def test_a_flow_to_restore_is_found_at_an_egress_that_had_none(edge, version):
    node, packet = edge(), inbound(version, ds(EF, "10"))
    assert node.leave(packet) == framed(inbound(version, ds(EF, "00")))
    node.set_egress_flow(key(version, FAR, NEAR), EgressFlow(dscp=AF41))
    assert node.leave(packet) == framed(inbound(version, ds(AF41, "00")))


def test_a_packet_with_options_meets_the_same_flow_as_a_plain_one(edge, version):
    node = edge()
    node.admit(version)
    plain = outbound(version)
    if version == 4:
        longer = outbound(4, options=[IPOption_NOP()] * 4)
    else:
        longer = plain.copy()
        longer.remove_payload()
        longer /= IPv6ExtHdrDestOpt() / plain.payload
    for packet in (plain, longer):
        node.enter(packet)
    assert node.traffic(key(version))[:2] == (2, len(plain) + len(longer))


def test_addresses_that_share_a_slot_keep_their_own_owners(edge):
    node, far = edge(), ip_address(FAR[6])
    stranger = ip_address(int(far) ^ (1 << 64 | 1))  # Its words fold to the same hash.
    for source in (far, stranger) * 2:
        node.leave(udp(6, {6: str(source)}, NEAR, ds(EF, "10")))
    assert (node.far().not_marked, node.alarms()) == (Count(2, 400), {"unknown_ingress": 2})
