"""Debian's own kamailio.cfg, with its registrar, NAT support and rtpengine, and the three lines added."""

import re
import struct
from itertools import dropwhile
from pathlib import Path

import pytest

from pcn.lab import wait_until
from tests.sip.bodies import EAST, VIDEO, WEST, audio
from tests.sip.dialogs import Call, Phone
from tests.sip.office import BOTH_WAYS, NONE, packets_of
from tests.sip.programs import KINDS, Baresip, is_rtp, start_rtpengine

pytestmark = pytest.mark.kernel

RELAY = "198.18.1.1"
INNER = "10.0.0.9"
each_transport = pytest.mark.parametrize("transport", ["udp", "tcp"])


def prepare(office):
    text = Path("/etc/kamailio/kamailio.cfg").read_text()
    for pattern, replacement in {
        # Where and how it runs.
        r"#!KAMAILIO": r"\g<0>\n#!define WITH_NAT\n#!define WITH_RTPENGINE",
        r"children=\d+": f"children=2\nauto_aliases=no\nlisten={RELAY}:5060",
        r"debug=.*": "debug=1",
        r'loadmodule "ctl.so"': rf'\g<0>\nmodparam("ctl", "binrpc", "unix:{office.folder}/ctl")',
        # What the guide says to add.
        r"request_route {": r'loadmodule "dialog.so"\nloadmodule "htable.so"\ninclude_file "pcn.cfg"\n\g<0>',
        r"\tif ?\(!t_relay\(\)\)": r"\troute(PCN_REQUEST);\n\g<0>",
        r"reply_route {": r"\g<0>\n\troute(PCN_REPLY);",
        # A route of the operator's own, which pcn.cfg has too.
        r"route\[RELAY\] {": r'onsend_route { xlog("L_NOTICE", "sent $ci\\n"); }\n\g<0>',
    }.items():
        text, count = re.subn(f"^{pattern}", replacement, text, count=1, flags=re.MULTILINE)
        assert count, pattern
    (office.folder / "kamailio.cfg").write_text(text)
    start_rtpengine(office.west, RELAY)


def phones(office, transport="udp", behind_nat=()):
    pair = [Phone(end, office.proxy_address, transport) for end in (office.caller, office.callee)]
    for phone in (pair[index] for index in behind_nat):
        phone.sent_by = f"{INNER}:5060"
        phone.contact = f"sip:phone@{phone.sent_by};transport={transport}"
    return pair


def dial(caller, callee, offer):
    return Call(caller, callee, offer, uri=callee.register(f"user{id(callee)}"))


def ends(office, call):
    return [
        [(f.src, f.dst, f.dst_port) for f in flows if " rtcp " not in f.label]
        for flows in office.flows_of(call)
    ]


@each_transport
def test_a_call_to_a_registered_phone_is_protected(office, transport):
    call = dial(*phones(office, transport), 4000).ring().answer(5000)
    assert office.ports(call) == BOTH_WAYS
    assert office.send_media(4000, (EAST, 5000)) == {"protected": 10}
    call.exchange(call.callee, "BYE")
    assert office.flows_of(call) == NONE
    assert f"sent {call.id}" in office.kamailio.log


@each_transport
def test_the_flows_of_a_relayed_call_name_what_crosses_the_trunk(office, transport):
    call = dial(*phones(office, transport, behind_nat=[1]), 4000).ring().answer(audio(INNER, 5000))
    assert call.invite.media[0] == RELAY
    assert ends(office, call) == [[(RELAY, EAST, 5000)], [(EAST, *call.invite.media)]]
    assert office.send_media(4000, call.answered.media) == {"protected": 10}
    office.terminate_flows("east")
    call.expect_hang_up()
    office.wait_for_release(call)


def test_a_far_caller_s_flow_names_the_port_that_the_relay_gives_in_the_answer(office):
    callee, caller = phones(office, behind_nat=[1])
    call = dial(caller, callee, audio(INNER, 5000)).ring().answer(4000)
    assert ends(office, call) == [[(RELAY, EAST, 5000)], [(EAST, *call.answered.media)]]
    with office.full():
        _, reply = call.exchange(caller, "INVITE", audio(INNER, 5002), 4002)
        assert ends(office, call) == [[(RELAY, EAST, 5002)], [(EAST, *reply.media)]]
        call.expect_refused_offer(caller, audio(INNER, 5002, f"video 5004 {VIDEO}"))
    call.assert_is_up()


def test_relayed_calls_get_503_on_a_full_link_even_between_two_far_phones(office):
    near, far = phones(office, behind_nat=[1])
    neighbour = Phone(office.callee, office.proxy_address)
    with office.full():
        for caller in (near, neighbour):
            call = dial(caller, far, 4000)
            call.expect_failure(503)
            assert not far.has("INVITE", call.id)


@each_transport
def test_a_callee_behind_nat_who_is_refused_at_the_answer_gets_ack_and_bye(office, transport):
    call = dial(*phones(office, transport, behind_nat=[1]), 4000).ring()
    office.fill_table("west")
    call.callee.reply(call.invite, 200, audio(INNER, 5000))
    call.expect_failure(503)
    call.callee.expect("ACK", call.id)
    call.expect_hang_up(call.callee)


def ring_group(office, far_first=False):
    (caller, far), near = phones(office), Phone(office.caller, office.proxy_address)
    for phone in (far, near) if far_first else (near, far):
        uri = phone.register(f"group{id(far)}")
    return Call(caller, near, 4000, uri=uri).ring(), far


@pytest.mark.parametrize("far_first", [False, True])
def test_on_a_full_link_only_the_local_phone_of_a_group_rings(office, far_first):
    with office.full():
        call, far = ring_group(office, far_first)
        assert office.flows_of(call.answer(4002)) == NONE
    assert not far.has("INVITE", call.id)


def test_the_local_phone_can_answer_after_the_far_one_was_refused(office):
    call, far = ring_group(office)
    invite = far.expect("INVITE", call.id)
    office.fill_table("west")
    far.reply(invite, 183, 5000, tag="far")
    assert "m=audio" not in call.caller.expect("180", call.id)
    far.reply(invite, 200, 5000, tag="far")
    call.expect_hang_up(far)
    assert call.answer(4002).answered.media == (WEST, 4002)
    assert office.flows_of(call) == NONE
    call.assert_is_up()


def test_every_rtp_packet_of_real_phones_is_protected_both_ways(office):
    office.widen_line()
    lab, taps = office.lab, [office.core.interfaces[name].tap("in") for name in ("west", "main")]
    pairs = {}
    for kind in KINDS:
        callee = Baresip(lab, office.callee, kind, registrar=RELAY)
        pairs[kind] = Baresip(lab, office.caller, kind, registrar=RELAY, dial=callee.uri), callee

    def streams():
        rtp = [each for tap in taps for each in packets_of(tap.frames()) if is_rtp(each.payload)]
        found = {
            (kind, side): [each for each in rtp if each.src_port in phone.rtp_ports]
            for kind, pair in pairs.items()
            for side, phone in enumerate(pair)
        }
        return found if min(map(len, found.values())) >= 150 else None

    sent = wait_until(streams, "three seconds of each stream")
    rates = {flow.dst_port: flow.rate for edge in office.edges for flow in edge.flows()}
    for pair in pairs.values():
        pair[0].process.stop()
    for (kind, side), packets in sent.items():
        if side:  # A callee may send as it answers, before anyone knows where from.
            packets = list(dropwhile(lambda each: not each.is_protected, packets))
        assert len(packets) > 50 and all(each.is_protected for each in packets), (kind, side)
        # By the stream's own clock, so that a long call would pass too.
        first, last = (struct.unpack_from("!I", each.payload, 4)[0] for each in (packets[0], packets[-1]))
        seconds = (last - first) % 2**32 / (48_000 if kind == "opus" else 8_000)
        rate = 8 * sum(each.size for each in packets[1:]) / seconds
        assert 0.6 < rate / rates[packets[0].dst_port] < 0.95, (kind, side)
    wait_until(lambda: not any(list(edge.flows()) for edge in office.edges), "the flows to be released")
    for pair in pairs.values():
        pair[1].process.stop()
