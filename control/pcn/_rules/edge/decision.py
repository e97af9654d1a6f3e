"""The decision point for one ingress-egress aggregate (section 3.3 of RFC 6661 and RFC 6662, and PSDM)."""

import random
from dataclasses import dataclass
from enum import Enum, auto
from typing import Literal

from pcn._rules.edge.admission import Allowances, Refusal
from pcn._rules.edge.delivery import Delivery
from pcn._rules.edge.detours import Detours
from pcn._rules.edge.flow_rates import FlowRates
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.overload import Observation
from pcn._rules.edge.own_link import WINDOW_NS, OwnLink
from pcn._rules.edge.policy import Policy
from pcn._rules.edge.selection import AdmittedFlows
from pcn._rules.edge.sent_rate import ByteHistory
from pcn._rules.edge.termination import Round, Terminator
from pcn._rules.units import NS_PER_SECOND

AdmissionState = Literal["admit", "block", "unknown"]

_STILL_LOST_NS = 60 * NS_PER_SECOND
# Under PSDM the state only describes the last probe, and says nothing once that is old.
_PROBE_MEMORY_NS = NS_PER_SECOND
_CHANCE = random.Random()


class Contact(Enum):
    """A change in contact with the egress, which RFC 6661 section 5.2.1.1 has logged."""

    LOST = auto()
    STILL_LOST = auto()
    REGAINED = auto()


@dataclass(frozen=True)
class Outcome:
    """What a report led to."""

    contact: Contact | None
    round: Round | None


class DecisionPoint:
    """Feed it reports, readings of the sent bytes and the passing time; it says what to admit and to end."""

    def __init__(
        self,
        now_ns: int,
        policy: Policy,
        flows: AdmittedFlows,
        peer: str = "",
        detours: Detours | None = None,
        chance: random.Random | None = None,
    ) -> None:
        self.policy = policy
        self.flows = flows
        self.sent = ByteHistory()
        self.delivery = Delivery(peer, self.sent, detours or Detours())
        self.allowances = Allowances(flows)
        self.round_trip_ns = 0
        self.own_link: OwnLink | None = None
        """If that is the whole path, its load is known."""
        self.state: AdmissionState = "unknown"
        self.latest: Measurement | None = None
        self.reports = 0
        self.losses_of_contact = 0
        self.rounds = 0
        self._chance = chance or _CHANCE
        self._terminator = Terminator(self._chance)
        self._heard_ns = now_ns
        self._lost_ns: int | None = None
        self._loss_repeated = False
        self._probe_marked_ns: int | None = None
        self._blocked_ns = 0
        self._state_since_ns = now_ns
        self.set_policy(now_ns, policy)

    @property
    def lost(self) -> bool:
        return self._lost_ns is not None

    @property
    def refuses_flows(self) -> bool:
        """Under PSDM a request that is not refused here still has to pass its own probe."""
        if not self.policy.admission:
            return False
        if self.policy.behaviour == "psdm":
            return self.latest is None or self.delivery.is_lossy
        return self.state != "admit"

    def refusal(self, now_ns: int, rate: int) -> Refusal | None:
        """Why an ordinary flow would be refused now. An emergency flow then needs `has_emergency_room`."""
        if self.refuses_flows:
            if self.latest is None:
                return "peer_silent"
            return "path_loss" if self.delivery.is_lossy else "pre_congested"
        if not self.policy.admission:
            return None
        if (link := self.own_link) is None:
            return self.allowances.refusal(now_ns, rate, self.policy)
        if not link.has_room(rate):
            return "pre_congested"
        return None if link.has_room(rate, self.allowances.pending_rate) else "pending_limit"

    @property
    def has_emergency_room(self) -> bool:
        return self.allowances.has_emergency_room(self.policy)

    def on_admitted(self, now_ns: int, flow_id: str, is_exception: bool = False) -> None:
        """Once the flow is in `flows`. An exception is an emergency flow that passed only as such."""
        self.allowances.note_admitted(now_ns, flow_id, is_exception, self.policy, self._lag_ns)

    @property
    def _lag_ns(self) -> int:
        return WINDOW_NS if self.own_link else 3 * self.policy.interval_ns + self.round_trip_ns

    def blocked_ns(self, now_ns: int) -> int:
        """The total time spent in the state "block"."""
        return self._blocked_ns + (max(now_ns - self._state_since_ns, 0) if self.state == "block" else 0)

    def set_policy(self, now_ns: int, policy: Policy) -> None:
        if policy.behaviour != self.policy.behaviour:
            self._terminator = Terminator(self._chance)
        self.policy = policy
        suppressed_ns = policy.suppression.longest_ns if policy.suppression else 0
        self.delivery.expect_reports_every(policy.interval_ns + suppressed_ns)
        self._update_state(now_ns)

    def on_report(self, now_ns: int, measurement: Measurement, ended_ns: int) -> Outcome:
        """Act on a report whose interval ended at `ended_ns`. A round's flows are removed from `flows`."""
        contact = Contact.REGAINED if self.lost else None
        self.reports += 1
        sent_rate = self.sent.rate(ended_ns - self.round_trip_ns, measurement.duration_ns)
        measurement = self.delivery.take(measurement, ended_ns, self.round_trip_ns)
        self.latest, self._heard_ns, self._lost_ns = measurement, now_ns, None
        self._update_state(now_ns)
        if not self.policy.termination:
            self._terminator = Terminator(self._chance)
            return Outcome(contact, None)
        seen = Observation(measurement, ended_ns, sent_rate, is_exact=self.own_link is not None)
        decided = self._terminator.observe(now_ns, seen, self.flows, self.policy, self.round_trip_ns)
        return Outcome(contact, self._take(decided) if decided else None)

    def on_link_lowered(self, now_ns: int, supportable_rate: int) -> Round | None:
        """A node that lowers its own link's rate below the load need not wait for marks to tell it so."""
        share = (
            self.own_link.share_above(supportable_rate) if self.own_link and self.policy.termination else 0
        )
        amount_rate = share * self.sent.rate(now_ns, WINDOW_NS)
        choice = self.flows.choose(now_ns, amount_rate, FlowRates([], self.flows.declared_rate))
        if choice.next_id and choice.rest_rate > choice.next_rate / 4:
            choice.flow_ids.append(choice.next_id)
        return self._take(Round(amount_rate, choice.flow_ids)) if choice.flow_ids else None

    def _take(self, decided: Round) -> Round:
        self.rounds += 1
        for flow_id in decided.flow_ids:
            self.flows.discard(flow_id)
        return decided

    def on_round_enforced(self, now_ns: int) -> None:
        """Start the pause afresh, since ending many flows takes time."""
        self._terminator.restart_pause(now_ns)

    def on_probe(self, now_ns: int, arrived_unmarked: bool) -> bool:
        """Whether PSDM admits the flow that this probe stood for. A lost probe counts as marked."""
        self._probe_marked_ns = None if arrived_unmarked else now_ns
        self._update_state(now_ns)
        return arrived_unmarked

    def on_time(self, now_ns: int) -> Contact | None:
        """Run the timer t_recvFail. Silence blocks new flows and terminates none."""
        self.allowances.on_time(now_ns, self._lag_ns)
        if self._lost_ns is None:
            if now_ns - self._heard_ns < self.policy.silence_allowed_ns(
                self.latest.cle if self.latest else 0
            ):
                return None
            self.losses_of_contact += 1
            self.latest, self._lost_ns, self._loss_repeated = None, now_ns, False
            self.delivery.forget()
            self._terminator = Terminator(self._chance)
            self._update_state(now_ns)
            return Contact.LOST
        if not self._loss_repeated and now_ns - self._lost_ns >= _STILL_LOST_NS:
            self._loss_repeated = True
            return Contact.STILL_LOST
        return None

    def _update_state(self, now_ns: int) -> None:
        self._blocked_ns, self._state_since_ns = self.blocked_ns(now_ns), now_ns
        if self.latest is None:
            self.state = "unknown"
        elif self.delivery.is_lossy:
            self.state = "block"
        elif self.policy.behaviour == "psdm":
            marked_ns = self._probe_marked_ns
            self.state = (
                "block" if marked_ns is not None and now_ns - marked_ns < _PROBE_MEMORY_NS else "admit"
            )
        elif self.own_link and self.own_link.is_full:
            self.state = "block"
        elif self.latest.cle < self.policy.cle_limit:
            self.state = "admit"
        else:
            self.state = "block"
            self.allowances.note_full(now_ns)
