"""What boundary nodes say to each other. Unknown keys are ignored, so that nodes can be upgraded in turn."""

from collections.abc import Mapping
from typing import Annotated, Literal

from pydantic import AfterValidator, BaseModel, Field

from pcn._rules.domain import DomainSettings
from pcn._rules.edge.addresses import Address
from pcn._rules.edge.flow import Port
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.settings import MAX_PEERS, EdgeSettings, PeerSettings

REPORTS_PATH = "/v1/peer/reports"
PROBES_PATH = "/v1/peer/probes"
EGRESS_FLOWS_PATH = "/v1/peer/flows"

MAX_MARKED_FLOWS = 128
MAX_CHANGES_PER_MESSAGE = 500
MAX_PROBES_PER_QUERY = 256

Word = Annotated[str, Field(max_length=512)]
Natural = Annotated[int, Field(ge=0, lt=2**64)]
OctetRate = Annotated[float, Field(ge=0, le=1e15, description="Octets a second")]
ProbeFate = Literal["unmarked", "marked", "absent"]
_FiveTuple = tuple[Address, Address, Annotated[int, Field(ge=0, le=255)], Port, Port]


def _of_one_family(flow: _FiveTuple) -> _FiveTuple:
    if flow[0].version != flow[1].version:
        raise ValueError("both addresses must be IPv4, or both IPv6")
    return flow


WireFlow = Annotated[_FiveTuple, AfterValidator(_of_one_family)]


class PeerMessage(BaseModel):
    sender: Word
    receiver: Word
    terms: Annotated[dict[Word, Word], Field(max_length=32)] = Field(
        description="The settings that both nodes must share"
    )


class Report(PeerMessage):
    """From an egress to the decision point, for one interval (RFC 6663 section 2)."""

    epoch: Word = Field(description="Names this run of the sender")
    sequence: Natural
    ended_ns: Natural = Field(description="By the sender's monotonic clock")
    duration_ns: Natural = Field(gt=0)
    nm_rate: OctetRate
    thm_rate: OctetRate
    etm_rate: OctetRate
    cle: float | None = Field(None, ge=0, le=1)
    received_octets: Natural | None = Field(None, description="A running total, for the check on loss")
    shared_with: Annotated[list[Word], Field(max_length=MAX_PEERS)] = Field(
        default_factory=list,  # A plain default is deep-copied for every report.
        description="The other edges of the receiver's site, whose traffic is counted with its own",
    )
    excess_marked_flows: Annotated[list[WireFlow], Field(max_length=MAX_MARKED_FLOWS)] = Field(
        default_factory=list
    )

    def measurement(self) -> Measurement:
        rates = (self.nm_rate * 8, self.thm_rate * 8, self.etm_rate * 8)
        return Measurement(self.duration_ns, *rates, reported_cle=self.cle, total_bytes=self.received_octets)


class ProbeQuery(PeerMessage):
    probe_id: Natural
    more_probe_ids: Annotated[list[Natural], Field(max_length=MAX_PROBES_PER_QUERY - 1)] = []


class ProbeAnswer(BaseModel):
    fate: ProbeFate
    more_fates: list[ProbeFate] = Field([], description="In the order of `more_probe_ids`")


class Exit(BaseModel):
    """What the egress restores as one flow leaves the domain."""

    flow: WireFlow
    ecn: bool = False
    dscp: int | None = Field(None, ge=0, le=63)


class ExitChanges(PeerMessage):
    """From an ingress. Removals come first. `complete` also removes its entries of other generations."""

    generation: Word
    remove: Annotated[list[WireFlow], Field(max_length=MAX_CHANGES_PER_MESSAGE)] = []
    add: Annotated[list[Exit], Field(max_length=MAX_CHANGES_PER_MESSAGE)] = []
    complete: bool = False


def shared_terms(domain: DomainSettings, edge: EdgeSettings, peer: PeerSettings) -> dict[str, str]:
    """The settings on which this node and the peer must agree, as text that reads the same at both."""
    dscps = [f"{n}/{domain.second_dscps[n]}" if domain.dscp_m else str(n) for n in sorted(domain.dscp)]
    ends = sorted(map(str, (edge.tunnel_address, peer.tunnel_address))) if peer.tunnel_address else ["off"]
    suppression = f"{edge.suppress_cle:g} for {edge.suppress_for}" if edge.suppress_reports else "off"
    return {
        "encoding": domain.encoding,
        "marking": domain.marking,
        "behaviour": domain.behaviour,
        "dscp": ",".join(dscps),
        "u": f"{edge.u:g}" if domain.behaviour == "sm" else "unused",
        "suppression": suppression,
        "tunnel": " to ".join(ends),
    }


def disagreement(node: str, ours: Mapping[str, str], peer: str, theirs: Mapping[str, str]) -> str:
    """The terms that differ, in words; empty if there are none."""
    return "; ".join(
        f"{key} is {value} at {node} but {theirs.get(key, 'not given'):.80} at {peer}"
        for key, value in ours.items()
        if theirs.get(key) != value
    )
