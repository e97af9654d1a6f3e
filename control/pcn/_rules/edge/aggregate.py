"""What a boundary node shows of the traffic between itself and one peer."""

from pydantic import BaseModel, Field

from pcn._rules.counters import Count
from pcn._rules.edge.decision import AdmissionState


class AggregateRates(BaseModel):
    """Bit/s towards the peer: what this node sends, and what the peer last reported receiving."""

    declared: int = Field(description="The sum of the admitted flows' rates")
    sent: int
    arrived: int = Field(0, description="As PCN traffic, at the peer or at another edge of its site")
    not_marked: int
    threshold_marked: int
    excess_marked: int


class AggregateCounters(BaseModel):
    """The counters of RFC 6661 section 5.2.2. Those of packets outlive pcnd; the others start with it."""

    admitted: Count = Field(description="As ingress: sent to the peer as PCN traffic")
    dropped: Count = Field(description="As ingress: of admitted flows, but kept out of the PCN class")
    not_marked: Count = Field(description="As egress: received from the peer")
    threshold_marked: Count
    excess_marked: Count
    reports_sent: int
    reports_received: int
    reports_ignored: int
    losses_of_contact: int
    blocked_seconds: float
    termination_rounds: int
    flows_admitted: int
    flows_blocked: int
    flows_terminated: int


class Aggregate(BaseModel):
    peer: str
    state: AdmissionState = Field(description="unknown: the peer is not reporting, and flows are refused")
    cle: float = Field(description="The marked share of the bytes in the last report; 0 without one")
    loss: float = Field(0, description="The share that has not arrived as PCN traffic for over two seconds")
    path_loss: bool = Field(False, description="Whether that is so much that flows are refused")
    flows: int = Field(description="Admitted at present")
    best_effort: int = Field(default=0, description="Learnt flows that go unprotected until there is room")
    refusal: str | None = Field(default=None, description="The `code` of the latest refusal, for 5 s")
    rates: AggregateRates
    counters: AggregateCounters


class AggregateList(BaseModel):
    items: list[Aggregate]
