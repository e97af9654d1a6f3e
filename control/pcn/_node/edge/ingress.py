"""The life of a flow at its ingress: admission, release, expiry, and moving with its prefix."""

import asyncio
import secrets
import time
from bisect import bisect_right
from contextlib import suppress
from itertools import islice
from operator import attrgetter

from pcn._dataplane.edge.interface import FlowKey
from pcn._errors import BlockedError, ConflictError, KernelError, PcnError
from pcn._node.edge.channel import PeerError
from pcn._node.edge.flows import FlowRecord
from pcn._node.edge.loop import SLICE, in_slices
from pcn._node.edge.state import EdgeState
from pcn._rules.edge.admission_cap import AdmissionCap
from pcn._rules.edge.flow import MAX_PAGE_SIZE, Flow, FlowPage, FlowQuery, FlowRequest

_EXPIRY_SECONDS = 0.2
# A prefix may be taken from one peer and given to another in two changes, which must cost no flow.
_GRACE_SECONDS = 2.0
_MAX_WAITING_FOR_A_PEER = 1024


class Ingress:
    def __init__(self, state: EdgeState) -> None:
        self._state, self._table = state, state.table
        self._deciding: set[FlowKey] = set()
        self._cap: AdmissionCap | None = None
        self._routes_changed = asyncio.Event()

    def follow(self, routes_changed: bool) -> None:
        setup = self._state.setup
        per_second = setup.edge.max_admissions_per_second
        self._cap = AdmissionCap(per_second, setup.interval_ns) if per_second else None
        if routes_changed:
            self._routes_changed.set()

    async def admit(self, request: FlowRequest) -> Flow:
        """The flow is in the kernel and on the disk when this returns."""
        record = self._draft(request)
        if record.key in self._deciding:
            message = "another request for this flow is being decided; wait for its answer"
            raise ConflictError(message, code="flow_pending")
        if (twin := self._table.by_key.get(record.key)) and twin.state == "admitted":
            message = f"this flow is already admitted as {twin.id}; delete that to change it"
            raise ConflictError(message, code="duplicate_flow", flow_id=twin.id)
        self._deciding.add(record.key)
        try:
            while True:
                setup = self._state.setup
                await self._decide(record)
                if self._state.setup.routes_as(setup):
                    break
                self._state.withdraw(record)  # The answers came from what may no longer be its egress.
                record = self._draft(request)
            await self._enter(record)
        except PcnError as refusal:
            self._state.withdraw(record)
            if isinstance(refusal, BlockedError):
                self._count(record.peer, refusal.code)
            raise
        finally:
            self._deciding.remove(record.key)
        self._count(record.peer, None)
        return record.view()

    def _draft(self, request: FlowRequest) -> FlowRecord:
        setup = self._state.setup
        peer = setup.route(request.src, request.dst)
        key = FlowKey(
            request.src, request.dst, request.protocol, request.src_port or 0, request.dst_port or 0
        )
        ecn = request.ecn and (setup.tunnels_to(peer) or setup.domain.encoding == "3-in-2-full")
        dscp = None if setup.tunnels_to(peer) else request.dscp
        return FlowRecord("", key, peer, request.rate, request.priority, ecn, dscp, request.ttl, time.time())

    def _count(self, name: str, refusal: str | None) -> None:
        if peer := self._state.peers.get(name):
            peer.tally["flows_blocked" if refusal else "flows_admitted"] += 1
            peer.refusal, peer.asked_ns = refusal, time.monotonic_ns()

    async def _decide(self, record: FlowRecord) -> None:
        setup, peer = self._state.setup, self._state.peers[record.peer]
        self._check_path(record.peer)
        wish = setup.egress_wish(record)
        if not (setup.policy.probes or wish):
            return
        if peer.signalling.waiting >= _MAX_WAITING_FOR_A_PEER:
            raise BlockedError(f"too many requests wait for {record.peer}; ask again later", code="peer_busy")
        if setup.policy.probes:
            await self._probe(record)
        try:
            if wish:
                await peer.signalling.agree(record.key, wish)
        except PeerError as error:
            self._state.withdraw(record)
            record.ecn, record.dscp = False, None
            message = f"a flow was admitted without its ECN or DSCP: {error}"
            self._state.alarms.report("exit_not_agreed", record.peer, message)

    def _check_path(self, name: str) -> None:
        point = self._state.peers[name].point
        if point.refuses_flows:
            if point.latest is None:
                message = f"{name} is not reporting, so the path to it is unknown; see `pcn status` on both"
                raise BlockedError(message, code="peer_silent")
            raise BlockedError(
                f"the path to {name} is pre-congested: {point.latest.cle:.1%} of its traffic is marked, "
                f"and the limit is {point.policy.cle_limit:.1%}; ask again later",
                code="pre_congested",
            )
        if (cap := self._cap) and not cap.take(time.monotonic_ns()):
            message = f"edge.max_admissions_per_second ({cap.per_second:g}) is reached; ask again later"
            raise BlockedError(message, code="admission_rate")

    async def _probe(self, record: FlowRecord) -> None:
        name, peer, probe_id = record.peer, self._state.peers[record.peer], secrets.randbits(64)
        try:
            self._state.maps.send_probe(record.key, name, probe_id)
            fate = await peer.signalling.fate_of(probe_id)
        except (PeerError, KernelError) as error:
            raise BlockedError(f"the path to {name} cannot be probed: {error}", code="probe_failed") from None
        is_admitted = peer.point.on_probe(time.monotonic_ns(), arrived_unmarked=fate == "unmarked")
        if fate == "absent":
            cause = f"the path is overloaded, or {record.key.dst} is not routed there"
            raise BlockedError(f"a probe did not reach {name}; {cause}", code="probe_lost")
        if not is_admitted:
            message = f"the path to {name} is pre-congested: a probe was marked; ask again later"
            raise BlockedError(message, code="probe_marked")

    async def _enter(self, record: FlowRecord) -> None:
        table, reconciler = self._table, self._state.reconciler
        if len(table.by_id) - len(table.terminated) >= (most := self._state.setup.edge.max_flows):
            message = f"the flow table is full at {most:,} flows; end some, or raise edge.max_flows"
            raise BlockedError(message, code="table_full")
        record.id, heir = table.new_id(), table.by_key.get(record.key)
        table.add(record)
        try:
            reconciler.write(record.key)
            await reconciler.save(record.id)
            if record.state == "terminated":  # Its event has gone out with an id that nobody knows yet.
                raise BlockedError(f"the path to {record.peer} is overloaded", code="pre_congested")
        except PcnError:
            table.remove(record, heir)
            with suppress(PcnError):
                reconciler.write(record.key)
            raise

    async def release(self, flow_id: str) -> None:
        """The disk comes first, so that a failure leaves the flow as it was."""
        record = self._table.find(flow_id)
        record.releases += 1
        try:
            await self._state.reconciler.save(flow_id)
        finally:
            record.releases -= 1
        self._table.remove(self._table.find(flow_id))
        self._table.unsaved.pop(flow_id)
        with suppress(PcnError):
            self._state.reconciler.write(record.key)

    def flow(self, flow_id: str) -> Flow:
        return self._table.find(flow_id).view()

    async def page(self, query: FlowQuery) -> FlowPage:
        records, limit = list(self._table.by_id.values()), min(query.limit, MAX_PAGE_SIZE)
        later = islice(records, bisect_right(records, query.cursor or "", key=attrgetter("id")), None)
        found = list(islice((record for record in later if query.state in (None, record.state)), limit + 1))
        items = [record.view() async for part in in_slices(found[:limit]) for record in part]
        return FlowPage(items=items, next=items[-1].id if len(found) > limit else None)

    async def expire(self) -> None:
        """One turn."""
        is_behind = self._table.remove_old(self._state.setup.edge.max_flows, SLICE)
        await asyncio.sleep(0 if is_behind else _EXPIRY_SECONDS)

    async def follow_routes(self) -> None:
        """One turn: each flow goes to the peer that its destination is now behind."""
        await self._routes_changed.wait()
        self._routes_changed.clear()
        homeless = [
            record
            async for part in in_slices(list(self._table.by_id.values()))
            for record in part
            if not self._place(record)
        ]
        for peer in self._state.peers.values():
            peer.signalling.start_over()
        with suppress(TimeoutError):
            await asyncio.wait_for(self._routes_changed.wait(), _GRACE_SECONDS if homeless else None)
        async for part in in_slices(homeless):
            for record in part:
                if not (self._routes_changed.is_set() or self._place(record)):
                    self._table.terminate(record, "settings")

    def _place(self, record: FlowRecord) -> bool:
        """False if it is admitted, and has nowhere to go."""
        if record.state == "terminated" or record.id not in self._table.by_id:
            return True
        if (name := self._state.setup.peer_behind(record.key.dst)) is None:
            return False
        if name != record.peer:
            self._table.move(record, name)
        self._state.peers[name].signalling.wish(record.key, self._state.setup.egress_wish(record))
        return True
