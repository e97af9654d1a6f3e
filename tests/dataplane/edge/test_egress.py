"""Whole packets in and out of the egress, against RFC 6660 section 5.3 and the other encodings' rules."""

import pytest
from scapy.layers.inet import IP
from scapy.layers.inet6 import IPv6

from pcn._dataplane.edge.interface import Count, EgressFlow, PeerCounters, ProbeArrival
from pcn._dataplane.edge.probes import probe_packet
from tests.dataplane.edge.offline_edge import AF41, EF, FAR, NEAR, M, ds, framed, inbound, key, outbound, udp

pytestmark = [pytest.mark.dataplane, pytest.mark.conformance]

NM, THM, ETM = "not_marked", "threshold_marked", "excess_marked"
TWO_DSCPS = {(EF, "10"): NM, (EF, "11"): THM, (M, "11"): ETM}
SPARE = [(EF, "01"), (M, "10"), (M, "01")]

# What each codepoint counts as. A "!" raises the alarm.
SCHEMES = {
    ("3-in-1", "dual"): {(EF, "10"): NM, (EF, "01"): THM, (EF, "11"): ETM},
    ("3-in-1", "excess"): {(EF, "10"): NM, (EF, "01"): ETM + "!", (EF, "11"): ETM},
    ("3-in-1", "threshold"): {(EF, "10"): NM, (EF, "01"): THM, (EF, "11"): THM + "!"},
    ("baseline", "excess"): {(EF, "10"): NM, (EF, "01"): NM + "!", (EF, "11"): ETM},
    ("baseline", "threshold"): {(EF, "10"): NM, (EF, "01"): NM + "!", (EF, "11"): THM},
    ("3-in-2", "dual"): TWO_DSCPS | dict.fromkeys(SPARE, NM + "!"),
    ("3-in-2-full", "dual"): TWO_DSCPS | dict.fromkeys(SPARE, NM),
    ("psdm", "dual"): {(EF, "10"): NM, (EF, "01"): NM + "!", (EF, "11"): ETM},
}


@pytest.mark.parametrize("scheme", SCHEMES, ids="-".join)
def test_marks_are_counted_and_none_leaves(edge, scheme):
    node, packets, alarms = edge(*scheme), dict.fromkeys([NM, THM, ETM], 0), 0
    for version in (4, 6):
        for codepoint, counted in SCHEMES[scheme].items():
            assert node.leave(inbound(version, ds(*codepoint))) == framed(inbound(version, ds(EF, "00")))
            packets[counted.rstrip("!")] += 1
            alarms += counted.endswith("!")
            assert node.far() == PeerCounters(**{mark: Count(n, 200 * n) for mark, n in packets.items()})
            assert node.alarm_counts()["unexpected_codepoint"] == alarms


def test_other_traffic_keeps_its_ecn(edge, version):
    node = edge(exit_dscp=0)
    for codepoint in [(EF, "00"), (AF41, "11"), (0, "01")]:
        assert node.leave(inbound(version, ds(*codepoint))) == framed(inbound(version, ds(*codepoint)))
    assert node.far() == PeerCounters()


def test_a_stranger_is_counted_for_no_peer_and_still_loses_its_mark(edge, version):
    node, stranger = edge(), {4: "198.18.9.9", 6: "2001:db8:9::9"}
    assert node.leave(udp(version, stranger, NEAR, ds(EF, "11"))) == framed(
        udp(version, stranger, NEAR, ds(EF, "00"))
    )
    assert (node.far(), node.alarms()) == (PeerCounters(), {"unknown_ingress": 1})


def test_the_dscp_is_reset_or_restored(edge, version):
    node = edge(exit_dscp=8)
    node.set_egress_flow(key(version, FAR, NEAR), EgressFlow(dscp=AF41))
    assert node.leave(inbound(version, ds(EF, "11"))) == framed(inbound(version, ds(AF41, "00")))
    node.set_egress_flow(key(version, FAR, NEAR), None)
    assert node.leave(inbound(version, ds(EF, "11"))) == framed(inbound(version, ds(8, "00")))


def test_the_full_encoding_restores_an_agreed_flows_ecn(edge, version):
    node = edge("3-in-2-full")
    node.set_egress_flow(key(version, FAR, NEAR), EgressFlow(ecn=True))
    table = {(EF, "10"): "00", (M, "10"): "10", (M, "01"): "01", (EF, "01"): "11"}
    for codepoint, ecn in (table | {(EF, "11"): "11", (M, "11"): "11"}).items():
        assert node.leave(inbound(version, ds(*codepoint))) == framed(inbound(version, ds(EF, ecn)))
        other = {"version": version, "port": 6001}
        assert node.leave(inbound(ds_byte=ds(*codepoint), **other)) == framed(
            inbound(ds_byte=EF << 2, **other)
        )


def test_excess_marked_flows_are_listed_once(edge, version):
    node = edge()
    for port, ecn in [(1, "10"), (2, "01"), (3, "11"), (3, "11")]:
        node.leave(inbound(version, ds(EF, ecn), port=port))
    assert node.drain_excess_marked() == {"far": [key(version, FAR, NEAR, port=3)]}
    assert node.drain_excess_marked() == {}


def probe(flow, probe_id, ecn):
    packet = (IP if flow.src.version == 4 else IPv6)(probe_packet(flow, EF, probe_id))
    setattr(packet, "tos" if flow.src.version == 4 else "tc", ds(EF, ecn))
    return packet


@pytest.mark.parametrize("protocol", [6, 17, 50])
def test_probes_are_recorded_and_neither_counted_nor_delivered(edge, version, protocol):
    node, flow = edge("psdm"), key(version, FAR, NEAR, protocol=protocol)
    assert node.leave(probe(flow, 2**64 - 1, "01")) is None
    assert node.leave(probe(flow, 7, "11")) is None
    assert set(node.drain_probes()) == {ProbeArrival("far", 2**64 - 1, False), ProbeArrival("far", 7, True)}
    assert (node.far(), node.alarms(), node.drain_excess_marked()) == (PeerCounters(), {}, {})
    assert node.drain_probes() == []


@pytest.mark.parametrize("protocol", [6, 17])
def test_a_probe_has_the_checksum_that_a_firewall_expects(version, protocol):
    packet = probe(key(version, protocol=protocol), 7, "01")
    written = packet.payload.chksum
    del packet.payload.chksum
    assert type(packet)(bytes(packet)).payload.chksum == written


def test_a_sender_cannot_pass_its_packets_off_as_probes(edge, version):
    node = edge("psdm")
    node.admit(version)
    assert node.enter(probe(key(version), 7, "00")) is None
    assert node.alarms() == {"forged": 1}
    assert node.enter(outbound(version, size=len(probe(key(version), 7, "00")))) is not None
