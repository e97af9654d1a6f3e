"""Reads what a session description (RFC 8866) says of where its media goes, and how much of it there is."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import NamedTuple

MAX_STREAMS = 32
_MAX_CODECS = 64
_MAX_CANDIDATES = 32

# RFC 8840: ICE will tell later.
DISCARD_PORT = 9
UNSPECIFIED = ("0.0.0.0", "::", "")

# RFC 3551, table 4.
_STATIC_CODECS = {
    "0": "pcmu/8000",
    "2": "g726-32/8000",
    "3": "gsm/8000",
    "4": "g723/8000",
    "8": "pcma/8000",
    "9": "g722/8000",
    "10": "l16/44100/2",
    "11": "l16/44100",
    "13": "cn/8000",
    "15": "g728/8000",
    "18": "g729/8000",
}

_Fields = defaultdict[str, list[str]]
"""Values by their name in lower case: `c`, `b=as` or `a=rtpmap`."""


class UnreadableBodyError(ValueError):
    pass


class Endpoint(NamedTuple):
    address: str
    port: int


class Codec(NamedTuple):
    name: str
    clock_hz: int
    channels: int
    parameters: dict[str, str]


@dataclass(frozen=True)
class Stream:
    """One `m=` line, with what it inherits from the session. A number that is not given is 0."""

    kind: str
    protocol: str
    rtp: Endpoint
    rtcp: Endpoint
    rtcp_mux: bool
    mid: str
    bundle_only: bool
    candidates: tuple[tuple[Endpoint, Endpoint], ...]
    """ICE's, for RTP and RTCP, best first."""
    codecs: tuple[Codec, ...]
    ptime_ms: float
    as_bps: float
    tias_bps: float
    max_packet_rate: float
    fax_bps: float
    srtp_tag_bytes: int
    header_extensions: int

    @property
    def is_enabled(self) -> bool:
        return bool(self.rtp.port) or self.bundle_only

    @property
    def is_udp(self) -> bool:
        return self.protocol.startswith(("RTP/", "UDP"))

    @property
    def is_rtp(self) -> bool:
        return "RTP/" in self.protocol

    def at(self, other: "Stream") -> "Stream":
        """The same media, received where `other` is."""
        return replace(self, rtp=other.rtp, rtcp=other.rtcp, candidates=other.candidates)


@dataclass(frozen=True)
class Description:
    streams: tuple[Stream, ...]
    bundles: tuple[tuple[str, ...], ...]
    """Each BUNDLE group's mids. The first one's transport carries them all."""
    sender: str = ""
    """The address from which the message came."""

    def after(self, earlier: "Description") -> "Description":
        """0.0.0.0 is the old way to put a call on hold. The media will resume where it was."""
        kept = (
            new.at(old) if new.rtp.port and old.rtp.port and new.rtp.address in UNSPECIFIED else new
            for new, old in zip(self.streams, earlier.streams, strict=False)
        )
        return replace(self, streams=(*kept, *self.streams[len(earlier.streams) :]))


@lru_cache(maxsize=8)  # A proxy sees each body several times on its way through.
def read_sdp(body: bytes) -> Description:
    """A line that makes no sense is passed over. Raises UnreadableBodyError if the body is not SDP at all."""
    sections: list[_Fields] = [defaultdict(list)]
    # Every field that matters is ASCII, whatever the character set of the rest.
    for line in body.splitlines():
        letter, _, value = line.decode("ascii", "replace").strip().partition("=")
        if letter == "m":
            if len(sections) > MAX_STREAMS:
                raise UnreadableBodyError(f"it has more than {MAX_STREAMS} streams")
            sections.append(defaultdict(list))
        elif letter in ("a", "b"):
            name, _, value = value.partition(":")
            letter = f"{letter}={name.strip().lower()}"
        sections[-1][letter].append(value.strip())
    session, *media = sections
    if not media:
        raise UnreadableBodyError("it has no m= line")
    groups = (group.split() for group in session["a=group"][:MAX_STREAMS])
    bundles = tuple(tuple(words[1 : MAX_STREAMS + 1]) for words in groups if words[:1] == ["BUNDLE"])
    return Description(tuple(_stream(defaultdict(list, session | own)) for own in media), bundles)


def number(text: str) -> float:
    """0 for anything but a plain decimal number."""
    return float(text) if re.fullmatch(r"[0-9]{1,12}(\.[0-9]{0,12})?", text) else 0


def _stream(fields: _Fields) -> Stream:
    def first(name: str) -> str:
        return next(iter(fields[name]), "")

    kind, ports, protocol, *formats = _words(first("m"), 3)
    port = _port(ports.partition("/")[0])
    if port is None:  # It keeps its place, since an answer's streams match the offer's by position.
        port, protocol = DISCARD_PORT, ""
    rtp = Endpoint(_words(first("c"), 3)[2].partition("/")[0].strip("[]"), port)
    rtcp_port, _, _, rtcp_address, *_ = _words(first("a=rtcp"), 4)
    ptime_ms, most_ms = number(first("a=ptime")), number(first("a=maxptime"))
    return Stream(
        kind=kind.lower()[:20],
        protocol=protocol.upper()[:40],
        rtp=rtp,
        rtcp=Endpoint(rtcp_address or rtp.address, _port(rtcp_port) or (port + 1) % 65_536),
        rtcp_mux=bool(fields["a=rtcp-mux"]),
        mid=first("a=mid"),
        bundle_only=bool(fields["a=bundle-only"]),
        candidates=_candidates(fields["a=candidate"][:_MAX_CANDIDATES]),
        codecs=_codecs(formats[:_MAX_CODECS], fields),
        ptime_ms=ptime_ms or (most_ms if most_ms < 20 else 0),
        as_bps=1000 * number(first("b=as")),
        tias_bps=number(first("b=tias")),
        max_packet_rate=number(first("a=maxprate")),
        fax_bps=number(first("a=t38maxbitrate")),
        srtp_tag_bytes=_srtp_tag_bytes(protocol.upper(), fields),
        header_extensions=len(fields["a=extmap"]),
    )


def _words(text: str, at_least: int) -> list[str]:
    words = text.split()
    return words + [""] * (at_least - len(words))


def _port(text: str) -> int | None:
    return int(text) if re.fullmatch(r"[0-9]{1,5}", text) and int(text) < 65_536 else None


def _codecs(formats: list[str], fields: _Fields) -> tuple[Codec, ...]:
    def by_format(name: str) -> dict[str, str]:
        return {words[0]: "".join(words[1:]).lower() for value in fields[name] if (words := value.split())}

    names, options = _STATIC_CODECS | by_format("a=rtpmap"), by_format("a=fmtp")
    codecs = []
    for payload_type in dict.fromkeys(formats):
        name, clock, channels, *_ = f"{names.get(payload_type, payload_type)}//".split("/")
        pairs = (option.partition("=") for option in options.get(payload_type, "").split(";"))
        parameters = {key: value for key, _, value in pairs if value}
        codecs.append(Codec(name, int(number(clock)), int(number(channels)) or 1, parameters))
    return tuple(codecs)


def _candidates(lines: list[str]) -> tuple[tuple[Endpoint, Endpoint], ...]:
    """RFC 8839, 5.1. Component 1 is RTP, and 2 is RTCP."""
    found: dict[tuple[str, str, str], Endpoint] = {}
    for words in sorted((_words(line, 6) for line in lines), key=lambda words: -number(words[3])):
        foundation, component, transport, _, address, port = words[:6]
        if transport.lower() == "udp" and (usable := _port(port)):
            found.setdefault((component, foundation, address), Endpoint(address, usable))
    return tuple(
        (rtp, found.get(("2", foundation, address), rtp))
        for (component, foundation, address), rtp in found.items()
        if component == "1"
    )


def _srtp_tag_bytes(protocol: str, fields: _Fields) -> int:
    suites = [_words(line, 2)[1] for line in fields["a=crypto"]]
    if suites:
        return max(4 if suite.endswith("_32") else 10 if suite.endswith("_80") else 16 for suite in suites)
    # DTLS and ZRTP choose the suite out of sight. AES-GCM has the longest tag.
    return 16 if "SAVP" in protocol or fields["a=fingerprint"] or fields["a=zrtp-hash"] else 0
