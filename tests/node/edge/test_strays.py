"""Flows that match nothing, streams that belong to no flow, and learning them between two edges."""

import pytest

from pcn.lab import wait_until
from tests.dataplane.edge.offline_edge import EF, ds
from tests.node.edge.daemons import CALL_BPS, masquerade, wait_for_alarm

pytestmark = pytest.mark.kernel

VOICE = ds(EF, "00")


@pytest.fixture
def stream(pair):
    senders = []

    def start(source_port, port, ds=VOICE):
        load = {"ds": ds, "rate_bps": CALL_BPS, "seconds": 100, "jitter": 0.5, "source_port": source_port}
        senders.append(pair.caller.send_udp(pair.east_lan.b.ipv4, port, **load))

    pair.ingress.restart()  # Alarms outlast their cause for a while.
    yield start
    for sender in senders:
        sender.stop()


def wait_for_words(pair, kind, words):
    def is_raised():
        return any((a.kind, words in a.message) == (kind, True) for a in pair.ingress.client.alarms())

    wait_until(is_raised, words)


def test_media_from_another_port_or_of_no_flow_is_named_and_a_ringing_call_is_not(pair, stream):
    client = pair.begin()
    client.add_flow(**pair.request(src_port=7000, dst_port=5004))
    stream(7002, 6000, ds=0)
    stream(7004, 6002)
    client.add_flow(**pair.request(src_port=7004, dst_port=6002))
    wait_until(lambda: list(client.flows())[1].packets > 170, "the time in which an alarm would come")
    assert client.alarms() == []

    stream(7001, 5004, ds=0)
    wait_for_words(pair, "flows_unmatched", "the media uses another port. In the request, leave src_port out")

    client.patch_flow(next(client.flows()).id, {"src_port": None})
    stream(7006, 6004)
    wait_for_words(pair, "unadmitted_traffic", f"packets in EF from {pair.west_lan.b.ipv4}:7006 to")


@pytest.mark.parametrize("ds_byte", [VOICE, 0])
def test_nat_on_the_edge_is_named(pair, stream, ds_byte):
    client = pair.begin()
    masquerade(pair.west, "inside")
    try:
        client.add_flow(**pair.request(src_port=8000 + ds_byte))
        stream(8000 + ds_byte, 5004, ds_byte)
        assert "NAT on this node" in wait_for_alarm(pair.ingress, "flows_unmatched")
    finally:
        pair.west.run("nft", "flush ruleset")


def test_the_wrong_inside_interface_is_named(pair, stream):
    pair.begin(inside=["outside"]).add_flow(**pair.request())
    assert "leave by inside, so the edge never sees them" in wait_for_alarm(pair.ingress, "flows_unmatched")


@pytest.mark.parametrize("domain", [{}, {"encoding": "psdm"}], ids=["cl", "psdm"])
def test_flows_are_learnt_demoted_and_promoted_between_two_edges(pair, stream, domain):
    client = pair.begin(domain, auto=True)

    def states():
        return [flow.state for flow in client.flows()]

    for number in range(4):
        stream(9000 + number, 5004)
        wait_until(lambda number=number: states() == ["admitted"] * (number + 1), "the flow")
    wait_until(lambda: pair.egress.client.aggregate("west").counters.not_marked.packets, "PCN packets")

    client.put_link("inside", {"threshold": "100kbit", "excess": "200kbit"})
    wait_until(lambda: states().count("terminated") >= 2, "their demotion")
    assert "admitted" in states()

    client.delete_link("inside")
    wait_until(lambda: states() == ["admitted"] * 4, "their promotion")
    assert {alarm.kind for alarm in client.alarms()} <= {"persistent_marking"}
