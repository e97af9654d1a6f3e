"""Drives each peer's decision point with its reports and this node's readings, and acts on the outcome."""

import time
from datetime import UTC, datetime

from pcn._dataplane.edge.interface import FlowKey, PeerCounters
from pcn._errors import PcnError
from pcn._node.edge.loop import SLICE, in_slices
from pcn._node.edge.state import EdgeState, Peer, Reading
from pcn._rules.counters import Count
from pcn._rules.edge.aggregate import Aggregate, AggregateCounters, AggregateRates
from pcn._rules.edge.decision import Contact
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.messages import Report
from pcn._rules.edge.syslog import SYSTEM_LOG, LogMessage, contact_message, send_log, termination_message
from pcn._rules.edge.termination import Round
from pcn._rules.units import NS_PER_SECOND


class DecisionPoints:
    def __init__(self, state: EdgeState) -> None:
        self._state = state
        self._read_ns = 0

    def on_reading(self, reading: Reading) -> None:
        self._record_sent(reading)
        for name, peer in self._state.peers.items():
            if change := peer.point.on_time(reading.time_ns):
                self._announce_contact(name, change)
            if peer.point.lost:
                message = (
                    f"no usable reports come from {name}, so new flows to it are refused; check its alarms"
                )
                self._state.alarms.report("peer_lost", name, message)
            elif peer.point.latest:
                peer.signalling.heard()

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
        marked = (state.table.matching(FlowKey(*flow)) for flow in report.excess_marked_flows)
        marked_ids = (record.id for record in marked if record)
        outcome = peer.point.on_report(time.monotonic_ns(), report.measurement(), ended_ns, marked_ids)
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
            flows=len(point.flows),
            refusal=peer.refusal if now_ns - peer.refused_ns < 5 * NS_PER_SECOND else None,
            rates=AggregateRates(
                declared=point.flows.declared_rate,
                sent=round(point.sent.rate(now_ns, interval_ns)),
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
