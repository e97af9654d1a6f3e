"""What a real daemon makes of a peer that is silent, slow, out of order or unknown."""

import re
import time
from contextlib import ExitStack

import pytest

from pcn._errors import BlockedError
from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import EF, ds
from tests.node.edge.daemons import Syslog, next_event, wait_for_alarm, wait_for_state, wait_until_cleared
from tests.node.edge.played_peer import PlayedPeer

pytestmark = pytest.mark.kernel

MARKED = {"thm_rate": 10_000}
TIMESTAMP = r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{6}Z"


@pytest.fixture(scope="module")
def east():
    with Lab() as lab, ExitStack() as cleanup:
        yield PlayedPeer(lab, cleanup)


def test_silence_blocks_new_flows_ends_none_and_is_announced(east):
    syslog = Syslog(east.west, east.lab.directory / "log")
    client = east.begin()
    events = client.events()
    east.report()
    wait_for_state(east.ingress, "east", "admit")
    flow = client.add_flow(**east.request())

    client.put_config(east.settings("west", peer_timeout="300ms", syslog=syslog.path))

    assert next_event(events, "LOST").peer == "east"
    data = r'\[PCNNode ID="east" RTyp="egr"\]'
    assert re.fullmatch(f"<115>1 {TIMESTAMP} west PCN - LOST {data}", syslog.next_line("LOST"))
    assert "new flows to it are refused" in wait_for_alarm(east.ingress, "peer_lost")
    with pytest.raises(BlockedError, match="east is not reporting"):
        client.add_flow(**east.request())

    client.put_config(east.settings("west", syslog=syslog.path))
    east.report()

    assert next_event(events, "RECVD").peer == "east"
    assert re.fullmatch(f"<117>1 {TIMESTAMP} west PCN - RECVD {data}", syslog.next_line("RECVD"))
    assert "peer_lost" not in {alarm.kind for alarm in client.alarms()}
    assert list(client.flows("admitted")) == [flow]
    assert client.aggregate("east").counters.losses_of_contact == 1


def test_syslog_can_go_over_udp_and_a_missing_socket_raises_an_alarm(east):
    collector = east.call(target=east.east_wan.a)
    east.begin(peer_timeout="300ms", syslog=f"udp://{collector.dst}:{collector.dst_port}")
    assert b" west PCN - LOST " in collector.receive()[1]

    east.begin(peer_timeout="300ms", syslog=str(east.lab.directory / "absent"))
    assert "check edge.syslog" in wait_for_alarm(east.ingress, "syslog_failed")


def test_repeated_reordered_and_stale_reports_are_ignored(east):
    client = east.begin()
    east.report(sequence=5)
    east.report(sequence=5, **MARKED)
    east.report(sequence=4, **MARKED)
    east.report(sequence=6, ended_ns=time.monotonic_ns() - 11 * 10**9, **MARKED)
    east.report(sequence=7, nm_rate=1000)

    wait_until(lambda: client.aggregate("east").rates.not_marked == 8000, "the last report")
    counters = client.aggregate("east").counters
    assert (counters.reports_received, counters.reports_ignored, counters.blocked_seconds) == (2, 3, 0)

    east.report(epoch="restarted", sequence=1, **MARKED)
    wait_for_state(east.ingress, "east", "block")


@pytest.mark.parametrize(
    ("fields", "status", "alarm", "words"),
    [
        ({"sender": "eest"}, 404, "unknown_peer", "west has no peer named 'eest'"),
        ({"receiver": "north"}, 409, "peer_mismatch", "east calls this node 'north'"),
        (
            {"terms": {"encoding": "psdm"}},
            409,
            "peer_mismatch",
            "encoding is 3-in-1 at west but psdm at east",
        ),
        ({"nm_rate": -1}, 422, None, "nm_rate: must be greater than or equal to 0"),
    ],
)
def test_a_report_that_does_not_belong_is_refused(east, fields, status, alarm, words):
    client = east.begin()
    answer = east.report(**fields)

    assert answer.status_code == status
    assert words in answer.json()["detail"]
    assert alarm is None or words in wait_for_alarm(east.ingress, alarm)
    assert client.aggregate("east").state == "unknown"


def test_the_peer_token_opens_the_peer_routes_and_no_other(east):
    east.begin()
    assert east.report().status_code == 204
    others = [("GET", "/v1/flows"), ("POST", "/v1/flows"), ("PUT", "/v1/config"), ("GET", "/v1/aggregates")]
    assert {east.send(*route).status_code for route in others} == {403}

    for_flows = (east.ingress.state_dir / "flows-only.token").read_text().strip()
    assert [east.report(token).status_code for token in (for_flows, "wrong")] == [403, 401]


def test_a_deaf_peer_and_a_dead_one_hold_up_no_other(east):
    urls = {"deaf": east.deaf_url(), "dead": f"http://{east.address('east')}:9"}
    peers = {name: {"url": urls[name], "prefixes": f"198.18.2.{n}"} for n, name in enumerate(urls, 200)}
    client = east.begin({"encoding": "psdm"}, peers, interval="50ms")
    for name in ("east", "deaf"):
        east.report(sender=name)
        wait_for_state(east.ingress, name, "admit")

    with pytest.raises(BlockedError, match="deaf does not answer"):
        client.add_flow(**east.request(dst="198.18.2.200"))
    assert client.add_flow(**east.request()).peer == "east"

    wait_until(lambda: len(east.reports) >= 20, "more reports than a peer may leave unanswered")
    # To wait for the deaf peer at all would be to wait for a time-out, of a second or more.
    assert min(report["duration_ns"] for report in east.reports[-10:]) < 500_000_000
    assert "check that its pcnd runs with --listen" in " ".join(alarm.message for alarm in client.alarms())

    client.put_config(east.settings("west", {"encoding": "psdm"}))
    wait_until_cleared(east.ingress, "reports_undelivered")


def test_a_report_names_the_flows_that_were_excess_marked(east):
    east.begin()
    wait_until(lambda: east.reports, "the first report")
    call = east.call(source=east.east_lan.b, target=east.west_lan.b)
    call.cross(ds(EF, "11"))

    marked = wait_until(lambda: [r for r in east.reports if r["excess_marked_flows"]], "the marked flow")
    assert marked[0]["excess_marked_flows"] == [[call.src, call.dst, 17, call.src_port, call.dst_port]]
    octets = wait_until(
        lambda: sum(r["etm_rate"] * r["duration_ns"] / 1e9 for r in east.reports), "its bytes"
    )
    assert octets == pytest.approx(200)


def test_suppression_leaves_out_the_reports_of_an_unmarked_aggregate(east):
    east.begin(interval="50ms", suppress_reports=True, suppress_for="300ms")
    wait_until(lambda: len(east.reports) >= 3, "three reports")

    before, after = east.reports[-2:]
    assert after["ended_ns"] - before["ended_ns"] >= 300_000_000
    assert (after["sender"], after["receiver"], after["cle"]) == ("west", "east", 0)
