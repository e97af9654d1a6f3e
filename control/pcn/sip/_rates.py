"""The most that one direction of a stream may send, in bit/s with IP headers."""

from collections.abc import Iterator
from dataclasses import dataclass

from ._sdp import Codec, Stream, number

MAX_RATE = 100_000_000

# For clock drift, ICE's keep-alives, and encoders that keep to their rate only on average.
_HEADROOM = 1.1
# RFC 3550, 6.2. The floor is a report of 250 bytes twice a second.
_RTCP_SHARE, _MIN_RTCP_RATE = 0.05, 4_000

_DEFAULT_PTIME_MS, _MIN_PTIME_MS, _MAX_PTIME_MS = 20, 1, 200
_UDP_BYTES, _RTP_BYTES = 8, 12
_DTMF_BYTES, _DTMF_PACKET_RATE = 4, 50
_VIDEO_PAYLOAD_BITS, _VIDEO_FRAME_RATE = 8_000, 60
# A T.38 packet repeats up to three before it, each with a few bytes of framing.
_FAX_BPS, _MAX_FAX_BPS, _FAX_COPIES, _FAX_FRAMING_BYTES = 14_400, 33_600, 4, 24

# The payload's rate in the codec's highest mode.
_CODEC_BPS = {
    **dict.fromkeys(("pcmu", "pcma", "g722", "clearmode"), 64_000),
    **dict.fromkeys(("pcmu-wb", "pcma-wb"), 96_000),
    **dict.fromkeys(("g729", "g729a"), 8_000),
    **{f"{form}g726-{kbit}": 1000 * kbit for form in ("", "aal2-") for kbit in (16, 24, 32, 40)},
    "g723": 6_400,
    "g728": 16_000,
    "g7221": 48_000,
    "gsm": 13_200,
    "ilbc": 15_200,
    "amr": 13_200,
    "amr-wb": 24_800,
    "speex": 44_000,
}
_SAMPLE_BITS = {"l8": 8, "l16": 16, "l24": 24}
# The top of what RFC 7587, 3.1.1, advises for music.
_OPUS_MONO_BPS, _OPUS_STEREO_BPS = 64_000, 128_000
_NOT_CODECS = ("telephone-event", "cn", "red", "rtx", "ulpfec", "flexfec")


def rtcp_rate(rate: int) -> int:
    return max(round(_RTCP_SHARE * rate), _MIN_RTCP_RATE)


def common_codecs(one: Stream, other: Stream) -> list[Codec]:
    """As `one` describes them."""
    names = {codec.name for codec in other.codecs}
    return [codec for codec in one.codecs if codec.name in names and codec.name not in _NOT_CODECS]


@dataclass(frozen=True)
class Direction:
    """A description says what its author wants to receive. Where it is silent, the sender's is a hint."""

    sender: Stream
    receiver: Stream
    ip_version: int
    fallback: int | None
    """The rate of a stream whose descriptions do not tell."""

    def rate(self) -> int | None:
        """A sender may change to any codec that was agreed, without signalling."""
        if not (rates := list(self._rates())):
            return None
        # RFC 4733 lets the audio go on beside the events.
        dtmf = self._on_wire(8 * _DTMF_BYTES * _DTMF_PACKET_RATE, _DTMF_PACKET_RATE)
        return min(round(max(rates) + dtmf * self._agrees_on("telephone-event")), MAX_RATE)

    def least_rate(self) -> int | None:
        """With the leanest codec, which an answer may yet choose."""
        return min(round(min(rates)), MAX_RATE) if (rates := list(self._rates())) else None

    def _rates(self) -> Iterator[float]:
        if self.receiver.kind == "image":
            yield _HEADROOM * self._fax_rate()
            return
        codecs = common_codecs(self.receiver, self.sender) if self.receiver.kind == "audio" else []
        for rate in [self._audio_rate(codec) for codec in codecs] or [self._declared_rate()]:
            if rate or self.fallback:
                yield _HEADROOM * rate or self.fallback or 0

    def _audio_rate(self, codec: Codec) -> float:
        if codec.name in _SAMPLE_BITS:
            payload_bps: float = _SAMPLE_BITS[codec.name] * codec.clock_hz * codec.channels
        elif codec.name == "opus":
            payload_bps = min(number(codec.parameters.get("maxaveragebitrate", "")), 510_000)
            if not payload_bps and not self._declared_rate():
                payload_bps = self._usual_opus_bps(codec)
        else:
            payload_bps = _CODEC_BPS.get(codec.name, 0)
        if not payload_bps:
            return self._declared_rate()
        return self._on_wire(payload_bps * (1 + self._agrees_on("red")), self._audio_packet_rate())

    def _usual_opus_bps(self, codec: Codec) -> float:
        sent = next(each.parameters for each in self.sender.codecs if each.name == "opus")
        is_stereo = "1" in (codec.parameters.get("stereo"), sent.get("sprop-stereo"))
        hinted = min(number(sent.get("maxaveragebitrate", "")), 510_000)
        return max(_OPUS_STEREO_BPS if is_stereo else _OPUS_MONO_BPS, hinted)

    def _declared_rate(self) -> float:
        """b=TIAS counts the payload alone (RFC 3890), and b=AS the IP headers too."""
        for stream in (self.receiver, self.sender):
            rate = stream.as_bps
            if stream.tias_bps:
                usual = stream.tias_bps / _VIDEO_PAYLOAD_BITS + _VIDEO_FRAME_RATE
                usual = self._audio_packet_rate() if stream.kind == "audio" else usual
                rate = self._on_wire(stream.tias_bps, stream.max_packet_rate or usual)
            if rate:
                return rate
        return 0

    def _fax_rate(self) -> float:
        modem_bps = min(max(self.sender.fax_bps, self.receiver.fax_bps, _FAX_BPS), _MAX_FAX_BPS)
        packet_rate = 1000 / _DEFAULT_PTIME_MS
        return self._on_wire(_FAX_COPIES * modem_bps + 8 * _FAX_FRAMING_BYTES * packet_rate, packet_rate)

    def _audio_packet_rate(self) -> float:
        """Phones differ on whose ptime counts."""
        ptime_ms = min(stream.ptime_ms or _DEFAULT_PTIME_MS for stream in (self.sender, self.receiver))
        return 1000 / min(max(ptime_ms, _MIN_PTIME_MS), _MAX_PTIME_MS)

    def _on_wire(self, payload_bps: float, packet_rate: float) -> float:
        header_bytes = (20 if self.ip_version == 4 else 40) + _UDP_BYTES
        if self.receiver.is_rtp:
            extensions = min(self.sender.header_extensions, self.receiver.header_extensions, 14)
            header_bytes += _RTP_BYTES + (4 + 4 * extensions if extensions else 0)
            header_bytes += min(self.sender.srtp_tag_bytes, self.receiver.srtp_tag_bytes)
        return payload_bps + 8 * header_bytes * packet_rate

    def _agrees_on(self, name: str) -> bool:
        return all(any(codec.name == name for codec in each.codecs) for each in (self.sender, self.receiver))
