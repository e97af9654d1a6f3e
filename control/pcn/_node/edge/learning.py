"""Flows that nobody asked for, learnt from their packets. They live in the kernel, and never on the disk.

One that does not fit is held as terminated, which sends it as best effort, and waits to be promoted.
"""

import asyncio
import time
from collections import Counter
from contextlib import suppress
from dataclasses import replace

from pcn._dataplane.edge.interface import FlowKey, Stray
from pcn._errors import BlockedError, SettingsError
from pcn._node.edge.admission import Admission
from pcn._node.edge.loop import in_slices
from pcn._node.edge.record import FlowRecord, Learnt
from pcn._node.edge.state import EdgeState
from pcn._rules.edge.auto import AutoSettings
from pcn._rules.edge.measurement import rate_of
from pcn._rules.units import NS_PER_SECOND, parse_duration_ns

HOLD_NS = 300 * NS_PER_SECOND
"""For so long an admitted flow that is silent, and no longer listed, keeps its place."""

MAX_WAITING = 4096

_SCAN_SECONDS, _SCANNED_PER_SECOND = 0.25, 4000
_MEASURE_NS, _SENDING_NS = NS_PER_SECOND, NS_PER_SECOND // 8
# Marks show only after a while what a promotion has added, so a far egress is given a few at a time.
_PROMOTED_SHARE = 0.01


class Learner:
    def __init__(self, state: EdgeState, admission: Admission) -> None:
        self._state, self._table, self._admission = state, state.table, admission
        self._deciding: dict[FlowKey, asyncio.Task[None]] = {}

    def take(self, stray: Stray) -> bool:
        """False if it is no flow that this node could admit."""
        auto, key = self._state.setup.edge.auto, stray.key
        if not (auto and stray.is_candidate):
            return False
        try:
            peer = self._state.route(key.src, key.dst)
        except SettingsError:
            return False
        if key not in self._deciding and not self._table.matching(key):
            rate = auto.clamp(stray.rate)
            learnt = Learnt(auto.ceiling(rate), time.monotonic_ns())
            record = FlowRecord("", key, peer, rate, 0, False, None, None, time.time(), learnt=learnt)
            self._deciding[key] = task = asyncio.create_task(self._learn(record))
            task.add_done_callback(lambda _: self._deciding.pop(key))
        return True

    async def _learn(self, record: FlowRecord) -> None:
        table, setup = self._table, self._state.setup
        fits = await self._fits(record)
        if self._state.setup is not setup or table.matching(record.key):
            return
        if not fits and len(table.terminated) >= min(MAX_WAITING, setup.edge.max_flows):
            return  # It goes as best effort all the same, and is noticed again in a second.
        record.id, record.terminated_at = table.new_id(), None if fits else record.admitted_at
        table.add(record)
        self._state.reconciler.try_write(record.key)
        self._state.count(record.peer, "flows_admitted" if fits else "flows_blocked")
        if fits:
            self._admission.note_admitted(record, record.rate)

    async def _fits(self, load: FlowRecord) -> bool:
        with suppress(BlockedError):
            if load.peer in self._state.peers:
                self._admission.check_table()
                await self._admission.decide(load)
                return True
        return False

    async def scan(self) -> None:
        """One turn: measure each flow, forget the idle, and promote those for which there is room."""
        records = list(self._table.learnt.values())
        await asyncio.sleep(max(_SCAN_SECONDS, len(records) / _SCANNED_PER_SECOND))
        waiting = []
        async for part in in_slices(records):
            for record in part:
                if await self._follow(record) and record.state == "terminated":
                    waiting.append(record)
        promoted, full = Counter[str](), set[str]()
        async for part in in_slices(waiting):  # The oldest first.
            for record in part:
                if record.peer not in full and not await self._promote(record, promoted):
                    full.add(record.peer)

    async def _follow(self, record: FlowRecord) -> bool:
        """Whether it is sending."""
        table, auto, learnt = self._table, self._state.setup.edge.auto, record.learnt
        if not learnt or record.id not in table.learnt:
            return False
        general = table.by_key.get(record.key._replace(src_port=0))
        if not auto or (general and general.state == "admitted"):
            table.remove(record)
            return False
        traffic, now_ns = self._state.maps.traffic(record.key), time.monotonic_ns()
        silent_ns = now_ns - (traffic.last_ns or learnt.measured_ns)
        is_idle = silent_ns > parse_duration_ns(auto.idle)
        is_crowded = 2 * table.admitted_count > self._state.setup.edge.max_flows
        if is_idle and (record.state == "terminated" or silent_ns > HOLD_NS or is_crowded):
            table.remove(record)
            return False
        if is_idle != learnt.is_idle:
            table.set_idle(record, is_idle)
            learnt.measured_bytes, learnt.measured_ns = traffic.bytes, traffic.last_ns
        elif learnt.measured_bytes is None or traffic.bytes < learnt.measured_bytes:
            learnt.measured_bytes, learnt.measured_ns = traffic.bytes, traffic.last_ns or now_ns
        elif (span_ns := traffic.last_ns - learnt.measured_ns) >= _MEASURE_NS:
            rate = auto.clamp(rate_of(traffic.bytes - learnt.measured_bytes, span_ns))
            learnt.measured_bytes, learnt.measured_ns = traffic.bytes, traffic.last_ns
            await self._set_rate(record, learnt, rate, auto)
        return silent_ns < _SENDING_NS

    async def _set_rate(self, record: FlowRecord, learnt: Learnt, rate: int, auto: AutoSettings) -> None:
        # The ceiling stays up, since video that has calmed down must be able to move again.
        ceiling = min(learnt.ceiling, auto.max_rate)
        if record.state == "terminated":
            ceiling = auto.ceiling(rate)
        elif rate > 0.75 * ceiling and ceiling < auto.max_rate:
            added = replace(record, rate=max(rate - record.rate, 1))
            if await self._fits(added) and record.peer in self._state.peers:
                ceiling = auto.ceiling(rate)
                self._admission.note_admitted(record, added.rate)
        if record.id in self._table.learnt:
            self._table.set_measured(record, min(rate, ceiling), ceiling)

    async def _promote(self, record: FlowRecord, promoted: Counter[str]) -> bool:
        """Whether a later flow to the same peer may yet fit in this turn."""
        peer = self._state.peers.get(record.peer)
        if peer is None or peer.point.refuses_flows:
            return False
        if fits := await self._fits(record) and record.id in self._table.terminated:
            self._table.promote(record)
            self._admission.note_admitted(record, record.rate)
            self._state.count(record.peer, "flows_admitted")
            promoted[record.peer] += 1
        is_paced = promoted[record.peer] > _PROMOTED_SHARE * len(peer.point.flows)
        return bool(peer.point.own_link) or (fits and not is_paced)
