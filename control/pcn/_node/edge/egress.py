"""The egress's side: a report for each peer and interval, the fate of probes, and what flows get back."""

import asyncio
import random
import secrets
from collections import OrderedDict, defaultdict

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import EgressFlow
from pcn._errors import BlockedError, Problem, SettingsError
from pcn._node.edge.loop import in_slices
from pcn._node.edge.state import EdgeState, Reading
from pcn._rules.edge.measurement import Measurement, ReportGate, rate_of
from pcn._rules.edge.messages import (
    MAX_MARKED_FLOWS,
    ExitChanges,
    ProbeAnswer,
    ProbeFate,
    ProbeQuery,
    Report,
    WireFlow,
)

_ARRIVALS_KEPT = 4096


def _received_bytes(reading: Reading, peers: tuple[str, ...]) -> tuple[int, int, int]:
    not_marked = threshold_marked = excess_marked = 0
    for counted in map(reading.counters.__getitem__, peers):
        not_marked += counted.not_marked.bytes
        threshold_marked += counted.threshold_marked.bytes
        excess_marked += counted.excess_marked.bytes
    return not_marked, threshold_marked, excess_marked


def _some_of(keys: list[FlowKey]) -> list[WireFlow]:
    """At random, so that a few reports name more flows than one can."""
    some = keys if len(keys) <= MAX_MARKED_FLOWS else random.sample(keys, MAX_MARKED_FLOWS)
    return [key.as_tuple() for key in some]


class Egress:
    def __init__(self, state: EdgeState) -> None:
        self._state = state
        self._epoch, self._sequence = secrets.token_hex(8), 0
        self._previous = Reading(0, {})
        self._probes: OrderedDict[tuple[str, int], ProbeFate] = OrderedDict()
        self._generations: defaultdict[str | None, dict[FlowKey, str]] = defaultdict(dict)
        """By peer, each entry of the table's `received`, with the generation that last asked for it."""
        self._generations[None] = dict.fromkeys(state.table.received, "")
        self._routes_changed = asyncio.Event()

    def end_interval(self, reading: Reading) -> None:
        previous, self._previous = self._previous, reading
        self._sequence += 1
        setup, duration_ns = self._state.setup, reading.time_ns - previous.time_ns
        marked_flows = self._state.maps.drain_excess_marked()
        failing = sum(peer.signalling.is_failing for peer in self._state.peers.values())
        for name, peer in self._state.peers.items():
            if not peer.signalling.takes_reports or setup.peers[name].link:
                continue
            if peer.signalling.is_failing:
                peer.gate = ReportGate()  # A report that did not arrive does not start t_maxsuppress.
            twins = sorted(setup.twins[name]) if name in setup.twins and not setup.tunnels_to(name) else []
            site = (name, *twins)  # Their packets look alike, so each is told of all.
            if not all(map(previous.counters.__contains__, site)):
                continue
            before, after = _received_bytes(previous, site), _received_bytes(reading, site)
            rates = [rate_of(max(new - old, 0), duration_ns) for old, new in zip(before, after, strict=True)]
            measured = Measurement(duration_ns, rates[0], rates[1], rates[2])
            if peer.gate.should_report(reading.time_ns, measured.cle, setup.policy.suppression):
                report = Report(
                    **peer.signalling.heading,
                    epoch=self._epoch,
                    sequence=self._sequence,
                    ended_ns=reading.time_ns,
                    duration_ns=measured.duration_ns,
                    nm_rate=measured.not_marked_rate / 8,
                    thm_rate=measured.threshold_marked_rate / 8,
                    etm_rate=measured.excess_marked_rate / 8,
                    cle=measured.cle,
                    received_octets=sum(after),
                    shared_with=twins,
                    excess_marked_flows=_some_of(
                        [key for each in site for key in marked_flows.get(each, ())]
                    ),
                )
                peer.signalling.report(report, failing)

    def probe_fates(self, query: ProbeQuery) -> ProbeAnswer:
        for arrival in self._state.maps.drain_probes():
            self._probes[arrival.peer, arrival.probe_id] = "marked" if arrival.marked else "unmarked"
        while len(self._probes) > _ARRIVALS_KEPT:
            self._probes.popitem(last=False)
        ids = (query.probe_id, *query.more_probe_ids)
        fates = [self._probes.pop((query.sender, probe_id), "absent") for probe_id in ids]
        return ProbeAnswer(fate=fates[0], more_fates=fates[1:])

    def change(self, changes: ExitChanges) -> None:
        """A peer can touch only the entries of flows that come from behind it."""
        setup, table, name = self._state.setup, self._state.table, changes.sender
        for entry in changes.add:
            if name not in setup.peers_behind(src := entry.flow[0]):
                message = f"{src} is not in peers.{name}.prefixes at {setup.edge.name}; add it there"
                raise SettingsError([Problem("add", message)])
        entries = self._generations[name]
        self._remove(name, [FlowKey(*flow) for flow in changes.remove])
        for entry in changes.add:
            key = FlowKey(*entry.flow)
            if key not in table.received and len(table.received) >= (most := setup.edge.max_flows):
                message = f"the flow table is full at {most:,} flows; end some, or raise edge.max_flows"
                raise BlockedError(message, code="table_full")
            entries[key] = changes.generation
            table.set_received(key, EgressFlow(entry.ecn, entry.dscp))
            self._state.reconciler.write(key, is_received=True)
        if changes.complete:
            self._remove(
                name, [key for key, generation in entries.items() if generation != changes.generation]
            )

    def _remove(self, name: str, keys: list[FlowKey]) -> None:
        for key in keys:
            twins = self._state.setup.twins.get(name, ())
            is_its_own = self._generations[name].pop(key, None) is not None
            if is_its_own and not any(key in self._generations[twin] for twin in twins):
                self._state.table.set_received(key, None)

    def follow(self, routes_changed: bool) -> None:
        if routes_changed:
            self._routes_changed.set()

    async def follow_routes(self) -> None:
        """One turn: each entry goes to the peer that its source is now behind, or is removed."""
        await self._routes_changed.wait()
        self._routes_changed.clear()
        for name, entries in list(self._generations.items()):
            async for part in in_slices(list(entries)):
                for key in filter(entries.__contains__, part):
                    if not (owners := self._state.setup.peers_behind(key.src)):
                        del entries[key]
                        self._state.table.set_received(key, None)
                    elif name not in owners:
                        self._generations[owners[0]].setdefault(key, entries.pop(key))
