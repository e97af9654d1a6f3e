"""The edge-to-edge tunnel, a packet at a time."""

import pytest
from scapy.layers.inet import ICMP, IP
from scapy.layers.inet6 import ICMPv6PacketTooBig, IPv6
from scapy.layers.l2 import Dot1Q, Ether

from pcn._dataplane.edge.generation import ENTER, LEAVE
from pcn._dataplane.edge.interface import Count, PeerCounters
from tests.dataplane.edge.offline_edge import (
    AF41,
    EF,
    ETHERNET,
    FAR,
    FAR_END,
    NEAR,
    NEAR_END,
    REDIRECT,
    SECOND,
    ds,
    framed,
    inbound,
    key,
    outbound,
)

pytestmark = [pytest.mark.dataplane, pytest.mark.conformance]

OVERHEAD = {4: 20, 6: 40}

# RFC 6040, figure 4: a row for each inner ECN field, and a column for each outer one.
COLUMNS = ["00", "10", "01", "11"]
DECAPSULATION = {
    "00": ["00", "00!!!", "00!!!", "drop!!!"],
    "10": ["10", "10", "01", "11"],
    "01": ["01", "01!", "01", "11"],
    "11": ["11", "11", "11!!!", "11"],
}


def wrapped(outer, ds_byte, inner, src=FAR_END, dst=NEAR_END):
    if outer == 4:
        return IP(src=src[4], dst=dst[4], tos=ds_byte, id=0, flags="DF") / inner
    return IPv6(src=src[6], dst=dst[6], tc=ds_byte) / inner


def sent(outer, inner):
    return wrapped(outer, ds(EF, "10"), inner, NEAR_END, FAR_END)


def unfragmentable(version, size):
    return outbound(version, size=size, **({"flags": "DF"} if version == 4 else {}))


def test_the_outer_header_is_coloured_and_the_inner_one_untouched(edge, version, outer):
    node = edge(tunnel=outer)
    node.admit(version)
    for ecn in COLUMNS:
        packet = outbound(version, ds(AF41, ecn))
        assert node.enter(packet) == framed(sent(outer, packet))
    assert node.far().sent == Count(4, 800)


def test_marks_are_counted_by_inner_bytes_and_never_reach_the_inner_header(edge, version, outer):
    node = edge(tunnel=outer)
    for inner_ecn in COLUMNS:
        for mark in COLUMNS[1:]:
            packet = inbound(version, ds(EF, inner_ecn))
            assert node.leave(wrapped(outer, ds(EF, mark), packet)) == framed(packet)
    assert node.far() == PeerCounters(Count(), Count(), Count(4, 800), Count(4, 800), Count(4, 800))
    assert node.drain_excess_marked() == {"far": [key(version, FAR, NEAR)]}
    assert node.alarms() == {}


def test_an_outer_header_that_left_the_pcn_class_is_decapsulated_by_rfc_6040(edge, version, outer):
    node, dangerous, suspect = edge(tunnel=outer), 0, 0
    for inner_ecn, row in DECAPSULATION.items():
        for outer_ecn, cell in zip(COLUMNS, row, strict=True):
            after = None if "drop" in cell else inbound(version, ds(AF41, cell[:2]))
            packet = wrapped(outer, ds(0, outer_ecn), inbound(version, ds(AF41, inner_ecn)))
            assert node.leave(packet) == framed(after)
            dangerous += cell.count("!") == 3
            suspect += cell.count("!") == 1
            alarms = node.alarm_counts()
            assert (alarms["tunnel_ecn_dangerous"], alarms["tunnel_ecn_suspect"]) == (dangerous, suspect)
    assert node.far() == PeerCounters()


def test_only_a_peers_tunnel_is_decapsulated(edge, outer):
    node, stranger = edge(tunnel=outer), {4: "198.19.0.9", 6: "2001:db8:f::9"}
    for packet in (wrapped(outer, 0, inbound(4), src=stranger), wrapped(outer, 0, inbound(4), dst=stranger)):
        assert node.leave(packet) == framed(packet)


def test_an_outsider_cannot_pose_as_the_tunnel(edge, outer):
    node = edge(tunnel=outer)
    assert node.enter(wrapped(outer, 0, outbound(4), NEAR_END, FAR_END)) is None
    assert node.alarms() == {"forged": 1}


def test_a_tunnel_packet_with_no_inner_header_is_dropped(edge):
    node = edge(tunnel=4)
    assert node.leave(IP(src=FAR_END[4], dst=NEAR_END[4], proto=4) / bytes(40)) is None
    assert node.alarms() == {"tunnel_malformed": 1}


def test_what_cannot_be_tunnelled_crosses_without(edge):
    node, tagged = edge(tunnel=4, tunnel_mtu=1280), ETHERNET / Dot1Q(vlan=7)
    node.admit(6)
    assert node.enter(tagged / outbound(6)) == framed(tagged / outbound(6, ds(EF, "10")))
    assert node.enter(outbound(6, size=1280)) == framed(outbound(6, ds(EF, "10"), size=1280))
    assert node.alarms() == {"tunnel_bypassed": 2}


def too_big(version, mtu):
    return ICMP(type=3, code=4, nexthopmtu=mtu) if version == 4 else ICMPv6PacketTooBig(mtu=mtu)


def test_the_sender_of_a_packet_one_byte_too_big_is_told(edge, version, outer):
    node, room = edge(tunnel=outer, tunnel_mtu=1400), 1400 - OVERHEAD[outer]
    node.admit(version)
    assert len(node.enter(unfragmentable(version, room))) == 14 + 1400

    packet = unfragmentable(version, room + 1)
    answer = node.run(ENTER, framed(packet))
    quote, ports_end = answer.frame[-256:], OVERHEAD[version] + 6
    expected = wrapped(version, 0, too_big(version, room) / quote, FAR, NEAR)
    assert answer.verdict == REDIRECT
    assert answer.frame == framed(Ether(src=ETHERNET.dst, dst=ETHERNET.src) / expected)
    assert quote[:ports_end] == bytes(packet)[:ports_end]
    assert node.far()[:2] == (Count(1, room), Count(1, room + 1))


def test_a_narrow_link_on_the_path_is_remembered_for_ten_minutes(edge, outer):
    node, packet = edge(tunnel=outer), unfragmentable(4, 1400)
    node.admit(4)
    for mtu in (1300, 1500):  # ICMP may only lower it
        error = wrapped(outer, 0, too_big(outer, mtu) / bytes(sent(outer, packet))[:100], src=FAR)
        assert node.run(LEAVE, framed(error)).frame == framed(error)
    assert Ether(node.run(ENTER, framed(packet)).frame)[ICMP].nexthopmtu == 1300 - OVERHEAD[outer]
    node.clock.now_ns += 600 * SECOND
    assert node.enter(packet) == framed(sent(outer, packet))


@pytest.mark.parametrize("mtu", [0, 68, 575])
def test_word_of_a_link_narrower_than_any_is_discarded(edge, outer, mtu):
    node, packet = edge(tunnel=outer), unfragmentable(6, 1400)
    node.admit(6)
    claimed = too_big(outer, mtu if outer == 4 else mtu + 704)
    node.run(LEAVE, framed(wrapped(outer, 0, claimed / bytes(sent(outer, packet))[:100], src=FAR)))
    assert node.enter(packet) == framed(sent(outer, packet))
