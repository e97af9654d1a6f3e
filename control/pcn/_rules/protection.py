"""One router in front of one line: all its settings, from the line's rate."""

from typing import Any, Self

from pydantic import BaseModel, Field, model_validator

from pcn._errors import ConflictError, NotFoundError
from pcn._rules.link import MIN_DEFAULT_DEPTH_BYTES, InterfaceName
from pcn._rules.queue import ETHERNET_HEADER_BYTES, room_for_calls, shaped_rate
from pcn._rules.section import Section, blame
from pcn._rules.settings import Settings, parse_settings
from pcn._rules.units import MIN_RATE, Integer, Rate, depth_in_bytes, format_rate

G711_PACKET_BYTES, G711_PACKETS_PER_SECOND = 200, 50
EDGE_NAME, PEER_NAME = "router", "internet"

# Of the most that the queue can give to calls. The rest is for downloads, and for calls with smaller packets.
_ADMISSIBLE_SHARE = 0.85
# Between the two rates there is room for calls that came in just before the marks began.
_MARGIN_SHARE, _LEAST_MARGIN_SHARE = 0.08, 0.02
# Every call may send at the same moment, and a busy phone system several packets of each.
_THRESHOLD_DEPTH, _EXCESS_DEPTH = "80ms", "150ms"


class Line(Section):
    """What `pcn protect` is told."""

    interface: InterfaceName
    capacity: Rate
    calls: Rate | None = None
    overhead: Integer = Field(default=0, ge=0, le=1024)

    @property
    def call_rate(self) -> int:
        """Of one G.711 call, as the meters count it."""
        return 8 * (G711_PACKET_BYTES + self.overhead) * G711_PACKETS_PER_SECOND

    @property
    def _ceiling(self) -> int:
        """The queue counts an Ethernet header even if the meters do not."""
        queued_bytes = G711_PACKET_BYTES + max(self.overhead, ETHERNET_HEADER_BYTES)
        return room_for_calls(self.capacity) * (G711_PACKET_BYTES + self.overhead) // queued_bytes

    @property
    def admissible(self) -> int:
        """By default a whole number of calls and a half, so that the last one is clearly in or out."""
        whole_calls = int(self._ceiling * _ADMISSIBLE_SHARE / self.call_rate - 0.5)
        return self.calls or int((whole_calls + 0.5) * self.call_rate)

    @property
    def supportable(self) -> int:
        margin_calls = max(1, int(_MARGIN_SHARE * self.admissible / self.call_rate))
        return min(self._ceiling, self.admissible + margin_calls * self.call_rate)

    @model_validator(mode="after")
    def _check(self) -> Self:
        most = int(self._ceiling * (1 - _LEAST_MARGIN_SHARE)) // 1000 * 1000
        if self.calls and self.calls > most:
            raise blame(
                "calls", f"at most {format_rate(most)} of calls fit a line of {format_rate(self.capacity)}"
            )
        if self.admissible < self.call_rate:
            message = f"this leaves no room for one G.711 call of {format_rate(self.call_rate)}"
            raise blame("calls" if self.calls else "capacity", f'{message}; give a rate such as "2Mbit"')
        return self


class Protection(BaseModel):
    """What was set up. Rates are in bit/s."""

    interface: str
    link: str
    capacity: int
    shaped: int
    admissible: int
    supportable: int
    g711_calls: int


def link_on(settings: Settings, interface: str) -> str | None:
    outgoing = ((name, link) for name, link in settings.links.items() if link.hook == "tc-egress")
    return next((name for name, link in outgoing if link.interface == interface), None)


def protect(settings: Settings, line: Line, ports: str | None = None) -> tuple[Settings, Protection]:
    """Whatever else is set stays. So do the ports, unless given; an empty text removes them."""
    name = link_on(settings, line.interface) or line.interface
    _refuse_other_use(settings, name, line.interface)
    table = settings.to_dict()
    link = table["links"].setdefault(name, {"interface": line.interface})
    link |= {"watch": None, "dscp": None, "overhead": line.overhead, "queue": {"capacity": line.capacity}}
    rates = {"threshold": line.admissible, "excess": line.supportable}
    if settings.domain.marking != "dual":
        raise ConflictError("this needs both meters; remove [domain]'s encoding and marking")
    for (meter, rate), depth in zip(rates.items(), (_THRESHOLD_DEPTH, _EXCESS_DEPTH), strict=True):
        is_deep_enough = depth_in_bytes(depth, rate) >= MIN_DEFAULT_DEPTH_BYTES["voice"]
        # A link for video has its own, deeper defaults.
        link[meter] = {
            "rate": rate,
            "depth": depth if is_deep_enough and link.get("traffic") != "video" else None,
        }
    edge: dict[str, Any] = table.setdefault("edge", {"name": EDGE_NAME})
    edge |= {"inside": [line.interface], "unadmitted": "downgrade", "over_rate": "downgrade"}
    edge["pending_limit"] = max(line.supportable - line.admissible, MIN_RATE)
    auto = edge.setdefault("auto", {"dscp": settings.domain.dscp})
    if ports is not None:
        auto["ports"] = ports or None
    if not settings.peers:
        table["peers"] = {PEER_NAME: {"link": name, "prefixes": ["0.0.0.0/0", "::/0"]}}
    return parse_settings(table), Protection(
        interface=line.interface,
        link=name,
        capacity=line.capacity,
        shaped=shaped_rate(line.capacity),
        admissible=line.admissible,
        supportable=line.supportable,
        g711_calls=line.admissible // line.call_rate,
    )


def _refuse_other_use(settings: Settings, name: str, interface: str) -> None:
    if name in settings.links and link_on(settings, interface) is None:
        raise ConflictError(
            f"the link {name!r} meters something else; delete it with `pcn link delete {name}`"
        )
    if any(peer.url for peer in settings.peers.values()):
        raise ConflictError(
            "this node is an edge of a domain; set edge.auto and its link's queue in its settings instead"
        )
    if other := next(
        (peer.link for peer in settings.peers.values() if peer.link and peer.link != name), None
    ):
        taken = settings.links[other].interface
        raise ConflictError(
            f"{taken} is protected, and a router has one such line; run `pcn protect {taken} --off`"
        )


def unprotect(settings: Settings, interface: str) -> Settings:
    name = link_on(settings, interface)
    peers = {key: peer for key, peer in settings.peers.items() if not name or peer.link != name}
    if peers == settings.peers:
        raise NotFoundError(f"{interface} is not protected; `pcn status` shows what is")
    links = {key: link for key, link in settings.links.items() if key != name}
    return parse_settings(
        dict(settings) | {"links": links, "peers": peers, "edge": settings.edge if peers else None}
    )
