"""The flows that a boundary node wants to have, and which the kernel and the disk have yet to hear of."""

import asyncio
import heapq
import time
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from itertools import islice
from operator import attrgetter

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import EgressFlow, IngressFlow
from pcn._errors import NotFoundError
from pcn._node.edge.record import FlowRecord, seconds_since_boot
from pcn._rules.edge.selection import AdmittedFlows

_CHANGEABLE = ("peer", "rate", "ecn", "dscp", "ttl", "expires_at", "deadline", "burst", "label")


class FlowTable:
    """No change here can fail. Each is noted for the reconciler, which `changed` wakes.

    `on_leave` is called for each flow that is about to stop being admitted towards its peer.
    """

    def __init__(self, on_leave: Callable[[FlowRecord], None]) -> None:
        self.by_id: dict[str, FlowRecord] = {}
        """In the order of the ids."""
        self.by_key: dict[FlowKey, FlowRecord] = {}
        """What the kernel holds for each five-tuple: the admitted flow, or else the newest."""
        self.admitted: defaultdict[str, AdmittedFlows] = defaultdict(AdmittedFlows)
        self.terminated: OrderedDict[str, FlowRecord] = OrderedDict()
        self.learnt: dict[str, FlowRecord] = {}
        self.received: dict[FlowKey, EgressFlow] = {}
        """As egress: the peers' flows that get their ECN or DSCP back."""
        self.unwritten: OrderedDict[tuple[FlowKey, bool], None] = OrderedDict()
        """Keys, each with whether it is one of `received`."""
        self.unsaved: OrderedDict[str, None] = OrderedDict()
        self.unannounced: deque[tuple[str, FlowRecord, dict[str, str]]] = deque()
        self.changed = asyncio.Event()
        self._on_leave = on_leave
        self._hidden: dict[FlowKey, list[FlowRecord]] = {}
        """The other flows of a five-tuple. The last is next in line."""
        self._deadlines: list[tuple[float, str]] = []
        self._last_id = 0

    def new_id(self) -> str:
        """Ids rise with the clock, so they sort by age and a restart does not reuse one."""
        self._last_id = max(self._last_id + 1, time.time_ns())
        return f"{self._last_id:016x}"

    def find(self, flow_id: str) -> FlowRecord:
        if (record := self.by_id.get(flow_id)) is None or not record.is_listed:
            raise NotFoundError(
                f"no flow has the id {flow_id!r:.40}; it may have been deleted, or have expired"
            )
        return record

    def matching(self, key: FlowKey) -> FlowRecord | None:
        """The flow that the kernel finds for a packet."""
        return self.by_key.get(key) or self.by_key.get(key.from_any_port())

    def restore(
        self, stored: Iterable[FlowRecord], in_kernel: Iterable[tuple[FlowKey, IngressFlow | EgressFlow]]
    ) -> None:
        """Begin with the stored flows, oldest first, and with what the kernel holds."""
        for record in stored:
            self._index(record)
        for record in [each for hidden in self._hidden.values() for each in hidden]:
            if record.state == "admitted":
                self.terminate(record, "overload")
        absent, learnt = self.by_key.copy(), []
        for key, entry in in_kernel:
            if isinstance(entry, EgressFlow):
                self.received[key] = entry
            elif (known := absent.pop(key, None)) is None:
                if entry.is_learnt and entry.peer:
                    learnt.append(FlowRecord.from_kernel(key, entry))
                else:
                    self.unwritten[key, False] = None
            # A crash can keep a termination from the disk. Pin format 1 has no ids.
            elif entry.terminated and known.state == "admitted" and entry.id in (0, int(known.id, 16)):
                self.terminate(known, "overload")
            elif entry != known.kernel_entry():
                self.unwritten[key, False] = None
        self.unwritten.update(((key, False), None) for key in absent)
        for record in sorted(learnt, key=attrgetter("id")):
            self._index(record)
        if learnt:
            self.by_id = dict(sorted(self.by_id.items()))
        self.changed.set()

    def add(self, record: FlowRecord) -> None:
        self._index(record)
        self._note(record)

    def terminate(self, record: FlowRecord, reason: str) -> None:
        self._leave(record)
        record.terminated_at = time.time()
        self.terminated[record.id] = record
        self._rank(record.key)
        self.unannounced.append(("flow_terminated", record, {"reason": reason}))
        self._note(record)

    def promote(self, record: FlowRecord) -> None:
        record.terminated_at = None
        del self.terminated[record.id]
        self._join(record)
        self._note(record)

    def set_idle(self, record: FlowRecord, is_idle: bool) -> None:
        """A learnt flow stays in the kernel meanwhile, so the first packet of its return is protected."""
        assert record.learnt is not None
        record.learnt.is_idle = is_idle
        if is_idle:
            self._leave(record)
        else:
            self._join(record)

    def set_measured(self, record: FlowRecord, rate: int, ceiling: int) -> None:
        assert record.learnt is not None
        record.rate = rate
        if record.state == "admitted" and record.is_listed:
            self._join(record)
        if ceiling != record.learnt.ceiling:
            record.learnt.ceiling = ceiling
            self._note(record)

    @property
    def admitted_count(self) -> int:
        return len(self.by_id) - len(self.terminated)

    def move(self, record: FlowRecord, peer: str) -> None:
        self._leave(record)
        record.peer = peer
        self._join(record)
        self._note(record)

    def change(self, record: FlowRecord, wanted: FlowRecord) -> None:
        """It keeps its id, and towards the same peer its place in the order of termination."""
        if record.id not in self.by_id:
            return
        is_admitted, deadline = record.state == "admitted", record.deadline
        if is_admitted and record.peer != wanted.peer:
            self.move(record, wanted.peer)
        if record.key != wanted.key:
            self._on_leave(record)
            self._free_key(record)
            record.key = wanted.key
            self._claim_key(record)
        for name in _CHANGEABLE:
            setattr(record, name, getattr(wanted, name))
        if is_admitted:
            self._join(record)
        if record.deadline != deadline:
            self._await_deadline(record)
        self._note(record)

    def remove(self, record: FlowRecord) -> None:
        if self.by_id.pop(record.id, None) is None:
            return
        if self.terminated.pop(record.id, None) is None:
            self._leave(record)
        self.learnt.pop(record.id, None)
        self._free_key(record)

    def _claim_key(self, record: FlowRecord) -> None:
        if self.by_key.setdefault(record.key, record) is not record:
            self._hidden.setdefault(record.key, []).append(record)
            self._rank(record.key)

    def _rank(self, key: FlowKey) -> None:
        if others := self._hidden.get(key):
            others.append(self.by_key[key])
            others.sort(key=lambda each: (each.state == "admitted", not each.learnt, each.id))
            self.by_key[key] = others.pop()

    def _free_key(self, record: FlowRecord) -> None:
        others = [each for each in self._hidden.pop(record.key, ()) if each is not record]
        if self.by_key[record.key] is record:
            del self.by_key[record.key]
            if others:
                self.by_key[record.key] = others.pop()
        if others:
            self._hidden[record.key] = others
        self._note(record)

    def remove_old(self, most_terminated: int, limit: int) -> bool:
        """Up to `limit` flows whose time is up, and as many terminated longest ago. True if more may wait."""
        surplus = min(max(len(self.terminated) - most_terminated, 0), limit)
        for record in list(islice(self.terminated.values(), surplus)):
            self.remove(record)
        for _ in range(limit):
            if not self._deadlines or self._deadlines[0][0] > seconds_since_boot():
                return surplus == limit
            deadline, flow_id = heapq.heappop(self._deadlines)
            if (expired := self.by_id.get(flow_id)) and expired.deadline == deadline:
                self.remove(expired)
                self.unannounced.append(("flow_expired", expired, {}))
        return True

    def set_received(self, key: FlowKey, flow: EgressFlow | None) -> None:
        if flow:
            self.received[key] = flow
        else:
            self.received.pop(key, None)
        self.unwritten[key, True] = None
        self.changed.set()

    def _index(self, record: FlowRecord) -> None:
        self._last_id = max(self._last_id, int(record.id, 16))
        self.by_id[record.id] = record
        if record.learnt:
            self.learnt[record.id] = record
        self._claim_key(record)
        if record.terminated_at is None:
            self._join(record)
        else:
            self.terminated[record.id] = record
        if record.deadline is not None:
            self._await_deadline(record)

    def _await_deadline(self, record: FlowRecord) -> None:
        if len(self._deadlines) > 2 * len(self.by_id) + 1000:  # Most are of flows since changed or deleted.
            self._deadlines = sorted(
                (r.deadline, r.id) for r in self.by_id.values() if r.deadline is not None
            )
        elif record.deadline is not None:
            heapq.heappush(self._deadlines, (record.deadline, record.id))

    def _join(self, record: FlowRecord) -> None:
        self.admitted[record.peer].add(record.id, record.priority, record.rate, record.emergency)

    def _leave(self, record: FlowRecord) -> None:
        self._on_leave(record)
        self.admitted[record.peer].discard(record.id)

    def _note(self, record: FlowRecord) -> None:
        self.unwritten[record.key, False] = None
        if not record.learnt:
            self.unsaved[record.id] = None
        self.changed.set()
