"""Whole packets in and out of the ingress, against RFC 6660 section 5.1 and the other encodings' rules."""

import pytest
from scapy.layers.inet import ICMP, TCP, IPOption_NOP
from scapy.layers.l2 import Dot1AD, Dot1Q

from pcn._dataplane.edge.interface import Count, IngressFlow
from tests.dataplane.edge.offline_edge import (
    AF41,
    EF,
    ETHERNET,
    FAR,
    NEAR,
    OTHER_INSIDE,
    SECOND,
    M,
    ds,
    framed,
    ip,
    key,
    outbound,
)

pytestmark = [pytest.mark.dataplane, pytest.mark.conformance]

NOT_MARKED = ds(EF, "10")


def check(node, version, table, **changed):
    for before, after in table.items():
        expected = None if after is None else outbound(version, ds(*after))
        for field, value in changed.items() if expected else ():
            setattr(expected, field, value)
        assert node.enter(outbound(version, ds(*before))) == framed(expected), before


@pytest.mark.parametrize("encoding", ["3-in-1", "baseline", "3-in-2", "3-in-2-full", "psdm"])
def test_admitted_packets_become_not_marked_unless_they_arrive_as_ce(edge, encoding):
    node = edge(encoding, "excess" if encoding == "baseline" else "dual")
    table = {(0, "00"): (EF, "10"), (EF, "00"): (EF, "10"), (EF, "01"): (EF, "10"), (AF41, "10"): (EF, "10")}
    for version in (4, 6):
        node.admit(version, ecn=encoding != "3-in-2-full")
        label = {"fl": 0} if (encoding, version) == ("psdm", 6) else {}
        check(node, version, table | {(EF, "11"): None, (0, "11"): None}, **label)
    assert node.far()[:2] == (Count(8, 1600), Count(4, 800))
    assert node.alarms() == {"ce_dropped": 4}


def test_the_full_encoding_carries_an_agreed_flows_ecn(edge, version):
    node = edge("3-in-2-full")
    node.admit(version, ecn=True)
    table = {(EF, "00"): (EF, "10"), (EF, "11"): (EF, "01"), (EF, "10"): (M, "10"), (EF, "01"): (M, "01")}
    check(node, version, table)


def test_a_packet_keeps_its_class_where_there_are_several(edge):
    node = edge("3-in-2", dscp=(EF, AF41), dscp_m=(M, 35))
    node.admit(4)
    check(node, 4, {(AF41, "00"): (AF41, "10"), (35, "00"): (AF41, "10"), (8, "00"): (EF, "10")})


@pytest.mark.parametrize(
    ("policy", "after"),
    [("downgrade", lambda ecn: (0, ecn)), ("not-pcn", lambda _: (EF, "00")), ("drop", lambda _: None)],
)
def test_lookalikes_are_policed(edge, version, policy, after):
    node = edge(lookalikes=policy)
    node.admit(version, port=6001)
    untouched = {same: same for same in [(EF, "00"), (AF41, "11"), (0, "10")]}
    check(node, version, {(EF, ecn): after(ecn) for ecn in ("10", "01", "11")} | untouched)
    assert node.alarms() == {"lookalike": 3}
    assert node.far().sent == Count()


@pytest.mark.parametrize(("policy", "after"), [("downgrade", (0, "00")), ("drop", None)])
def test_unadmitted_traffic_in_the_class_can_be_kept_out(edge, policy, after):
    table = {(EF, "00"): after, (M, "00"): after, (M, "11"): (0, "11"), (AF41, "00"): (AF41, "00")}
    check(edge("3-in-2", unadmitted=policy), 4, table)


@pytest.mark.parametrize("policy", ["downgrade", "not-pcn", "drop"])
def test_a_terminated_flow_leaves_the_class_though_its_sender_carries_on(edge, version, policy):
    node = edge(lookalikes=policy)
    node.admit(version)
    node.terminate(key(version))
    table = {(EF, "00"): (0, "00"), (EF, "10"): (0, "10")}
    check(node, version, dict.fromkeys(table) if policy == "drop" else table)
    assert node.alarms() == {"terminated_flow": 2}
    node.admit(version)
    check(node, version, {(EF, "00"): (EF, "10")})


def test_traffic_from_another_inside_interface_keeps_its_marks(edge, version):
    node = edge()
    node.admit(version)
    marked = outbound(version, ds(EF, "11"))
    assert node.enter(marked, came_from=OTHER_INSIDE) == framed(marked)
    assert node.far().sent == Count()


@pytest.mark.parametrize("tags", [Dot1Q(vlan=7), Dot1AD(vlan=7) / Dot1Q(vlan=8)], ids=["one", "two"])
def test_vlan_tags_are_looked_behind_and_kept(edge, version, tags):
    node = edge()
    node.admit(version)
    assert node.enter(ETHERNET / tags / outbound(version)) == framed(
        ETHERNET / tags / outbound(version, NOT_MARKED)
    )


def test_other_protocols_and_ip_options(edge):
    node = edge()
    for protocol, payload in [(6, TCP(sport=5000, dport=6000)), (1, ICMP(id=9))]:
        before, after = (ip(4, NEAR[4], FAR[4], b, options=[IPOption_NOP()] * 8) for b in (0, NOT_MARKED))
        assert node.enter(before / payload) == framed(before / payload)
        node.admit(4, protocol=protocol)
        assert node.enter(before / payload) == framed(after / payload)


def test_a_gso_packet_counts_as_its_segments(edge, version):
    node = edge()
    node.admit(version)
    headers = {4: 28, 6: 48}[version]
    node.enter(outbound(version, size=headers + 1100), gso_size=200)
    assert node.far().sent == Count(6, 1100 + 6 * headers)


def passed(node, times_ns):
    packet = framed(outbound(4))
    start_ns, before = node.clock.now_ns, node.far().sent.packets
    for time_ns in times_ns:
        node.clock.now_ns = start_ns + time_ns
        node.run("pcn_edge_enter", packet)
    return node.far().sent.packets - before


def test_a_call_with_jitter_loses_nothing(edge):
    node = edge()
    node.admit(4, rate_bps=80_000)
    # Every 20 ms, but held up and released ten at a time.
    assert passed(node, [n // 10 * SECOND // 5 for n in range(1000)]) == 1000


def test_a_flow_at_twice_its_rate_gets_its_rate_and_one_burst(edge):
    node = edge()
    node.admit(4, rate_bps=80_000)
    assert passed(node, [n * SECOND // 100 for n in range(1000)]) == 500 + 15
    assert node.far().dropped == Count(485, 97_000)
    assert node.alarms() == {"over_rate": 485}


@pytest.mark.parametrize("idle_ns", [5 * SECOND, 50 * 365 * 86400 * SECOND])
def test_idle_time_earns_one_burst_and_time_stepping_back_earns_nothing(edge, idle_ns):
    node = edge(jitter_ns=SECOND // 1000)
    node.admit(4, rate_bps=80_000_000)
    assert passed(node, [0] * 60) == 50
    assert passed(node, [idle_ns] * 60 + [0] * 10) == 50


def test_excess_can_be_downgraded_in_place_of_dropped(edge):
    node = edge(over_rate="downgrade")
    node.admit(4, rate_bps=1)
    assert passed(node, [0] * 15) == 15
    check(node, 4, {(EF, "10"): (0, "10")})


@pytest.mark.parametrize(
    ("rate_bps", "burst_bytes", "packets"),
    [(1_200_000, None, 750), (80_000, None, 15), (80_000, 20_000, 110)],
)
def test_a_key_frame_passes_by_default_and_a_stated_burst_beside_the_jitter(
    edge, rate_bps, burst_bytes, packets
):
    node = edge()
    node.set_flow(key(4), IngressFlow("far", rate_bps, burst_bytes=burst_bytes))
    assert passed(node, [0] * 800) == packets
    assert node.traffic(key(4))[:3] == (800, 160_000, 800 - packets)
