"""The life of a flow at its ingress: admission, change, release, expiry, and moving with its prefix."""

import asyncio
import time
from bisect import bisect_right
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import islice
from operator import attrgetter
from typing import Any

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._errors import BlockedError, ConflictError, PcnError
from pcn._node.edge.admission import Admission
from pcn._node.edge.loop import SLICE, in_slices
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.state import EdgeState
from pcn._rules.edge.flow import MAX_PAGE_SIZE, Flow, FlowPage, FlowQuery, FlowRequest, changed_request

_EXPIRY_SECONDS = 0.2
# A prefix may be taken from one peer and given to another in two changes, which must cost no flow.
_GRACE_SECONDS = 2.0


class Ingress:
    def __init__(self, state: EdgeState) -> None:
        self._state, self._table = state, state.table
        self.admission = Admission(state)
        self._deciding: set[FlowKey] = set()

    async def admit(self, request: FlowRequest) -> Flow:
        """The flow is in the kernel and on the disk when this returns."""
        record = self._draft(request)
        with self._reserving(record.key), self._counting_refusal(record):
            before = self._as_learnt(record.key)
            record = await self._decide(request, record, before)
            earlier = self._table.by_key.get(record.key)
            try:
                self.admission.check_table()
                record.id = self._table.new_id()
                self._table.add(record)
                self.admission.note_admitted(record, 0 if before else record.rate)
                self._place(record)
                await self._enforce(record)
                if record.state == "terminated":  # Its event has gone out with an id that nobody knows yet.
                    raise BlockedError(f"the path to {record.peer} is overloaded", code="pre_congested")
            except PcnError:
                self._state.withdraw(record)
                self._table.remove(record)
                self._state.reconciler.try_write(record.key)
                raise
        if earlier and earlier.learnt:
            self._table.remove(earlier)
            self._place(record)
        self._state.count(record.peer, "flows_admitted")
        return record.view()

    async def change(self, flow_id: str, changes: Mapping[str, Any]) -> Flow:
        """Only added load can be refused. After any error the flow is as it was."""
        record = self._find_admitted(flow_id)
        request = changed_request(record.view(), changes)
        wanted = self._draft(request, record.peer)
        with self._reserving(record.key, wanted.key, by=record), self._counting_refusal(wanted):
            before, earlier = replace(record), self._table.by_key.get(wanted.key)
            try:
                wanted = await self._decide(request, wanted, before)
                wanted.admitted_at = self._find_admitted(flow_id).admitted_at
                if "ttl" not in changes:
                    wanted.expires_at, wanted.deadline = before.expires_at, before.deadline
                self._table.change(record, wanted)
                if added_rate := max(wanted.rate - before.rate * (wanted.peer == before.peer), 0):
                    self.admission.note_admitted(
                        replace(record, is_exception=wanted.is_exception), added_rate
                    )
                self._state.maps.move_flow(before.key, record.key)
                await self._enforce(record)
            except PcnError:
                self._state.withdraw(wanted)
                self._table.change(record, before)
                raise
            finally:
                self._place(record)
                for key in (record.key, before.key, wanted.key):
                    self._state.reconciler.try_write(key)
        if earlier and earlier.learnt:
            self._table.remove(earlier)
            self._place(record)
        return self._view(record)

    def _as_learnt(self, key: FlowKey) -> FlowRecord | None:
        """With the rate that it may send already. To ask for that adds no load."""
        found = self._table.by_key.get(key)
        is_protected = found and found.id in self._table.admitted[found.peer]
        return replace(found, rate=found.learnt.ceiling) if found and found.learnt and is_protected else None

    def _find_admitted(self, flow_id: str) -> FlowRecord:
        if (record := self._table.find(flow_id)).state == "terminated":
            raise ConflictError("this flow has been terminated; ask for a new one", code="flow_terminated")
        if record.learnt:
            raise ConflictError(
                "a learnt flow follows its packets; ask for it to take it over", code="flow_learnt"
            )
        return record

    def _draft(self, request: FlowRequest, usual_peer: str | None = None) -> FlowRecord:
        setup = self._state.setup
        peers, ports = setup.route(request.src, request.dst), (request.src_port or 0, request.dst_port or 0)
        peer = usual_peer if usual_peer and usual_peer in peers else self._state.choose(peers)
        is_local = bool(setup.peers[peer].link)
        record = FlowRecord(
            id="",
            key=FlowKey(request.src, request.dst, request.protocol, *ports),
            peer=peer,
            rate=request.rate,
            priority=request.priority,
            ecn=request.ecn
            and (is_local or setup.tunnels_to(peer) or setup.domain.encoding == "3-in-2-full"),
            dscp=None if is_local or setup.tunnels_to(peer) else request.dscp,
            ttl=request.ttl,
            admitted_at=time.time(),
            emergency=request.emergency,
            burst=request.burst,
            label=request.label,
        )
        record.start_ttl()
        return record

    @contextmanager
    def _reserving(self, *keys: FlowKey, by: FlowRecord | None = None) -> Iterator[None]:
        for key in keys:
            if key in self._deciding:
                message = "another request for this flow is being decided; wait for its answer"
                raise ConflictError(message, code="flow_pending")
            twin = self._table.by_key.get(key)
            if twin and twin is not by and twin.state == "admitted" and not twin.learnt:
                message = f"this flow is already admitted as {twin.id}; change or delete that"
                raise ConflictError(message, code="duplicate_flow", flow_id=twin.id)
        self._deciding.update(keys)
        try:
            yield
        finally:
            self._deciding.difference_update(keys)

    @contextmanager
    def _counting_refusal(self, record: FlowRecord) -> Iterator[None]:
        try:
            yield
        except BlockedError as refusal:
            self._state.count(record.peer, "flows_blocked")
            self._state.note_refusal(record.peer, refusal.code)
            raise

    async def _decide(
        self, request: FlowRequest, record: FlowRecord, before: FlowRecord | None = None
    ) -> FlowRecord:
        """Gives `record`, or a new draft if the routes change meanwhile. It would replace `before`."""
        while True:
            setup, is_same_peer = self._state.setup, before and before.peer == record.peer
            if not (before and is_same_peer):
                record.is_exception = await self.admission.decide(record)
            elif record.rate > before.rate:
                added = replace(record, rate=record.rate - before.rate)
                record.is_exception = await self.admission.decide(added)
            if not (before and is_same_peer and before.key == record.key and not before.learnt):
                await self.admission.agree(record)
            if self._state.setup.routes_as(setup):
                return record
            self._state.withdraw(record)
            record = self._draft(request)

    async def _enforce(self, record: FlowRecord) -> None:
        self._state.reconciler.write(record.key)
        await self._state.reconciler.save(record.id)

    async def release(self, flow_id: str) -> None:
        """The disk comes first, so that a failure leaves the flow as it was."""
        record = self._table.find(flow_id)
        if record.learnt:
            self._table.remove(record)
            return
        record.releases += 1
        try:
            await self._state.reconciler.save(flow_id)
        finally:
            record.releases -= 1
        self._table.remove(self._table.find(flow_id))
        self._table.unsaved.pop(flow_id)
        self._state.reconciler.try_write(record.key)

    def flow(self, flow_id: str) -> Flow:
        return self._view(self._table.find(flow_id))

    def _view(self, record: FlowRecord) -> Flow:
        if self._table.by_key.get(record.key) is not record:
            return record.view()
        return record.view(self._state.maps.traffic(record.key))

    async def page(self, query: FlowQuery) -> FlowPage:
        records, limit = list(self._table.by_id.values()), min(query.limit, MAX_PAGE_SIZE)
        later = islice(records, bisect_right(records, query.cursor or "", key=attrgetter("id")), None)
        matching = (
            r
            for r in later
            if r.is_listed and query.state in (None, r.state) and query.label in (None, r.label)
        )
        found = list(islice(matching, limit + 1))
        items = [self._view(record) async for part in in_slices(found[:limit]) for record in part]
        return FlowPage(items=items, next=items[-1].id if len(found) > limit else None)

    async def expire(self) -> None:
        """One turn."""
        is_behind = self._table.remove_old(self._state.setup.edge.max_flows, SLICE)
        await asyncio.sleep(0 if is_behind else _EXPIRY_SECONDS)

    async def follow_routes(self) -> None:
        """One turn: each flow goes to the peer that its destination is now behind, or to its live twin."""
        changed = self._state.must_place_flows
        await changed.wait()
        changed.clear()
        homeless = [
            record
            async for part in in_slices(list(self._table.by_id.values()))
            for record in part
            if not self._place(record)
        ]
        for peer in self._state.peers.values():
            peer.signalling.start_over()
        with suppress(TimeoutError):
            await asyncio.wait_for(changed.wait(), _GRACE_SECONDS if homeless else None)
        async for part in in_slices(homeless):
            for record in part:
                if not (changed.is_set() or self._place(record)):
                    self._table.terminate(record, "settings")

    def _place(self, record: FlowRecord) -> bool:
        """False if it is admitted, and has nowhere to go."""
        state = self._state
        if record.id not in self._table.by_id or (record.state == "terminated" and not record.learnt):
            return True
        peers = state.setup.peers_behind(record.key.dst)
        if (
            record.learnt
            and record.peer not in peers
            and not (peers and record.id in self._table.admitted[record.peer])
        ):
            self._table.remove(record)  # It is learnt again if it goes on.
            return True
        if not peers:
            return False
        if record.peer not in peers or state.peers[record.peer].point.lost:
            chosen = state.choose(peers)
            is_better = record.peer not in peers or state.peers[chosen].point.latest
            if is_better and record.id in self._table.admitted[record.peer]:
                self._table.move(record, chosen)
        state.wish(record, state.setup.egress_wish(record))
        return True
