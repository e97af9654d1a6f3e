"""The shipped configuration in a real Kamailio, against real daemons."""

import pytest

from pcn import load_settings
from pcn.lab import Lab, LabError, wait_until
from pcn.lab._sip.trunk import Trunk
from tests.sip.dialogs import Call, Message

pytestmark = pytest.mark.kernel

NONE = [[], []]
BOTH_WAYS = [[(4000, 5000)], [(5000, 4000)]]


def connect(office):
    call = Call(*office.phones, 4000).ring().answer(5000)
    assert office.flows() == BOTH_WAYS
    return call


def wait_for_flows(office, flows):
    wait_until(lambda: office.flows() == flows, f"the flows {flows}")


def fill(office, name):
    """Leave that edge no room for a flow, though its path stays unmarked."""
    office.configure(name, max_flows=len(list(office.daemons[name].client.flows())) + 1)
    ends = (office.caller.ipv4, office.callee.ipv4)[:: 1 if name == "west" else -1]
    return office.daemons[name].client.add_flow(*ends, src_port=1, dst_port=1, rate="8kbit")


def terminate_flows(office, name):
    """Removing a peer terminates the flows to it."""
    tables = load_settings(office.folder / f"{name}.toml").to_dict()
    office.daemons[name].client.put_config(tables | {"peers": {}})


@pytest.mark.parametrize("who", [0, 1])
def test_both_directions_are_admitted_and_a_bye_from_either_party_releases_them(office, who):
    call = connect(office)
    forward, backward = (next(edge.flows()) for edge in office.edges)
    assert (forward.rate, forward.ttl, forward.priority) == (88_000, 13 * 3600, backward.priority)
    call.exchange(office.phones[who], "BYE")
    wait_for_flows(office, NONE)


def test_a_call_from_the_far_site_is_admitted_too_and_a_newer_call_ranks_lower(office):
    connect(office)
    Call(*reversed(office.phones), 5002).ring().answer(4002)
    older, newer = office.edges[0].flows()
    assert (newer.src_port, newer.dst_port) == (4002, 5002)
    assert newer.priority < older.priority


@pytest.mark.parametrize("line", ["core", "east"])
def test_marks_in_either_direction_give_503_before_the_callee_rings(office, line):
    marker, edge = office.daemons[line].client, office.edges[line == "east"]
    source, target = (office.caller, office.callee)[:: 1 if line == "core" else -1]
    before = marker.link("main")
    marker.patch_link("main", {"threshold": {"rate": "8kbit", "depth": 3000, "mark_below": 2900}})
    edge.add_flow(source.ipv4, target.ipv4, src_port=1, dst_port=1, rate="1Mbit")
    load = source.host.send_udp(target.ipv4, 1, source_port=1, rate_bps=400_000, seconds=60)

    def is_refused():
        """A pause of this machine can leave one report without traffic, and so without marks."""
        wait_until(lambda: edge.aggregates()[0].state == "block")
        call = Call(*office.phones, 4000)
        return call if call.caller.expect(("100", "503"), call.id).startswith("SIP/2.0 503") else None

    call = wait_until(is_refused)
    load.stop()
    marker.put_link("main", before)
    assert f"refusing {call.id}: {'west' if line == 'core' else 'east'}: the state" in office.kamailio.log


@pytest.mark.parametrize(("name", "flows"), [("west", [[(1, 1)], []]), ("east", [[], [(1, 1)]])])
def test_a_refusal_at_the_answer_gives_the_caller_503_and_dismisses_the_callee(office, name, flows):
    fill(office, name)
    call = Call(*office.phones, 4000).ring()
    call.callee.reply(call.invite, 200, 5000)
    call.expect_failure(503)
    ack, bye = call.callee.expect("ACK", call.id), call.expect_hang_up(call.callee)
    assert ack["CSeq"] == "1 ACK"
    assert ack["Via"].startswith(f"SIP/2.0/UDP {office.proxy_address[0]};branch=")
    assert ack["From"].endswith("tag=caller") and bye["To"].endswith("tag=callee")
    wait_for_flows(office, flows)

    call.callee.reply(call.invite, 200, 5000)  # As if the ACK had been lost.
    call.callee.expect("ACK", call.id)
    Call(*office.phones, 4000).ring().cancel()
    assert not [m for m in call.caller.inbox if m["Call-ID"] == call.id and m.startswith("SIP/2.0 200")]


@pytest.mark.parametrize("ending", ["busy", "cancelled", "terminated"])
def test_early_media_is_admitted_and_a_failed_set_up_releases_it(office, ending):
    call = Call(*office.phones, 4000).ring()
    call.callee.reply(call.invite, 183, 5000)
    call.caller.expect("183", call.id)
    assert office.flows() == BOTH_WAYS
    if ending == "busy":
        call.callee.reply(call.invite, 486)
    else:
        call.cancel() if ending == "cancelled" else terminate_flows(office, "east")
        call.callee.reply(call.callee.expect("CANCEL", call.id), 200)
        call.callee.reply(call.invite, 487)
    call.expect_failure({"busy": 486, "cancelled": 487, "terminated": 503}[ending])
    wait_for_flows(office, NONE)


@pytest.mark.parametrize("name", ["west", "east"])
def test_a_termination_at_either_edge_hangs_up_both_parties(office, name):
    call = connect(office)
    terminate_flows(office, name)
    call.expect_hang_up()
    wait_for_flows(office, NONE)


def test_an_offer_in_the_answer_is_admitted_at_the_ack(office):
    call = Call(*office.phones).ring().answer(5000, ack_media=[4000])
    call.callee.expect("ACK", call.id)
    assert office.flows() == BOTH_WAYS


def test_flows_follow_a_change_of_ports_that_is_accepted(office):
    call = connect(office)
    ids = [flow.id for edge in office.edges for flow in edge.flows()]
    call.exchange(call.caller, "INVITE", offer=4002, status=488)
    call.exchange(call.caller, "UPDATE", offer=4000, answer=5000)
    assert [flow.id for edge in office.edges for flow in edge.flows()] == ids

    call.exchange(call.callee, "INVITE", offer=5002, answer=4000)
    assert office.flows() == [[(4000, 5002)], [(5002, 4000)]]

    fill(office, "east")
    call.exchange(call.callee, "UPDATE", offer=5004, answer=4000)
    call.expect_hang_up()
    wait_for_flows(office, [[], [(1, 1)]])


def test_only_the_kinds_of_media_that_have_a_rate_are_admitted(office):
    offer = "m=video 4002 RTP/AVP 96\r\nm=audio 4004 RTP/AVP 8\r\nm=audio 4006 RTP/SAVP 8\r\n"
    answer = (
        "m=video 5002 RTP/AVP 96\r\nm=audio 0 RTP/AVP 8\r\nm=audio 5006 RTP/SAVP 8\r\nc=IN IP4 198.18.2.9\r\n"
    )
    Call(*office.phones, 4000, offer).ring().answer(5000, answer)
    admitted = [(flow.dst, flow.dst_port) for flow in office.edges[0].flows()]
    assert admitted == [(office.callee.ipv4, 5000), ("198.18.2.9", 5006)]


def test_a_flow_left_on_the_same_ports_is_replaced(office):
    ends = office.caller.ipv4, office.callee.ipv4
    old = office.edges[0].add_flow(*ends, src_port=4000, dst_port=5000, rate="8kbit")
    connect(office)
    assert next(office.edges[0].flows()).id != old.id


def test_while_pcnd_is_down_calls_are_refused_and_releases_wait(office):
    call = connect(office)
    office.daemons["east"].kill()
    Call(*office.phones, 4002).expect_failure(503)
    call.exchange(call.caller, "BYE")
    office.kamailio.wait_for_output("will be released later")
    office.daemons["east"].restart()
    wait_for_flows(office, NONE)


def test_it_relays_only_between_the_sites(office):
    caller, _ = office.phones
    stranger = type("Stranger", (), {"uri": f"sip:phone@{office.management.b.ipv4}"})
    Call(caller, stranger, 4000).expect_failure(403)


def test_a_missing_token_stops_kamailio_with_the_file_s_name():
    with Lab() as lab, pytest.raises(LabError, match=r"sites\.toml: .*No such file.*west\.token"):
        Trunk(lab).start_kamailio()


def test_a_dismissal_follows_the_proxies_on_the_callee_s_side(office):
    fill(office, "west")
    call = Call(*office.phones, 4000).ring()
    last, first = (f"<sip:{office.callee.ipv4};lr;hop={hop}>" for hop in (2, 1))
    recorded = f"Record-Route: {last}, {first}\r\nRecord-Route:"
    call.callee.reply(Message(call.invite.replace("Record-Route:", recorded)), 200, 5000)
    call.expect_failure(503)
    assert call.expect_hang_up(call.callee).lines("Route") == [f"Route: {first}", f"Route: {last}"]
