"""Real sockets across real interfaces: what the core and the callee see."""

import socket

import pytest

from pcn._dataplane.edge.interface import Count, EdgeConfig, EgressFlow, PeerCounters, ProbeArrival
from pcn.lab import wait_until
from tests.dataplane.edge.live_domain import TINY_METER, ds_bytes, ip_packets, key_of
from tests.dataplane.edge.offline_edge import AF41, EF, M, ds

pytestmark = pytest.mark.dataplane

NM, CLEARED = ds(EF, "10"), ds(EF, "00")
UDP_SEGMENT = 103


def test_only_admitted_flows_cross_as_pcn(live, version):
    domain = live().configure()
    inside = domain.west_wan.b.tap()
    admitted, stranger = domain.admit(domain.call(version)), domain.call(version)

    assert admitted.cross(ds(0, "00")) == CLEARED
    assert stranger.cross(NM) == ds(0, "10")
    assert stranger.cross(CLEARED) == CLEARED
    assert stranger.cross(ds(AF41, "11")) == ds(AF41, "11")
    domain.terminate(admitted)
    assert admitted.cross(CLEARED) == 0

    assert ds_bytes(inside) == [NM, ds(0, "10"), CLEARED, ds(AF41, "11"), 0]
    assert domain.at_ingress() == PeerCounters(sent=Count(1, 200))
    assert domain.at_egress() == PeerCounters(not_marked=Count(1, 200))
    assert domain.ingress.alarms() == {"lookalike": 1, "terminated_flow": 1}


def test_a_flow_far_over_its_rate_gets_one_burst(live):
    domain = live().configure()
    call = domain.admit(domain.call(), rate_bps=1)
    for _ in range(10):
        call.send(size=1400)
    wait_until(lambda: domain.at_ingress().dropped.packets == 7, "the policer to drop the rest")
    assert [len(call.receive()[1]) for _ in range(3)] == [1372] * 3
    assert domain.at_ingress().sent == domain.at_egress().not_marked == Count(3, 4200)


@pytest.mark.parametrize(
    "scheme",
    [("3-in-1", "dual"), ("baseline", "excess"), ("3-in-2", "dual"), ("psdm", "dual")],
    ids="-".join,
)
def test_the_egress_counts_the_marks_that_the_core_made_and_clears_them(live, scheme):
    domain = live().configure(*scheme)
    terms = {"encoding": scheme[0], "marking": scheme[1], "dscp_m": domain.ingress.settings.dscp_m or None}
    marker = domain.interior.mark("east", terms, threshold=TINY_METER, excess=TINY_METER | {"depth": 6000})
    calls = [domain.admit(domain.call(version)) for version in (4, 6)]

    assert {call.cross(size=500) for _ in range(20) for call in calls} == {CLEARED}

    made, counted = marker(), domain.at_egress()
    assert made.excess_marked.packets > 0
    assert counted.not_marked.bytes == made.unchanged.bytes
    assert counted.threshold_marked.bytes == made.threshold_marked.bytes
    assert counted.excess_marked.bytes == made.excess_marked.bytes
    assert set(domain.egress.plane.drain_excess_marked()["west"]) == set(map(key_of, calls))


def test_fragments_are_coloured_marked_apart_and_still_reassembled(live, version):
    domain = live().configure()
    domain.interior.mark("east", excess=TINY_METER)
    inside = domain.west_wan.b.tap()
    call = domain.admit(domain.call(version))

    assert {call.cross(size=size) for size in (9000, *range(1498, 1512))} == {CLEARED}

    assert set(ds_bytes(inside)) == {NM}
    on_the_wire = sum(map(len, ip_packets(inside)))
    counted = domain.at_egress()
    assert domain.at_ingress().sent.bytes == on_the_wire
    assert counted.not_marked.bytes + counted.excess_marked.bytes == on_the_wire


@pytest.mark.parametrize("tunnel", [None, 4, 6])
def test_media_may_start_and_end_on_the_boundary_nodes(live, version, tunnel):
    domain = live().configure(tunnel=tunnel)
    inside = domain.west_wan.b.tap()
    call = domain.admit(domain.call(version, domain.west_lan.a, domain.east_lan.a))
    assert call.cross(CLEARED) == CLEARED
    assert ds_bytes(inside) == [NM]
    assert domain.at_ingress().sent == domain.at_egress().not_marked == Count(1, 200)


@pytest.mark.parametrize("offloads", [True, False], ids=["whole", "segmented"])
@pytest.mark.parametrize("tunnel", [None, 4, 6])
def test_a_gso_packet_is_counted_as_its_segments_at_both_ends(live, version, tunnel, offloads):
    domain = live(offloads=offloads).configure(tunnel=tunnel)
    call = domain.admit(domain.call(version))
    call.sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, len(call.payload(1000)))
    call.sender.sendto(call.payload(1000) * 20, (call.dst, call.dst_port))
    assert [call.receive()[1] for _ in range(20)] == [call.payload(1000)] * 20
    assert domain.at_ingress().sent == domain.at_egress().not_marked == Count(20, 20_000)


def test_the_full_encoding_carries_ecn_end_to_end(live, version):
    domain = live().configure("3-in-2-full")
    inside = domain.west_wan.b.tap()
    call = domain.admit(domain.call(version), ecn=True)
    domain.egress.plane.set_egress_flow(key_of(call), EgressFlow(ecn=True, dscp=AF41))
    sent = [ds(AF41, ecn) for ecn in ("00", "11", "10", "01")]
    assert [call.cross(ds_byte) for ds_byte in sent] == sent
    assert ds_bytes(inside) == [ds(EF, "10"), ds(EF, "01"), ds(M, "10"), ds(M, "01")]


@pytest.mark.parametrize("tunnel", [None, 4, 6])
def test_a_probe_takes_the_flows_path_and_only_it_is_threshold_marked(live, version, tunnel):
    domain = live().configure("psdm", tunnel=tunnel)
    domain.interior.mark(
        "east", {"encoding": "psdm"}, threshold=TINY_METER | {"depth": 30_000, "mark_below": 29_000}
    )
    call, beyond = domain.admit(domain.call(version)), domain.east_lan.b.tap()

    def probe(probe_id):
        with domain.west.enter():
            domain.ingress.plane.send_probe(key_of(call), "east", probe_id)
        return wait_until(domain.egress.plane.drain_probes, "the probe")

    assert probe(1) == [ProbeArrival("west", 1, marked=False)]
    for _ in range(30):
        call.cross(size=1000)
    assert probe(2) == [ProbeArrival("west", 2, marked=True)]
    assert domain.at_egress() == PeerCounters(not_marked=Count(30, 30_000))
    assert len(beyond.frames()) == 30


def test_a_boundary_node_that_is_a_hop_between_two_others_keeps_the_marks(live, version):
    domain = live().configure()
    domain.interior.configure(EdgeConfig("3-in-1", "dual", (EF,), inside=("west", "east")))
    marker = domain.ingress.mark("inside", excess=TINY_METER)
    call = domain.admit(domain.call(version))
    assert {call.cross(size=1000) for _ in range(10)} == {CLEARED}
    assert domain.at_egress().excess_marked.bytes == marker().excess_marked.bytes > 0
    assert domain.interior.alarms() == {}
