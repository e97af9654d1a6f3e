"""Setting calls up and ending them: the example's files in a real Kamailio, against real daemons."""

import pytest

from pcn.lab import Lab, LabError
from pcn.lab._sip.trunk import Trunk
from tests.sip.bodies import EAST, ISUP, MIXED, T38, VIDEO, WEST, audio, beside_isup, sdp
from tests.sip.dialogs import Call, Message
from tests.sip.office import BOTH_WAYS, NONE

pytestmark = pytest.mark.kernel

PROTECTED = {"protected": 10}
WEST6, EAST6 = "2001:db8:1::2", "2001:db8:2::2"
TRICKLE = audio("0.0.0.0", 9, form="UDP/TLS/RTP/SAVPF 8\na=ice-options:trickle")
ICE = audio("10.0.0.5", 4008) + f"a=candidate:1 1 udp 9 {WEST} 4000 typ host\r\n"
HIDDEN = [audio("10.0.0.5", 4000), audio("phone.west.example", 4000), ICE, TRICKLE]


def prepare(office):
    for number, phone in ((1, office.caller), (2, office.callee)):
        for name in ("sites.toml", "west.toml", "east.toml"):
            office.edit(name, f'"198.18.{number}.0/24"', f'"198.18.{number}.0/24", "2001:db8:{number}::/64"')
        phone.peer.add_address(f"2001:db8:{number}::1/64")
        phone.add_address(f"2001:db8:{number}::2/64")
        phone.host.route("default", via=phone.peer)
    office.west.route("2001:db8:2::/64", via=office.core.interfaces["west"])
    office.edit("sites.toml", "resource_priority_from = []", f'resource_priority_from = ["{EAST}"]')


@pytest.mark.parametrize("who", [0, 1])
def test_both_directions_are_admitted_and_a_bye_from_either_party_releases_them(office, who):
    call = office.connect()
    flows = [[(f.dst_port, f.rate, f.ttl) for f in flows] for flows in office.flows_of(call)]
    assert flows == [[(port, 88_000, 13 * 3600), (port + 1, 4_400, 13 * 3600)] for port in (5000, 4000)]
    assert office.send_media(4000, (EAST, 5000)) == office.send_media(4001, (EAST, 5001)) == PROTECTED
    call.exchange(office.phones[who], "BYE")
    assert office.flows_of(call) == NONE


def test_a_call_from_the_far_site_is_admitted_too_and_a_newer_call_ranks_lower(office):
    calls = office.connect(), Call(*reversed(office.phones), 5002).ring().answer(4002)
    assert office.ports(calls[1]) == [[5002], [4002]]
    (older,), (newer,) = ({f.priority for flows in office.flows_of(call) for f in flows} for call in calls)
    assert newer < older


@pytest.mark.parametrize("name", ["west", "east"])
def test_marks_in_either_direction_give_503_before_the_callee_rings(office, name):
    with office.full(name):
        for offer in (4000, None, ISUP, *HIDDEN):
            call = Call(*office.phones, offer)
            call.expect_failure(503)
            assert not call.callee.has("INVITE", call.id)
    assert f"refusing {call.id}: {name}: " in office.kamailio.log


@pytest.mark.parametrize("name", ["west", "east"])
def test_a_refusal_at_the_answer_gives_the_caller_503_and_dismisses_the_callee(office, name):
    call = Call(*office.phones, 4000).ring()
    office.fill_table(name)
    call.callee.reply(call.invite, 200, 5000)
    call.expect_failure(503)
    ack = call.callee.expect("ACK", call.id)
    call.callee.expect("BYE", call.id)  # As if it had been lost.
    bye = call.expect_hang_up(call.callee)
    assert ack.header("CSeq") == "1 ACK"
    assert ack.header("From").endswith("tag=caller") and bye.header("To").endswith("tag=callee")
    assert office.flows_of(call) == NONE

    call.callee.reply(call.invite, 200, 5000)  # As if the ACK had been lost.
    call.callee.expect("ACK", call.id)
    assert not call.caller.has("200", call.id)


def test_a_dismissal_follows_the_proxies_on_the_callee_s_side(office):
    call = Call(*office.phones, 4000).ring()
    office.fill_table("west")
    last, first = (f"<sip:{EAST};lr;hop={hop}>" for hop in (2, 1))
    recorded = f"Record-Route: {last}, {first}\r\nRecord-Route:"
    call.callee.reply(Message(call.invite.replace("Record-Route:", recorded)), 200, 5000)
    call.expect_failure(503)
    assert call.expect_hang_up(call.callee).lines("Route") == [f"Route: {first}", f"Route: {last}"]


@pytest.mark.parametrize("ending", ["busy", "cancelled", "terminated"])
def test_early_media_is_admitted_and_a_failed_set_up_releases_it(office, ending):
    call = Call(*office.phones, 4000).ring()
    call.progress(5000)
    assert office.ports(call) == BOTH_WAYS
    if ending == "busy":
        call.callee.reply(call.invite, 486)
    else:
        call.cancel() if ending == "cancelled" else office.terminate_flows("east")
        call.callee.reply(call.callee.expect("CANCEL", call.id), 200)
        call.callee.reply(call.invite, 487)
    call.expect_failure({"busy": 486, "cancelled": 487, "terminated": 503}[ending])
    office.wait_for_release(call)


def test_a_call_that_is_challenged_and_comes_again_is_admitted(office):
    call = Call(*office.phones, 4000).ring()
    call.callee.reply(call.invite, 407)
    call.expect_failure(407)
    call.callee.expect("ACK", call.id)
    assert office.ports(call.dial(4000).ring().answer(5000)) == BOTH_WAYS


def test_an_offer_in_the_answer_is_judged_at_the_ack(office):
    assert office.ports(Call(*office.phones).ring().answer(5000, ack=4000)) == BOTH_WAYS
    call = Call(*office.phones).ring()
    office.fill_table("east")
    call.answer(5002, ack=4002).expect_hang_up()
    office.wait_for_release(call)


@pytest.mark.parametrize("name", ["west", "east"])
def test_a_termination_at_either_edge_hangs_up_both_parties(office, name):
    call = office.connect()
    office.terminate_flows(name)
    call.expect_hang_up()
    office.wait_for_release(call)


def test_bodies_and_names_that_are_not_utf_8_are_admitted(office):
    call = Call(*office.phones, beside_isup(audio(WEST, 4000)), kind=MIXED, name='"J\xfcrg" ').ring()
    call.answer(beside_isup(audio(EAST, 5000).replace("s=-", "s=B\xfcro")), kind=MIXED)
    assert ISUP in call.invite and ISUP in call.answered
    assert office.ports(call) == BOTH_WAYS


def test_a_body_that_cannot_be_read_is_logged_and_blocks_nothing(office):
    call = office.connect(ISUP)
    assert f"{call.id}: its media may not be protected: a body cannot be read" in office.kamailio.log


def test_each_stream_is_admitted_at_the_rate_of_its_sdp(office):
    def streams(address, port):
        forms = ["RTP/AVP 8\na=ptime:10", "RTP/AVP 18 101\na=rtpmap:101 telephone-event/8000", "RTP/SAVP 8"]
        media = [f"audio {port + 2 * index} {form}" for index, form in enumerate(forms)]
        return sdp(address, *media, f"video {port + 6} RTP/AVP 96", f"text {port + 8} RTP/AVP 98")

    call = office.connect(streams(WEST6, 4000), streams(EAST6, 5000))
    rates = {f.dst_port: f.rate for f in office.flows_of(call)[0] if f.dst_port % 2 == 0}
    assert rates == {5000: 123_200, 5002: 60_800, 5004: 103_840, 5006: 2_000_000}
    assert office.send_media(4004, (EAST6, 5004), src=WEST6) == PROTECTED
    assert f"{call.id}: its 'text' stream is not protected" in office.kamailio.log


def test_a_key_frame_of_a_second_s_bytes_is_protected_beside_its_bundled_audio(office):
    def bundle(address, port):
        media = f"audio {port} RTP/AVP 8\na=mid:0", f"video {port} {VIDEO}\na=mid:1"
        return sdp(address, *media, session="a=group:BUNDLE 0 1")

    office.widen_line()
    call = office.connect(bundle(WEST, 4000), bundle(EAST, 5000))
    assert [len(flows) for flows in office.flows_of(call)] == [1, 1]
    assert office.send_media(4000, (EAST, 5000), [1200] * 105 + [172] * 5) == {"protected": 110}


@pytest.mark.parametrize("offer", [4000, *HIDDEN], ids=["asymmetric", "nat", "name", "ice", "trickle"])
def test_media_that_comes_from_elsewhere_than_its_sdp_says_is_protected(office, offer):
    call = office.connect(offer)
    assert office.send_media(4100, (EAST, 5000)) == PROTECTED
    assert (f"{call.id}: its 'audio' stream may not" in office.kamailio.log) == (offer not in (4000, ICE))


def test_a_flow_that_a_lost_bye_left_on_the_same_ports_is_replaced(office):
    old, new = office.connect(), office.connect()
    assert (office.flows_of(old), office.ports(new)) == (NONE, BOTH_WAYS)


def test_calls_to_one_port_of_a_media_server_each_have_a_flow(office):
    calls = office.connect(), office.connect(4002)
    assert [office.ports(call) for call in calls] == [BOTH_WAYS, [[5000], [4002]]]
    office.send_media(4002, (EAST, 5000))
    assert [office.flows_of(call)[0][0].packets for call in calls] == [0, 10]


def test_the_fork_that_answers_keeps_its_flows_whatever_the_others_say(office):
    call = Call(*office.phones, 4000).ring()
    for tag, port in (("x", 5000), ("y", 5002)):
        call.progress(port, tag=tag)
    assert office.ports(call) == [[5000, 5002], [4000]]
    assert office.ports(call.answer(tag="x")) == BOTH_WAYS
    for status in (183, 200):
        call.callee.reply(call.invite, status, 5004, tag="y")
    call.caller.expect("200", call.id)
    assert office.ports(call) == BOTH_WAYS


def test_the_phone_that_answers_takes_over_the_flows_of_the_ring_back_tone(office):
    call = Call(*office.phones, 4000).ring()
    call.progress(5008, tag="tone")
    office.fill_table("west")
    assert office.ports(call.answer(5000)) == BOTH_WAYS


def test_changes_that_add_no_load_pass_on_a_full_link(office):
    call = office.connect()
    ids = [[flow.id for flow in flows] for flows in office.flows_of(call)]
    caller, callee = office.phones
    with office.full():
        call.exchange(caller, "INVITE", audio("0.0.0.0", 4000), 5000)
        call.exchange(callee, "UPDATE")
        call.exchange(caller, "INVITE", sdp(WEST, f"image 4010 {T38}"), status=488)
        call.exchange(caller, "INVITE", None, 5000, ack=4000)
        assert office.ports(call) == BOTH_WAYS
        call.exchange(callee, "INVITE", sdp(EAST, f"image 5010 {T38}"), sdp(WEST, f"image 4010 {T38}"))
        assert office.send_media(4010, (EAST, 5010)) == PROTECTED
        call.exchange(callee, "INVITE", 5002, 4000)
        assert office.send_media(4000, (EAST, 5002)) == PROTECTED
    assert [[flow.id for flow in flows] for flows in office.flows_of(call)] == ids
    assert f"{call.id}: " not in office.kamailio.log
    call.assert_is_up()


def test_added_load_that_does_not_fit_is_refused_alone(office):
    call = office.connect()
    offer, answer = audio(WEST, 4000, f"video 4002 {VIDEO}"), audio(EAST, 5004, f"video 5002 {VIDEO}")
    with office.full():
        call.expect_refused_offer(call.caller, offer)
        assert office.ports(call) == BOTH_WAYS
        # An offer in a reply cannot be refused, so its video goes as ordinary traffic until there is room.
        call.exchange(call.caller, "INVITE", None, answer, ack=offer)
        assert office.ports(call) == [[5004], [4000, 4002]]
        assert f"{call.id}: its 'video' stream to {EAST} is not protected: west: " in office.kamailio.log
    office.wait_for_ports(call, [[5002, 5004], [4000, 4002]])
    call.assert_is_up()


def test_while_pcnd_is_down_new_calls_are_refused_and_the_rest_catch_up_later(office):
    moving, ending = office.connect(), office.connect(4002, 5002)
    office.daemons["east"].kill()
    try:
        Call(*office.phones, 4004).expect_failure(503)
        urgent = office.connect(4006, 5006, uri=f"sip:112@{office.phones[1].sent_by}")
        moving.exchange(moving.caller, "INVITE", 4008, 5000)
        ending.exchange(ending.caller, "BYE")
    finally:
        office.daemons["east"].restart()
    office.wait_for_ports(moving, [[5000], [4008]])
    office.wait_for_ports(urgent, [[5006], [4006]])
    office.wait_for_release(ending)
    moving.assert_is_up()


def test_only_the_emergency_calls_that_the_settings_name_pass_on_a_full_link(office):
    caller, callee = office.phones
    priority = ["Resource-Priority: dsn.flash, esnet.0", "Priority: emergency"]
    with office.full():
        Call(caller, callee, 4000, headers=priority).expect_failure(503)
        Call(callee, caller, 5000, headers=["Resource-Priority: dsn.routine"]).expect_failure(503)
        dialled = office.connect(uri=f"sip:112@{callee.sent_by}")
        trusted = Call(callee, caller, 5002, headers=priority).ring().answer(4002)
        for call, port in ((dialled, 5000), (trusted, 5002)):
            assert [flow.emergency for flows in office.flows_of(call) for flow in flows] == [True] * 4
            assert office.send_media(4000, (EAST, port)) == PROTECTED


def test_flows_last_as_long_as_the_session_timer_says(office):
    def flows():
        return [flow for flows in office.flows_of(call) for flow in flows]

    call = Call(*office.phones, 4000, headers=["Session-Expires: 1800"]).ring()
    call.answer(5000, headers=["x: 90;refresher=uac"])
    before = flows()
    assert [flow.ttl for flow in before] == [122] * 4
    call.exchange(call.callee, "UPDATE", headers=["Session-Expires: 90"])
    assert all(new.expires_at > old.expires_at for old, new in zip(before, flows(), strict=True))

    office.edges[0].patch_flow(before[0].id, {"ttl": 0.01})
    office.wait_for_release(call)
    call.exchange(call.caller, "UPDATE")
    assert [flow.ttl for flow in flows()] == [13 * 3600] * 4


def test_it_relays_only_between_the_sites(office):
    Call(*office.phones, 4000, uri=f"sip:phone@{office.management.b.ipv4}").expect_failure(403)


def test_after_a_restart_calls_are_followed_and_the_newest_get_bye(office):
    calls = [office.connect(4000 + 2 * index, 5000 + 2 * index) for index in range(5)]
    office.restart_kamailio()
    ended = calls.pop(0)
    ended.exchange(ended.callee, "BYE")
    calls.append(office.connect(4010, 5010))
    for call in calls[:-1]:
        office.kamailio.wait_for_output(f"found {call.id} again")
    office.wait_for_release(ended)
    calls[0].exchange(calls[0].caller, "INVITE", 4002, 5020)
    office.wait_for_ports(calls[0], [[5020], [4002]])

    # Five calls of 80 kbit/s, and room for two and a half.
    core = office.daemons["core"].client
    loads = [
        office.caller.host.send_udp(EAST, port, rate_bps=80_000, seconds=60)
        for port in (5020, 5004, 5006, 5008, 5010)
    ]
    core.patch_link("main", {"threshold": {"rate": "150kbit"}, "excess": {"rate": "200kbit"}})
    try:
        for call in calls[2:]:
            bye = call.expect_hang_up()
            office.wait_for_release(call)
            assert bye.header("From").endswith("tag=caller") and bye.header("To").endswith("tag=callee")
    finally:
        for load in loads:
            load.stop()
    calls[0].assert_is_up()


def test_a_call_that_is_silent_for_long_loses_its_flows_but_is_not_hung_up(office):
    office.edit("sites.toml", '"30min"', '"3s"')
    office.restart_kamailio()
    try:
        load = office.caller.host.send_udp(EAST, 5002, rate_bps=40_000, seconds=60)
        one_way, silent = office.connect(4002, 5002), office.connect()
        office.wait_for_release(silent)
        assert office.ports(one_way) == [[5002], [4002]]
        load.stop()
        silent.assert_is_up()
        silent.exchange(silent.caller, "INVITE", 4000, 5000)
        assert office.ports(silent) == BOTH_WAYS
    finally:
        office.edit("sites.toml", '"3s"', '"30min"')
        office.restart_kamailio()


def test_a_missing_token_stops_kamailio_with_the_file_s_name():
    with Lab() as lab, pytest.raises(LabError, match=r"sites\.toml: .*No such file.*west\.token"):
        Trunk(lab).start_kamailio()
