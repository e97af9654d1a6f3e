"""The rate follows the SDP."""

import pytest

from tests.sip.bodies import EAST, T38, VIDEO, WEST, audio, sdp
from tests.sip.script import Script

OPUS = "RTP/AVP 111\na=rtpmap:111 opus/48000/2"
CRYPTO = "RTP/SAVP 8\na=crypto:1 {} inline:AAAA"


def call(kind, form, answered=None, ends=(WEST, EAST), session="", **details):
    offer = sdp(ends[0], f"{kind} 4000 {form}", session=session)
    return Script(offer, sdp(ends[1], f"{kind} 5000 {answered or form}", session=session), **details)


@pytest.mark.parametrize(
    ("form", "packet_bytes", "packet_rate"),
    [
        ("RTP/AVP 8", 200, 50),
        ("RTP/AVP 0\na=ptime:10", 120, 100),
        ("RTP/AVP 0\na=maxptime:10", 120, 100),
        ("RTP/AVP 8\na=ptime:40\na=maxptime:150", 360, 25),
        ("RTP/AVP 8\nb=AS:64", 200, 50),
        ("RTP/AVP 18", 60, 50),
        ("RTP/AVP 18 9", 200, 50),
        ("RTP/AVP 18 13", 60, 50),
        ("RTP/AVP 116\nb=AS:50\na=rtpmap:116 AMR-WB/16000/1", 102, 50),
        ("RTP/AVP 97\na=rtpmap:97 L16/16000/2", 1320, 50),
        ("RTP/AVP 8 97\na=rtpmap:97 red/8000", 360, 50),
        ("RTP/AVP 8\na=extmap:1 urn:ietf:params:rtp-hdrext:ssrc-audio-level", 208, 50),
        (CRYPTO.format("AES_CM_128_HMAC_SHA1_32"), 204, 50),
        (CRYPTO.format("AES_CM_128_HMAC_SHA1_80"), 210, 50),
        (CRYPTO.format("AEAD_AES_256_GCM"), 216, 50),
        ("UDP/TLS/RTP/SAVPF 8", 216, 50),
        (OPUS, 200, 50),
        (f"{OPUS}\na=fmtp:111 stereo=1;sprop-stereo=1", 360, 50),
        (f"{OPUS}\na=fmtp:111 stereo=1; MaxAverageBitrate=256000", 680, 50),
        (f"{OPUS}\nb=AS:144", 360, 50),
        (f"{OPUS}\nb=AS:999\nb=TIAS:32000\na=ptime:10", 80, 100),
        ("RTP/AVP 96\na=rtpmap:96 EVS/16000\nb=TIAS:24000\na=maxprate:25", 160, 25),
    ],
)
def test_audio_gets_a_tenth_more_than_its_packets_need(form, packet_bytes, packet_rate):
    assert call("audio", form).rate() == round(1.1 * 8 * packet_bytes * packet_rate)


def test_ipv6_has_longer_headers():
    assert call("audio", "RTP/AVP 8", ends=("2001:db8:1::2", "2001:DB8:2:0::2")).rate() == 96_800


def test_only_what_both_agree_on_counts():
    dtmf = "101\na=rtpmap:101 telephone-event/8000"
    assert call("audio", f"RTP/AVP 8 18 {dtmf}", "RTP/AVP 18").rate() == 26_400
    assert call("audio", f"RTP/AVP 8 {dtmf}").rate() == 88_000 + 8 * 44 * 50


def test_the_shorter_ptime_holds_both_ways():
    script = call("audio", "RTP/AVP 8\na=ptime:10", "RTP/AVP 8\na=ptime:30")
    assert script.rate(4000) == script.rate(5000) == 105_600


def test_each_direction_follows_its_receiver_s_bandwidth():
    script = call("video", "RTP/AVP 96\nb=AS:4000", "RTP/AVP 96\nb=AS:500")
    assert (script.rate(4000), script.rate(5000)) == (4_400_000, 550_000)
    assert call("video", VIDEO, "RTP/AVP 96").rate() == 1_100_000
    assert call("video", "RTP/AVP 96", session="b=AS:1000").rate() == 1_100_000
    assert call("video", "RTP/AVP 96\nb=AS:999999999999").rate() == 100_000_000


def test_rtcp_has_a_flow_of_its_own_unless_both_multiplex_it():
    script = call("audio", "RTP/AVP 8\na=rtcp-mux", "RTP/AVP 8\na=rtcp:5009 IN IP4 198.18.2.9")
    reports = {(f.src, f.dst, f.dst_port, f.rate) for f in script.flows() if f.kind == "rtcp"}
    assert reports == {(WEST, "198.18.2.9", 5009, 4_400), ("198.18.2.9", WEST, 4001, 4_400)}
    assert [flow.rate for flow in call("audio", "RTP/AVP 8\na=rtcp-mux").flows()] == [92_400] * 2


def test_a_fax_has_room_for_its_redundancy_and_no_rtcp():
    script = call("image", T38)
    assert len(script.flows()) == 2
    assert 4 * 14_400 + 50 * 8 * 28 < script.rate() < 88_000


@pytest.mark.parametrize(
    ("kind", "form"), [("audio", "RTP/AVP 96\na=rtpmap:96 new/8000"), ("video", "RTP/AVP 96")]
)
def test_the_settings_give_the_rate_that_the_sdp_does_not(kind, form):
    assert call(kind, form, rates={kind: 123_000}).rate() == 123_000
    script = call(kind, form)
    assert script.flows() == []
    assert script.gaps() == [f"its '{kind}' stream is not protected: no b= line or [rates] gives its rate"]


@pytest.mark.parametrize("video_port", ["4000", "4002", "0"])
@pytest.mark.parametrize(("bandwidth", "video_rate"), [("\nb=AS:1000", 1_100_000), ("", 2_500_000)])
def test_a_bundle_is_one_flow_each_way_with_the_sum_of_its_rates(video_port, bandwidth, video_rate):
    def bundle(address, port, video_port):
        video = f"video {video_port} RTP/AVP 96\na=mid:v{bandwidth}" + "\na=bundle-only" * (video_port == "0")
        return sdp(address, video, f"audio {port} RTP/AVP 8\na=mid:a", session="a=group:BUNDLE a v")

    flows = Script(bundle(WEST, 4000, video_port), bundle(EAST, 5000, "5000")).flows()
    total = round(1.05 * (88_000 + video_rate))
    assert [(f.dst_port, f.rate, f.kind) for f in flows] == [(4000, total, "audio"), (5000, total, "audio")]


def test_a_bundle_that_the_answer_declines_is_none():
    offer = audio(WEST, 4000, f"video 4002 {VIDEO}\na=mid:v", form="RTP/AVP 8\na=mid:a")
    offer = offer.replace("t=0 0", "t=0 0\r\na=group:BUNDLE a v")
    assert Script(offer, audio(EAST, 5000, f"video 5002 {VIDEO}")).ports() == [4000, 4002, 5000, 5002]
