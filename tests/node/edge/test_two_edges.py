"""Two real daemons, real packets and real reports."""

import re

import pytest

from pcn._errors import BlockedError
from pcn.lab import wait_until
from tests.dataplane.edge.live_domain import ds_bytes, ip_packets
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.node.edge.daemons import (
    Syslog,
    next_event,
    pcn,
    rest,
    wait_for_alarm,
    wait_for_state,
    wait_until_cleared,
)

pytestmark = pytest.mark.kernel


@pytest.mark.parametrize("version", [4, 6])
def test_a_flow_is_pcn_from_its_admission_to_its_release(pair, version):
    client, call = pair.begin(), pair.call(version)
    flow = pair.admit(call)
    assert call.cross() == ds(EF, "00")
    client.delete_flow(flow.id)
    assert call.cross() == 0
    assert client.aggregate("east").counters.admitted.bytes == 200
    assert pair.egress.client.aggregate("west").counters.not_marked.bytes == 200


@pytest.mark.parametrize(("version", "tunnel"), [(4, False), (6, False), (4, True), (6, True)])
def test_fragmented_media_may_start_and_end_on_the_boundary_nodes(pair, version, tunnel):
    client = pair.begin(tunnel=tunnel)
    call = pair.call(version, pair.west_lan.a, pair.east_lan.a)
    pair.admit(call, rate="1Gbit")

    if tunnel and version == 6:  # Its first datagram only teaches the sender the tunnel's MTU.
        call.send(size=1500)
        wait_for_alarm(pair.ingress, "tunnel_too_big")

    assert call.cross(ds(AF41, "00"), size=4000) == ds(AF41 if tunnel else EF, "00")

    sent = client.aggregate("east").counters.admitted
    assert sent.packets >= 3 and sent.bytes > 4000
    assert pair.egress.client.aggregate("west").counters.not_marked == sent


def test_marking_that_nothing_ends_raises_an_alarm_at_the_egress(pair):
    client = pair.begin(links={"inside": {"excess": {"rate": "100kbit"}}}, termination=False)
    flow = client.add_flow(**pair.request(src_port=40_003, rate="1Mbit"))
    sender = pair.caller.send_udp(flow.dst, flow.dst_port, rate_bps=200_000, source_port=40_003, seconds=60)

    message = wait_for_alarm(pair.egress, "persistent_marking")
    refusal = rest(pair.ingress, "POST", "/v1/flows", json=pair.request())
    sender.stop()

    assert "traffic from west has arrived excess-marked for" in message
    assert (refusal.status_code, refusal.headers["Retry-After"]) == (503, "1")
    assert "the path to east is pre-congested" in refusal.json()["detail"]
    assert client.flow(flow.id).state == "admitted"


def test_an_overload_blocks_new_flows_and_ends_the_lowest_priority(pair):
    syslog = Syslog(pair.west, pair.lab.directory / "log")
    meters = {"threshold": {"rate": "800kbit"}, "excess": {"rate": "900kbit"}}
    client = pair.begin(links={"inside": meters}, syslog=syslog.path)
    events, sink = client.events(), pair.callee.receive_udp()
    shapes = {"kept": (40_001, 200_000, 1), "ended": (40_002, 2_000_000, 0)}
    flows = {
        name: client.add_flow(**pair.request(src_port=port, dst_port=sink.port, rate=rate, priority=priority))
        for name, (port, rate, priority) in shapes.items()
    }
    senders = [
        pair.caller.send_udp(
            pair.east_lan.b.ipv4, sink.port, rate_bps=rate, size_bytes=500, source_port=port, seconds=60
        )
        for port, rate, _ in shapes.values()
    ]

    term = next_event(events, "TERM")
    assert (term.peer, term.flows) == ("east", 1)
    data = f'IngrID="west" EgrID="east" TermRate="{round(term.rate / 8000)}" FCnt="1"'
    assert re.fullmatch(rf"<116>1 \S+Z west PCN - TERM \[PCNTerm {data}\]", syslog.next_line("TERM"))
    assert next_event(events, "flow_terminated").flow["id"] == flows["ended"].id
    wait_for_state(pair.ingress, "east", "admit")
    wait_until(lambda: 0 in sink.counts(), "the terminated flow at DSCP 0")
    for sender in senders:
        sender.stop()

    assert [flow.id for flow in client.flows("admitted")] == [flows["kept"].id]
    assert client.aggregate("east").counters.blocked_seconds > 0
    assert sink.counts().keys() == {ds(EF, "00"), 0}


def test_psdm_refuses_a_flow_whose_probe_is_marked_or_lost(pair):
    meter = {"rate": "8kbit", "depth": 60_000, "mark_below": 59_000}
    client, call = pair.begin({"encoding": "psdm"}, links={"inside": {"threshold": meter}}), pair.call()
    pair.admit(call, rate="1Gbit")
    for _ in range(60):
        call.cross(size=1000)
    with pytest.raises(BlockedError, match="a probe was marked"):
        pair.admit(pair.call())

    with pair.core.netlink() as route:
        route.route("add", dst="198.18.2.99/32", type="blackhole")
    with pytest.raises(BlockedError, match="a probe did not reach east"):
        client.add_flow(**pair.request(dst="198.18.2.99"))
    with pair.west.netlink() as route:
        route.route("add", dst="198.18.2.98/32", type="unreachable")
    with pytest.raises(BlockedError, match=r"cannot probe 198.18.2.98: .*check the route"):
        client.add_flow(**pair.request(dst="198.18.2.98"))
    assert client.aggregate("east").counters.flows_blocked == 3


def test_reports_travel_as_cs6(pair):
    pair.begin()
    tap = pair.west_wan.b.tap()
    reports = wait_until(lambda: [p for p in ip_packets(tap) if b"/v1/peer/reports" in bytes(p)], "a report")
    assert {packet.tos >> 2 for packet in reports} == {48}


def test_a_peer_with_another_domain_is_ignored_with_an_alarm(pair):
    client = pair.begin()
    pair.egress.client.put_config(pair.settings("east", {"dscp": ["AF41"]}))
    assert "dscp is 46 at west but 34 at east" in wait_for_alarm(pair.ingress, "peer_mismatch")
    assert client.aggregate("east").counters.reports_ignored > 0

    client.put_config(pair.settings("west", peer_timeout="300ms"))
    wait_for_state(pair.ingress, "east", "unknown")

    pair.egress.client.put_config(pair.settings("east"))
    wait_for_state(pair.ingress, "east", "admit")
    wait_until_cleared(pair.ingress, "peer_mismatch")


def test_flows_survive_a_crash_and_a_reboot(pair):
    client, call, inside = pair.begin(), pair.call(), pair.west_wan.b.tap()
    flows = [pair.admit(call, priority=3, ttl="1h"), pair.admit(pair.call(6))]
    pair.ingress.kill()
    assert call.cross() == ds(EF, "00")
    detached = pcn(pair.west, "detach", "--pin-dir", pair.ingress.pin_dir)
    assert detached.stdout == "Detached 2 programs.\n"
    assert not list(pair.ingress.pin_dir.glob("**/edge*"))
    assert call.cross() == 0

    pair.ingress.restart()

    assert list(client.flows()) == flows
    assert call.cross() == ds(EF, "00")
    assert ds_bytes(inside).count(ds(EF, "10")) == 2
    wait_for_state(pair.ingress, "east", "admit")
    wait_for_state(pair.egress, "west", "admit")
