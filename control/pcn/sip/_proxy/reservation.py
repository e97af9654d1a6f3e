"""The flows that a call holds at the edges, and the least that must be asked to make them those it needs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from .._media import MediaFlow, key_of
from .edge import Edge, Json, Refusal
from .parties import Label

# A second of its rate passes a key frame. The floor is for ICE's checks and a DTLS handshake.
_BURST_SECONDS, _MIN_BURST_BYTES = 1, 8_000
_CHANGEABLE = ("src", "src_port", "dst", "dst_port", "rate", "burst", "label", "ttl")


class Terms(NamedTuple):
    """What all the flows of a call share."""

    label: Label
    ttl_seconds: float
    priority: int
    is_emergency: bool


@dataclass
class Held:
    id: str
    flow: MediaFlow
    """As the edge has it."""
    label: str
    needs_renewal: bool = False
    packets: int = 0
    """As last counted."""


@dataclass
class Reservation:
    held: list[Held] = field(default_factory=list)

    def find(self, site: str, flow_id: str) -> Held | None:
        return next((each for each in self.held if (each.flow.ingress, each.id) == (site, flow_id)), None)

    def settle(
        self, flows: Iterable[MediaFlow], terms: Terms, edges: Mapping[str, Edge], *, may_refuse: bool = False
    ) -> list[str]:
        """Does all that it can, and says what it could not.

        With `may_refuse`, raises Refusal if the call would be left without a flow for its main stream.
        """
        wanted = sorted(flows, key=lambda flow: (flow.kind != "audio", flow.kind == "rtcp"))
        pairs, spares = self._pair(wanted)
        failures: list[str] = []
        refusing: dict[str, Refusal] = {}
        for flow, held in pairs:
            edge = edges[flow.ingress]
            try:
                if held is None or not self._change(held, flow, terms, edge):
                    if edge.name in refusing:
                        raise refusing[edge.name]
                    self._add(flow, terms, edge)
            except Refusal as refusal:
                if may_refuse and held not in self.held and flow.kind == wanted[0].kind:
                    raise
                refusing[edge.name] = refusal
                what = "is not protected" if held not in self.held else "has a flow that is out of date"
                failures.append(f"its {flow.kind!r} stream to {flow.dst} {what}: {refusal}")
        # The voice comes back after a fax, and must find its flows.
        has_fax = any(flow.kind == "image" for flow in wanted)
        for spare in (each for each in spares if not (has_fax and each.flow.kind == "rtcp")):
            try:
                edges[spare.flow.ingress].release(spare.id)
                self.held.remove(spare)
            except Refusal as refusal:
                failures.append(f"a flow will be released later: {refusal}")
        return failures

    def _pair(self, wanted: list[MediaFlow]) -> tuple[list[tuple[MediaFlow, Held | None]], list[Held]]:
        """A flow that is no longer needed is moved to where one is, since a move cannot be refused."""
        in_place = {key_of(each.flow): each for each in self.held}
        kept = [in_place.get(key_of(flow)) for flow in wanted]
        spares = [each for each in self.held if each not in kept]
        for index, flow in enumerate(wanted):
            alike = [each for each in spares if _can_become(each.flow, flow)]
            if alike and not kept[index]:
                kept[index] = spare = max(
                    alike, key=lambda each: (each.flow.kind == flow.kind, each.flow.rate)
                )
                spares.remove(spare)
        return list(zip(wanted, kept, strict=True)), spares

    def _add(self, flow: MediaFlow, terms: Terms, edge: Edge) -> None:
        label = terms.label.of(flow)
        fields = _ends(flow) | _size(flow) | {"label": label, "ttl": terms.ttl_seconds}
        fields |= {"priority": terms.priority, "emergency": terms.is_emergency}
        self.held.append(Held(_claim(edge, None, fields, flow, terms.label.key), flow, label))

    def _change(self, held: Held, flow: MediaFlow, terms: Terms, edge: Edge) -> bool:
        """False if the edge no longer has it. What adds no load is asked apart, so that it always passes."""
        if flow.kind == "image":
            flow = replace(flow, rate=max(flow.rate, held.flow.rate))
        label = terms.label.of(flow)
        fields = (
            _ends(flow) if (key_of(flow), flow.src_port) != (key_of(held.flow), held.flow.src_port) else {}
        )
        fields |= _size(flow) if flow.rate < held.flow.rate else {}
        fields |= {"label": label} if label != held.label else {}
        fields |= {"ttl": terms.ttl_seconds} if held.needs_renewal else {}
        try:
            if fields:
                _claim(edge, held.id, fields, flow, terms.label.key)
            held.flow = replace(flow, rate=min(flow.rate, held.flow.rate))
            held.label, held.needs_renewal = label, False
            if flow.rate > held.flow.rate:
                edge.ask("PATCH", f"/v1/flows/{held.id}", _size(flow))
                held.flow = flow
        except Refusal as refusal:
            if refusal.code != "not_found":
                raise
            self.held.remove(held)
            return False
        return True


def _can_become(old: MediaFlow, new: MediaFlow) -> bool:
    return (old.ingress, old.egress, old.kind == "rtcp") == (new.ingress, new.egress, new.kind == "rtcp")


def _ends(flow: MediaFlow) -> Json:
    """From any port: NAT and some gateways send from another than the SDP's."""
    return {"src": flow.src, "src_port": None, "dst": flow.dst, "dst_port": flow.dst_port}


def _size(flow: MediaFlow) -> Json:
    return {"rate": flow.rate, "burst": max(_BURST_SECONDS * flow.rate // 8, _MIN_BURST_BYTES)}


def _claim(edge: Edge, flow_id: str | None, fields: Json, flow: MediaFlow, key: str) -> str:
    """Adds or changes a flow, though another may have its ends. Gives its id."""
    route = ("PATCH", f"/v1/flows/{flow_id}") if flow_id else ("POST", "/v1/flows")
    try:
        return str(edge.ask(*route, fields)["id"])
    except Refusal as refusal:
        if refusal.code != "duplicate_flow":
            raise
        twin = edge.flow(refusal.flow_id)
    if twin:
        label = Label.read(twin.get("label"))
        if label and label.key == key and not flow_id:
            # It is this call's: an answer was lost, or another proxy on the way has asked too.
            return _claim(edge, twin["id"], {name: fields[name] for name in _CHANGEABLE}, flow, key)
        if not twin["src_port"] and (label.src_port if label else 0) != flow.src_port:
            # Some media servers take all their calls on one port.
            return _claim(edge, flow_id, fields | {"src_port": flow.src_port}, flow, key)
        edge.release(twin["id"])  # A lost BYE left it, and the phone is using its port again.
    return str(edge.ask(*route, fields)["id"])
