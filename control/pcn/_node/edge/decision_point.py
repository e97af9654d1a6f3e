"""Drives each peer's decision point with its reports and this node's readings, and acts on the outcome."""

import time
from collections.abc import Callable
from datetime import UTC, datetime

from pcn._dataplane.edge.interface import FlowKey, PeerCounters
from pcn._errors import PcnError
from pcn._node.edge.loop import SLICE, in_slices
from pcn._node.edge.setup import Setup
from pcn._node.edge.state import EdgeState, Peer, Reading
from pcn._rules.counters import Count, Counters
from pcn._rules.edge.aggregate import Aggregate, AggregateCounters, AggregateRates
from pcn._rules.edge.decision import Contact, DecisionPoint
from pcn._rules.edge.flow_rates import Usage
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.messages import Report
from pcn._rules.edge.own_link import OwnLink
from pcn._rules.edge.syslog import SYSTEM_LOG, LogMessage, contact_message, send_log, termination_message
from pcn._rules.edge.termination import Round
from pcn._rules.units import NS_PER_SECOND

_PATH_LOSS = (
    "{loss:.0%} of what is sent to {peer} does not arrive there as PCN traffic{outcome}. Look for a hop that "
    "clears the DSCP or the ECN field, a firewall or a missing route, rates set above what a line carries, "
    "a link with no priority queue, or a prefix that {peer} lists under another edge; `pcn domain check` "
    "finds some of these"
)
_TUNNEL_NEEDED = (
    "calls to {peer} also enter the domain at {twins}, and {peer} cannot tell them from this node's, so the "
    "wrong ones may be refused or ended. Give the three a tunnel_address, or route all calls through one edge"
)
_MORE_THAN_JITTER = 1.25


class DecisionPoints:
    def __init__(self, state: EdgeState, read_link: Callable[[str], Counters | None]) -> None:
        self._state, self._read_link = state, read_link
        self._links: dict[str, OwnLink] = {}
        self._read_ns = 0

    def new_point(self, name: str) -> DecisionPoint:
        state = self._state
        flows = state.table.admitted[name]
        flows.usage = self._usage
        return DecisionPoint(time.monotonic_ns(), state.setup.policy, flows, name, state.detours)

    def follow(self, before: Setup) -> None:
        state, setup, now_ns = self._state, self._state.setup, time.monotonic_ns()
        state.detours.twins.clear()
        state.detours.twins.update(setup.twins)
        self._links = {name: self._links.get(name) or OwnLink() for name in setup.admissible_rates}
        for name, link in self._links.items():
            link.admissible_rate, link.overhead_bytes = (
                setup.admissible_rates[name],
                setup.links[name].overhead,
            )
        for name, peer in state.peers.items():
            peer.point.own_link = self._links.get(setup.peers[name].link or "")
            peer.point.set_policy(now_ns, setup.policy_for(name))
            if peer.point.own_link and peer.point.latest is None:  # There is no report to wait for.
                self._decide(name, peer, Measurement(setup.interval_ns), now_ns)
        lowered = {
            name: rate
            for name, rate in setup.supportable_rates.items()
            if rate < before.supportable_rates.get(name, 0)
        }
        for name, peer in state.peers.items():
            if (rate := lowered.get(setup.peers[name].link or "")) and (
                decided := peer.point.on_link_lowered(now_ns, rate)
            ):
                self._enforce(name, peer, decided)

    def _usage(self, flow_id: str) -> Usage:
        record = self._state.table.by_id[flow_id]
        traffic = self._state.maps.traffic(record.key)
        age_ns = round((time.time() - record.admitted_at) * NS_PER_SECOND)
        return Usage(traffic.bytes, age_ns, time.monotonic_ns() - traffic.last_ns)

    def on_reading(self, reading: Reading) -> None:
        self._record_sent(reading)
        for name, link in self._links.items():
            if counters := self._read_link(name):
                competing = self._state.setup.links[name].competing
                link.take(reading.time_ns, counters, bool(competing and competing.metered))
        for name, peer in self._state.peers.items():
            if own_link := peer.point.own_link:
                sent_rate = peer.point.sent.rate(reading.time_ns, self._state.setup.interval_ns)
                if measurement := own_link.measurement(sent_rate):
                    self._decide(name, peer, measurement, reading.time_ns)
            if change := peer.point.on_time(reading.time_ns):
                self._announce_contact(name, change)
            if peer.point.lost:
                message = (
                    f"no usable reports come from {name}, so new flows to it are refused; check its alarms"
                )
                self._state.alarms.report("peer_lost", name, message)
            elif peer.point.latest and not own_link:
                peer.signalling.heard()
            self._show_loss(name, peer.point)

    def _show_loss(self, name: str, point: DecisionPoint) -> None:
        if point.delivery.is_lossy:
            outcome = ", so new flows to it are refused" if point.policy.admission else ""
            message = _PATH_LOSS.format(loss=point.delivery.loss, peer=name, outcome=outcome)
            self._state.alarms.report("path_loss", name, message)
        else:
            self._state.alarms.clear("path_loss", name)

    def _record_sent(self, reading: Reading) -> None:
        self._read_ns = reading.time_ns
        for name, counters in reading.counters.items():
            self._state.peers[name].point.sent.record(reading.time_ns, counters.sent.bytes)

    def on_report(self, report: Report, arrived_ns: int) -> None:
        state, name = self._state, report.sender
        if (peer := state.peers.get(name)) is None:
            return
        epoch, patience_ns = peer.order.epoch, peer.point.policy.critical_ns
        ended_ns = peer.order.place(arrived_ns, report.epoch, report.sequence, report.ended_ns, patience_ns)
        if peer.order.epoch != epoch:
            peer.signalling.start_over()
        if ended_ns is None:
            state.count(name, "reports_ignored")
            return
        if report.etm_rate and ended_ns - self._read_ns > report.duration_ns // 10:
            self._record_sent(Reading(time.monotonic_ns(), state.maps.counters()))
        now_ns = time.monotonic_ns()
        for flow in report.excess_marked_flows:  # It may have been sent to another edge of the same site.
            if record := state.table.matching(FlowKey(*flow)):
                state.table.admitted[record.peer].note_marked(now_ns, [record.id])
        peer.point.round_trip_ns = peer.signalling.round_trip_ns
        measurement = report.measurement()
        if report.shared_with:
            measurement = self._own_part(report, peer.point, ended_ns)
        self._decide(name, peer, measurement, ended_ns)

    def _own_part(self, report: Report, point: DecisionPoint, ended_ns: int) -> Measurement:
        """Of a report that covers all the edges of this site."""
        measurement = report.measurement()
        sent_rate = point.sent.rate(ended_ns - point.round_trip_ns, measurement.duration_ns)
        if sent_rate and point.delivery.has_detour:
            message = _TUNNEL_NEEDED.format(peer=report.sender, twins=" or ".join(report.shared_with[:4]))
            self._state.alarms.report("tunnel_needed", report.sender, message)
        is_mixed = point.delivery.has_detour or measurement.received_rate > _MORE_THAN_JITTER * sent_rate
        return measurement.limited_to(sent_rate) if is_mixed else measurement

    def _decide(self, name: str, peer: Peer, measurement: Measurement, ended_ns: int) -> None:
        outcome = peer.point.on_report(time.monotonic_ns(), measurement, ended_ns)
        if outcome.contact:
            self._announce_contact(name, outcome.contact)
        if outcome.round:
            self._enforce(name, peer, outcome.round)

    def _enforce(self, name: str, peer: Peer, decided: Round) -> None:
        state, count = self._state, len(decided.flow_ids)
        for flow_id in decided.flow_ids:
            state.table.terminate(state.table.by_id[flow_id], "overload")
        state.reconciler.write_some(max(count, SLICE))
        peer.point.on_round_enforced(time.monotonic_ns())
        peer.tally["flows_terminated"] += count
        message = termination_message(state.setup.edge.name, name, decided.amount_rate, count)
        self._announce(message, peer=name, rate=round(decided.amount_rate), flows=count)

    def _announce_contact(self, name: str, change: Contact) -> None:
        if name in self._state.setup.twins:
            self._state.must_place_flows.set()
        if change is Contact.REGAINED:
            self._state.alarms.clear("peer_lost", name)
        self._announce(contact_message(name, change), peer=name)

    def _announce(self, message: LogMessage, **details: object) -> None:
        edge = self._state.setup.edge
        self._state.publish(message.message_id, **details)
        try:
            send_log(message, edge.syslog, edge.name, datetime.now(UTC))
        except PcnError as error:
            self._state.alarms.report("syslog_failed", edge.syslog or str(SYSTEM_LOG), str(error))

    def aggregate(self, name: str) -> Aggregate:
        self._state.setup.check_peer(name)
        return self._show(name, self._state.peers[name], self._state.maps.counters()[name])

    async def aggregates(self) -> list[Aggregate]:
        counters, peers = self._state.maps.counters(), list(self._state.peers.items())
        parts = in_slices(peers, SLICE // 4)
        return [self._show(name, peer, counters[name]) async for part in parts for name, peer in part]

    def _show(self, name: str, peer: Peer, kernel: PeerCounters) -> Aggregate:
        point, now_ns, interval_ns = peer.point, time.monotonic_ns(), self._state.setup.interval_ns
        latest = point.latest or Measurement(interval_ns)
        admitted, dropped, not_marked, threshold, excess = (Count(**count._asdict()) for count in kernel)
        return Aggregate(
            peer=name,
            state=point.state,
            cle=latest.cle,
            loss=round(point.delivery.loss, 3),
            path_loss=point.delivery.is_lossy,
            flows=len(point.flows),
            rates=AggregateRates(
                declared=point.flows.declared_rate,
                sent=round(point.sent.rate(now_ns, interval_ns)),
                arrived=round(latest.received_rate),
                not_marked=round(latest.not_marked_rate),
                threshold_marked=round(latest.threshold_marked_rate),
                excess_marked=round(latest.excess_marked_rate),
            ),
            counters=AggregateCounters(
                admitted=admitted,
                dropped=dropped,
                not_marked=not_marked,
                threshold_marked=threshold,
                excess_marked=excess,
                reports_sent=peer.signalling.reports_sent,
                reports_received=point.reports,
                reports_ignored=peer.tally["reports_ignored"],
                losses_of_contact=point.losses_of_contact,
                blocked_seconds=round(point.blocked_ns(now_ns) / NS_PER_SECOND, 3),
                termination_rounds=point.rounds,
                flows_admitted=peer.tally["flows_admitted"],
                flows_blocked=peer.tally["flows_blocked"],
                flows_terminated=peer.tally["flows_terminated"],
            ),
        )
