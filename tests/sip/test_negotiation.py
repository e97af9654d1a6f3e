"""Offers, answers, forks and relays: which flows a call needs at each step."""

import pytest

from pcn.sip._media import Domain
from pcn.sip._message import Message
from tests.sip.bodies import EAST, T38, VIDEO, WEST, audio, sdp
from tests.sip.script import SITES, Script, message

RELAY = "198.18.1.1"
BOTH_WAYS = [f"{WEST}>{EAST}:5000", f"{EAST}>{WEST}:4000"]


def connected():
    return Script(audio(WEST, 4000), audio(EAST, 5000))


def test_flows_begin_with_the_answer_and_end_with_the_bye():
    script = Script(audio(WEST, 4000)).play(180, "1 INVITE")
    assert script.flows() == []
    assert script.play(200, "1 INVITE", audio(EAST, 5000)).ends() == BOTH_WAYS
    assert script.play("BYE", "2 BYE", tag="stranger").ends() == BOTH_WAYS
    assert script.play("BYE", "1 BYE", client="callee").flows() == []


@pytest.mark.parametrize(("status", "method"), [(200, "ACK"), (183, "PRACK")])
def test_an_offer_in_a_reply_is_answered_by_the_next_request(status, method):
    script = Script().play(status, "1 INVITE", audio(EAST, 5000))
    assert script.flows() == []
    assert script.play(method, f"{1 + (method == 'PRACK')} {method}", audio(WEST, 4000)).ends() == BOTH_WAYS
    assert script.play(200, "1 INVITE", audio(EAST, 5000)).ends() == BOTH_WAYS


def test_an_offer_counts_only_once_it_is_answered():
    script = connected().play("INVITE", "2 INVITE", sdp(WEST, f"image 4010 {T38}"))
    assert script.ends() == script.play(488, "2 INVITE", audio(EAST, 9000)).ends() == BOTH_WAYS
    script.play("INVITE", "3 INVITE").play(200, "3 INVITE", audio(EAST, 5002))
    assert script.ends() == BOTH_WAYS
    assert script.play("ACK", "3 ACK", audio(WEST, 4000)).ports() == [4000, 5002]


def test_when_both_offer_at_once_the_accepted_offer_holds():
    script = connected().play("INVITE", "2 INVITE", audio(WEST, 4002))
    script.play("INVITE", "2 INVITE", audio(EAST, 5008), client="callee").play(
        491, "2 INVITE", client="callee"
    )
    assert script.play(200, "2 INVITE", audio(EAST, 5000)).ports() == [4002, 5000]


@pytest.mark.parametrize("client", ["caller", "callee"])
def test_a_repeat_of_an_older_answer_undoes_nothing(client):
    new = [audio(WEST, 4002), audio(EAST, 5002)][:: 1 if client == "caller" else -1]
    script = Script(audio(WEST, 4000)).play(183, "1 INVITE", audio(EAST, 5000))
    script.play("UPDATE", "2 UPDATE", new[0], client=client).play(200, "2 UPDATE", new[1], client=client)
    assert script.play(200, "1 INVITE", audio(EAST, 5000)).ports() == [4002, 5002]


@pytest.mark.parametrize("held", [audio("0.0.0.0", 4000), audio(WEST, 4000) + "a=inactive\r\n"])
def test_a_call_on_hold_keeps_its_flows(held):
    script = connected().play("INVITE", "2 INVITE", held).play(200, "2 INVITE", audio(EAST, 5000))
    assert (script.ends(), script.gaps()) == (BOTH_WAYS, [])


def test_a_declined_stream_has_no_flow():
    script = Script(audio(WEST, 4000, f"video 4002 {VIDEO}"), audio(EAST, 5000, f"video 0 {VIDEO}"))
    assert (script.ends(), script.gaps()) == (BOTH_WAYS, [])


def test_each_fork_has_early_media_until_one_answers():
    script = Script(audio(WEST, 4000))
    for tag, port in (("x", 5000), ("y", 5002), ("z", 5004)):
        script.play(183, "1 INVITE", audio(EAST, port), tag=tag, branch=tag)
    assert script.ports() == [4000, 5000, 5002, 5004]
    assert script.rate(4000) == 88_000
    assert script.play(486, "1 INVITE", tag="z", branch="z").ports() == [4000, 5000, 5002]
    assert script.play(200, "1 INVITE", tag="x", branch="x").ends() == BOTH_WAYS
    for status in (183, 200, 487):
        assert script.play(status, "1 INVITE", audio(EAST, 5006), tag="y", branch="y").ends() == BOTH_WAYS
    assert script.play("BYE", "2 BYE", tag="y").ends() == BOTH_WAYS


def test_an_invite_that_comes_again_with_credentials_starts_afresh():
    script = (
        Script(audio(WEST, 4008)).play(407, "1 INVITE").play("INVITE", "2 INVITE", audio(WEST, 4000), tag="")
    )
    assert script.play(200, "2 INVITE", audio(EAST, 5000)).ends() == BOTH_WAYS


def test_with_a_relay_only_the_leg_that_crosses_has_flows():
    script = Script(audio(WEST, 4000), relayed=audio(RELAY, 30000))
    script.play(200, "1 INVITE", audio(EAST, 5000), relayed=audio(RELAY, 30002))
    assert script.ends() == [f"{RELAY}>{EAST}:5000", f"{EAST}>{RELAY}:30000"]


def test_a_far_caller_s_leg_is_known_by_its_path_before_the_relay_gives_its_port():
    script = Script(audio(EAST, 5000), relayed=audio(RELAY, 30000))
    script.receive(message(200, "1 INVITE", audio(WEST, 4000)), WEST)
    assert script.ends() == [f"{RELAY}>{EAST}:5000", f"{EAST}>{RELAY}:30000"]
    script.send(message(200, "1 INVITE", audio(RELAY, 30002)))
    settled = [f"{RELAY}>{EAST}:5000", f"{EAST}>{RELAY}:30002"]
    assert script.ends() == settled
    script.receive(message(200, "1 INVITE", audio(WEST, 4000)), WEST)
    assert script.ends() == settled
    script.play("INVITE", "2 INVITE", audio(EAST, 5000), relayed=audio(RELAY, 30000))
    script.receive(message(200, "2 INVITE", audio(WEST, 4002)), WEST)
    assert script.ends() == settled


def test_each_leg_of_a_relay_has_its_own_codec():
    script = Script(audio(EAST, 5000), relayed=audio(RELAY, 30000, form="RTP/AVP 18"))
    script.play(200, "1 INVITE", audio("198.18.2.3", 5002, form="RTP/AVP 18"), relayed=audio(RELAY, 30002))
    assert [script.rate(port) for port in (5000, 30002, 5002, 30000)] == [88_000, 88_000, 26_400, 26_400]


@pytest.mark.parametrize("address", ["192.168.1.9", "phone.west.example"])
def test_an_address_at_no_site_gives_way_to_the_signalling_s(address):
    script = Script(audio(address, 4000), audio(EAST, 5000))
    assert script.ends() == BOTH_WAYS
    assert script.gaps() == [
        f"its 'audio' stream may not be protected: '{address}' is at no site, so {WEST} is taken for it"
    ]


def test_trickle_ice_has_a_flow_for_the_direction_that_is_known():
    script = Script(audio("0.0.0.0", 9), audio(EAST, 5000))
    assert script.ends() == BOTH_WAYS[:1]
    assert f"its 'audio' stream to {WEST} is not protected: no port is given" in script.gaps()


def test_ice_takes_its_best_candidate_at_a_site():
    def candidates(*ends):
        return "".join(f"a=candidate:{n} 1 UDP {n} {end} typ host\r\n" for n, end in enumerate(ends))

    offer = audio("198.18.1.7", 4008) + candidates("198.18.1.7 4008", f"{WEST} 4000", "10.0.0.1 4004")
    assert Script(offer, audio(EAST, 5000) + candidates(f"{EAST} 5000")).ends() == BOTH_WAYS
    assert Script(offer, audio(EAST, 5000)).ports() == [4008, 5000]
    assert Script(audio("8.8.8.8", 4008) + candidates(f"{WEST} 4000"), audio(EAST, 5000)).ends() == BOTH_WAYS


@pytest.mark.parametrize("address", ["198.18.1.3", "8.8.8.8", "2001:db8:2::2"])
def test_media_that_does_not_cross_has_no_flow_and_says_so(address):
    script = Script(audio(WEST, 4000), audio(address, 5000))
    assert script.flows() == []
    assert script.gaps() == ["its signalling crosses the domain, but its SDP names no media that does"]


@pytest.mark.parametrize(
    ("before", "offer", "added"),
    [
        (["RTP/AVP 8"], audio("198.18.1.3", 4002), 0),
        (["RTP/AVP 8"], sdp(WEST, "audio 0 RTP/AVP 8", f"image 4002 {T38}"), 0),
        (["RTP/AVP 18"], audio(WEST, 4000, form="RTP/AVP 8 9 18"), 0),
        (["RTP/AVP 18"], audio(WEST, 4000), 88_000 - 30_400),
        (["RTP/AVP 8"], audio(WEST, 4000, f"video 4002 {VIDEO}"), 1_100_000 - 4_400),
        (["RTP/AVP 8", f"video 0 {VIDEO}"], audio(WEST, 4002, f"video 4002 {VIDEO}"), 0),
        (["RTP/AVP 8", f"video 5002 {VIDEO}"], audio(WEST, 4002, f"video 4004 {VIDEO}"), 0),
    ],
)
def test_an_offer_adds_load_only_if_every_answer_would(before, offer, added):
    form, *video = before
    script = Script(
        audio(WEST, 4000, *[f"video 4002 {VIDEO}"] * len(video), form=form),
        audio(EAST, 5000, *video, form=form),
    )
    request = Message(message("INVITE", "2 INVITE", offer), WEST)
    flows = script._negotiation.added_load(request, Domain(SITES), [])
    assert [flow.rate for flow in flows] == [added] * 2 * bool(added)
