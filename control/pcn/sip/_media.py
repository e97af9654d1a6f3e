"""From an offer and its answer to the flows that cross the domain."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network
from itertools import permutations
from typing import NamedTuple

from ._rates import MAX_RATE, Direction, rtcp_rate
from ._sdp import DISCARD_PORT, Description, Endpoint, Stream

# A stream of unknown rate would otherwise use up that of the audio with which it shares a port.
_BUNDLED_RATES = {"video": 2_500_000}
_OTHER_BUNDLED_RATE = 100_000


@lru_cache(maxsize=4096)
def parse_address(text: str) -> IPv4Address | IPv6Address | None:
    try:
        return None if "%" in text else ip_address(text.strip("[]"))
    except ValueError:
        return None


class Domain:
    """The prefixes behind each edge, and by kind of media the bit/s to ask for if the SDP does not say."""

    def __init__(self, sites: Mapping[str, Iterable[str]], rates: Mapping[str, int] | None = None) -> None:
        homes = [(ip_network(prefix), name) for name, prefixes in sites.items() for prefix in prefixes]
        self._homes = sorted(homes, key=lambda home: -home[0].prefixlen)
        self.rates = dict(rates or {})

    def site_of(self, address: str) -> str | None:
        """The longest prefix wins. A host name is at no site."""
        parsed = parse_address(address)
        if parsed is None or parsed.is_unspecified:
            return None
        return next((name for prefix, name in self._homes if parsed in prefix), None)


@dataclass(frozen=True, slots=True)
class MediaFlow:
    """One direction of UDP. `src_port` is where its sender listens, and not always where it sends from."""

    ingress: str
    egress: str
    src: str
    src_port: int
    dst: str
    dst_port: int
    rate: int
    kind: str
    """As in the `m=` line, or `rtcp`. Audio gives its name to a bundle."""


FlowKey = tuple[str, str, int]


def key_of(flow: MediaFlow) -> FlowKey:
    return flow.src, flow.dst, flow.dst_port


class Side(NamedTuple):
    """One party's description as it reached the proxy, and as it left. A media relay makes them differ."""

    received: Description
    sent: Description

    @property
    def is_relayed(self) -> bool:
        return [each.rtp for each in self.received.streams] != [each.rtp for each in self.sent.streams]


@dataclass
class Plan:
    flows: dict[FlowKey, MediaFlow] = field(default_factory=dict)
    gaps: list[str] = field(default_factory=list)
    """Why some media may go unprotected, for the log."""

    def add(self, flow: MediaFlow) -> None:
        """Streams that share a port add up."""
        if twin := self.flows.get(key_of(flow)):
            named = flow if flow.kind == "audio" or twin.kind == "rtcp" else twin
            flow = replace(named, rate=min(twin.rate + flow.rate, MAX_RATE))
        self.flows[key_of(flow)] = flow

    def include(self, other: "Plan") -> None:
        """Forks that share a port take turns."""
        for key, flow in other.flows.items():
            self.flows[key] = max(self.flows.get(key, flow), flow, key=lambda each: each.rate)
        self.gaps += [gap for gap in other.gaps if gap not in self.gaps]


class Place(NamedTuple):
    """Where a party's media is on the way through the domain."""

    rtp: Endpoint
    rtcp: Endpoint
    doubt: str = ""


def plan(offer: Side, answer: Side, domain: Domain, *, least: bool = False) -> Plan:
    """Both directions, even on hold, so that resuming adds no load. `least` takes the leanest codecs."""
    offer, answer = (
        side._replace(sent=replace(side.sent, sender=side.received.sender)) for side in (offer, answer)
    )
    whole = _leg(offer.sent, answer.received, domain, least)
    if offer.is_relayed or answer.is_relayed:
        whole.include(_leg(offer.received, answer.sent, domain, least))
    sites = {domain.site_of(side.received.sender) for side in (offer, answer)}
    if not whole.flows and not whole.gaps and len(sites - {None}) == 2:
        whole.gaps.append("its signalling crosses the domain, but its SDP names no media that does")
    return whole


def locate(stream: Stream, sender: str, domain: Domain, *, uses_ice: bool = False) -> list[Place]:
    """The places at a site that it may use, likeliest first."""
    default, candidates = [(stream.rtp, stream.rtcp)], list(stream.candidates)
    offered = candidates + default if uses_ice else default + candidates
    if places := [Place(*pair) for pair in offered if domain.site_of(pair[0].address)]:
        return places
    address = parse_address(stream.rtp.address)
    if (address and address.is_global) or not domain.site_of(sender):
        return []
    # Behind NAT, under a name or not yet known. Most such media comes from where the signalling does.
    doubt = f"{stream.rtp.address!r:.60} is at no site, so {sender} is taken for it"
    return [Place(Endpoint(sender, stream.rtp.port), Endpoint(sender, stream.rtcp.port), doubt)]


def _leg(offer: Description, answer: Description, domain: Domain, least: bool) -> Plan:
    leg = Plan()
    pairs = list(zip(offer.streams, answer.streams, strict=False))
    for streams in pairs:
        carriers, is_bundled = _carriers(streams, pairs, answer.bundles if offer.bundles else ())
        if not all(carrier.rtp.port for carrier in carriers):
            continue
        uses_ice = all(carrier.candidates for carrier in carriers)
        ours = locate(carriers[0], offer.sender, domain, uses_ice=uses_ice)
        theirs = locate(carriers[1], answer.sender, domain, uses_ice=uses_ice)
        choices = ((a, b) for a in ours for b in theirs if _version(a) == _version(b))
        if not (places := next(choices, None)) or len({domain.site_of(p.rtp.address) for p in places}) == 1:
            continue
        kind = streams[1].kind
        if not all(carrier.is_udp for carrier in carriers):
            leg.gaps.append(f"its {kind!r} stream is not protected: its m= line gives no UDP port")
            continue
        leg.gaps += [f"its {kind!r} stream may not be protected: {p.doubt}" for p in places if p.doubt]
        if uses_ice and any(len({p.rtp.address for p in each}) > 1 for each in (ours, theirs)):
            leg.gaps.append(f"its {kind!r} stream is protected only between ICE's best candidates")
        fallback = domain.rates.get(kind)
        if is_bundled and not fallback:
            fallback = _BUNDLED_RATES.get(kind, _OTHER_BUNDLED_RATE)
        has_mux = is_bundled or all(carrier.rtcp_mux for carrier in carriers)
        # The answerer comes first, since it may already be sending.
        for (receiver, target), (sender, source) in permutations(zip(streams, places, strict=True)):
            direction = Direction(sender, receiver, _version(source), fallback)
            if not (rate := direction.least_rate() if least else direction.rate()):
                leg.gaps.append(f"its {kind!r} stream is not protected: no b= line or [rates] gives its rate")
            elif target.rtp.port == DISCARD_PORT:
                leg.gaps.append(
                    f"its {kind!r} stream to {target.rtp.address} is not protected: no port is given"
                )
            else:
                parts = [(source.rtp, target.rtp, rate, kind)]
                if receiver.is_rtp and not least:
                    ends = (source.rtp, target.rtp) if has_mux else (source.rtcp, target.rtcp)
                    parts.append((*ends, rtcp_rate(rate), "rtcp"))
                for flow in _flows(parts, domain):
                    leg.add(flow)
    leg.gaps = list(dict.fromkeys(leg.gaps))
    return leg


def _carriers(
    streams: tuple[Stream, Stream], pairs: list[tuple[Stream, Stream]], bundles: Iterable[tuple[str, ...]]
) -> tuple[tuple[Stream, Stream], bool]:
    """The offered and answered streams whose transport these use (RFC 9143), and whether by a bundle."""
    for mids in bundles:
        if streams[1].mid in mids and all(stream.is_enabled for stream in streams):
            return next((pair for pair in pairs if pair[1].mid == mids[0]), streams), True
    return streams, False


def _flows(parts: list[tuple[Endpoint, Endpoint, int, str]], domain: Domain) -> Iterator[MediaFlow]:
    for source, target, rate, kind in parts:
        src, dst = parse_address(source.address), parse_address(target.address)
        ingress, egress = domain.site_of(source.address), domain.site_of(target.address)
        if (
            src
            and dst
            and src.version == dst.version
            and target.port
            and ingress
            and egress not in (None, ingress)
        ):
            yield MediaFlow(ingress, str(egress), str(src), source.port, str(dst), target.port, rate, kind)


def _version(place: Place) -> int:
    return 6 if ":" in place.rtp.address else 4
