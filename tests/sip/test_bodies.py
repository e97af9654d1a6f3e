"""Bodies are bytes, and no damage to a message raises or hangs."""

import base64
import ipaddress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pcn.sip import Call
from tests.sip.bodies import EAST, ISUP, MIXED, T38, VIDEO, WEST, audio, beside_isup, mixed, sdp
from tests.sip.script import SITES, Script, message

PLAIN = audio(WEST, 4000)


def answered(offer, kind="application/sdp"):
    return Script(offer, kind=kind).play(200, "1 INVITE", audio(EAST, 5000))


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        (PLAIN.replace("s=-", "s=B\xfcro \x85m=video 1 RTP/AVP 0"), "Application/SDP; charset=iso-8859-1"),
        (PLAIN.replace("\r\n", "\n"), ""),
        (beside_isup(PLAIN), MIXED),
        (beside_isup(PLAIN), 'Multipart/Mixed;\r\n boundary="part"'),
        (mixed(("text/plain", audio(WEST, 9000)), ("application/sdp", PLAIN)), MIXED),
        (
            mixed(
                ("application/sdp\r\nContent-Disposition: early-session", audio(WEST, 9000)),
                ("multipart/alternative;boundary=in", beside_isup(PLAIN).replace("--part", "--in")),
            ),
            MIXED,
        ),
        (
            mixed(
                (
                    "application/sdp\r\nContent-Transfer-Encoding: base64",
                    base64.b64encode(PLAIN.encode()).decode(),
                )
            ),
            MIXED,
        ),
    ],
)
def test_the_sdp_is_found(body, kind):
    script = answered(body, kind)
    assert (script.ports(), script.gaps()) == ([4000, 5000], [])


def test_short_header_names_and_odd_display_names_are_read():
    call = Call(SITES)
    for data, sender in (
        (message("INVITE", "1 INVITE", PLAIN, tag=""), WEST),
        (message(200, "1 INVITE", audio(EAST, 5000)), EAST),
    ):
        data = data.replace(b"From: ", b'f :"J\xfcrg, <x>;tag=\\"z" ').replace(b"Content-Type", b"c")
        call.receive(data.replace(b"To: <sip:b@east>", b"t: <sip:b@east;tag=no>"), sender)
    assert len(call.flows()) == 4


@pytest.mark.parametrize(
    ("body", "kind", "reason"),
    [
        (ISUP, "application/sdp", "it has no m= line"),
        (PLAIN, "multipart/mixed", "its boundary is missing"),
        (PLAIN, "application/sdp\r\nContent-Encoding: gzip", "it is compressed"),
        (PLAIN + "m=audio 1 RTP/AVP 0\r\n" * 32, "application/sdp", "it has more than 32 streams"),
    ],
)
def test_a_body_that_cannot_be_read_says_why(body, kind, reason):
    script = answered(body, kind)
    assert script.flows() == []
    assert script.gaps() == [f"its media may not be protected: a body cannot be read, as {reason}"]


@pytest.mark.parametrize("line", ["video 70000 RTP/AVP 96", "video", "message 4002 TCP/MSRP *"])
def test_a_stream_with_no_udp_port_is_named_and_keeps_its_place(line):
    script = Script(sdp(WEST, line, "audio 4000 RTP/AVP 8"), sdp(EAST, line, "audio 5000 RTP/AVP 8"))
    assert script.ports() == [4000, 5000]
    assert script.gaps() == [
        f"its '{line.split()[0]}' stream is not protected: its m= line gives no UDP port"
    ]


def rich(address):
    voice = (
        "audio 4000 UDP/TLS/RTP/SAVPF 111 8 101\na=mid:0\na=rtpmap:111 opus/48000/2\na=rtcp:4001\na=ptime:20"
    )
    voice += (
        "\na=fmtp:111 maxaveragebitrate=64000\na=rtpmap:101 telephone-event/8000\nb=TIAS:64000\na=maxprate:50"
    )
    voice += f"\na=candidate:1 1 udp 9 {address} 4000 typ host\na=candidate:1 2 udp 8 {address} 4001 typ host"
    return sdp(
        address, voice, f"video 4002 {VIDEO}\na=mid:1", f"image 4004 {T38}", session="a=group:BUNDLE 0 1"
    )


WORDS = [b"0", b"-1", b"9" * 5000, b"nan", b"1e999", b"0.0.0.0", b"%1", b"*=", b"\r\n", b"\r\n\r\n"]
WORDS += [b"--part\r\n", f"Content-Type: {MIXED}\r\n".encode(), b"Content-Type: message/rfc822\r\n"]
WORDS += [bytes([each]) for each in b' /:=;"<\0\xb2'] + rich("2001:db8:1::2").encode().splitlines(True)
SPLINTERS = st.binary(max_size=8) | st.sampled_from(WORDS)
DAMAGE = st.lists(st.tuples(st.integers(0, 1000), st.integers(0, 12), SPLINTERS), max_size=4)
STEPS = [("INVITE", "1 INVITE", ""), (183, "1 INVITE", "b"), (200, "1 INVITE", "b")]
STEPS += [("INVITE", "2 INVITE", "b"), (200, "2 INVITE", "b"), ("ACK", "2 ACK", "b")]


@settings(max_examples=300)
@given(st.lists(DAMAGE, min_size=len(STEPS), max_size=len(STEPS)), st.booleans())
def test_whatever_the_damage_every_flow_is_one_that_an_edge_would_take(damages, is_multipart):
    call = Call(SITES)
    for (start, cseq, tag), damage in zip(STEPS, damages, strict=True):
        sender = EAST if isinstance(start, int) else WEST
        body, kind = (beside_isup(rich(sender)), MIXED) if is_multipart else (rich(sender), "application/sdp")
        whole = data = message(start, cseq, body, tag=tag, kind=kind)
        for thousandths, length, splinter in damage:
            at = len(data) * thousandths // 1000
            data = data[:at] + splinter + data[at + length :]
        call.receive(data, sender)
        call.send(whole)
        assert all(gap.isprintable() for gap in call.gaps())
        for flow in call.flows():
            src, dst = ipaddress.ip_address(flow.src), ipaddress.ip_address(flow.dst)
            assert src.version == dst.version and flow.ingress != flow.egress
            assert 0 < flow.dst_port < 65_536 and 1000 <= flow.rate <= 100_000_000


@pytest.mark.parametrize(
    "filler", ['"', "<", "\\", " ", "\r\n ", "\r\n", ";", ",", "a=candidate:1\r\n", "--part\r\n"]
)
@pytest.mark.parametrize("where", ["<sip:a@west>", "Content-Type: ", "m=audio"])
def test_the_largest_message_of_one_character_is_got_through(filler, where):
    data = message("INVITE", "1 INVITE", beside_isup(PLAIN), tag="", kind=MIXED)
    call = Call(SITES)
    call.receive(data.replace(where.encode(), (where + filler * (60_000 // len(filler))).encode(), 1), WEST)
    assert call.flows() == []


def test_parts_nested_without_end_are_unreadable():
    body = "".join(f"--{n}\r\nContent-Type: multipart/mixed;boundary={n + 1}\r\n\r\n" for n in range(1100))
    assert "more than 32 parts" in answered(body, "multipart/mixed;boundary=0").gaps()[0]
