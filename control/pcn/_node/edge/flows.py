"""The flows that a boundary node wants to have, and which the kernel and the disk have yet to hear of."""

import asyncio
import heapq
import json
import time
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from typing import Self

from pcn._dataplane.edge.interface import EgressFlow, FlowKey, IngressFlow
from pcn._errors import NotFoundError, StateError
from pcn._rules.edge.addresses import parse_address
from pcn._rules.edge.flow import Flow, FlowState, protocol_name
from pcn._rules.edge.selection import AdmittedFlows

_STORED_AS_THEY_ARE = ("peer", "rate", "priority", "ecn", "dscp", "ttl", "admitted_at", "terminated_at")


def _date(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


@dataclass(slots=True, eq=False)
class FlowRecord:
    """Times are seconds since 1970, so that they keep their meaning across a reboot."""

    id: str
    key: FlowKey
    peer: str
    rate: int
    priority: int
    ecn: bool
    dscp: int | None
    ttl: float | None
    admitted_at: float
    terminated_at: float | None = None
    releases: int = 0
    """How many callers wait for it to leave the disk."""

    @property
    def state(self) -> FlowState:
        return "admitted" if self.terminated_at is None else "terminated"

    @property
    def expires_at(self) -> float | None:
        return None if self.ttl is None else self.admitted_at + self.ttl

    def kernel_entry(self) -> IngressFlow:
        return IngressFlow(self.peer, self.rate, self.ecn, self.state == "terminated", int(self.id, 16))

    def view(self) -> Flow:
        return Flow(
            id=self.id,
            state=self.state,
            peer=self.peer,
            src=str(self.key.src),
            dst=str(self.key.dst),
            protocol=protocol_name(self.key.protocol),
            src_port=self.key.src_port,
            dst_port=self.key.dst_port,
            rate=self.rate,
            priority=self.priority,
            ecn=self.ecn,
            dscp=self.dscp,
            ttl=self.ttl,
            admitted_at=datetime.fromtimestamp(self.admitted_at, UTC),
            expires_at=_date(self.expires_at),
            terminated_at=_date(self.terminated_at),
        )

    def to_stored(self) -> str:
        key = self.key._asdict() | {"src": str(self.key.src), "dst": str(self.key.dst)}
        return json.dumps(key | {name: getattr(self, name) for name in _STORED_AS_THEY_ARE})

    @classmethod
    def from_stored(cls, flow_id: str, body: str) -> Self:
        try:
            fields = json.loads(body)
            numbers = (int(fields[name]) for name in ("protocol", "src_port", "dst_port"))
            key = FlowKey(parse_address(fields["src"]), parse_address(fields["dst"]), *numbers)
            int(flow_id, 16)
            return cls(flow_id, key, **{name: fields[name] for name in _STORED_AS_THEY_ARE})
        except (ValueError, KeyError, TypeError):
            raise StateError(
                f"flow {flow_id!r:.40} in the state file is damaged; restore the file from a backup, "
                "or move it away to start without flows"
            ) from None


class FlowTable:
    """No change here can fail. Each is noted for the reconciler, which `changed` wakes.

    `on_leave` is called for each flow that is about to stop being admitted towards its peer.
    """

    def __init__(self, on_leave: Callable[[FlowRecord], None]) -> None:
        self.by_id: dict[str, FlowRecord] = {}
        """In the order of the ids."""
        self.by_key: dict[FlowKey, FlowRecord] = {}
        """The newest flow of each five-tuple: the one that the kernel holds."""
        self.admitted: defaultdict[str, AdmittedFlows] = defaultdict(AdmittedFlows)
        self.terminated: OrderedDict[str, FlowRecord] = OrderedDict()
        self.received: dict[FlowKey, EgressFlow] = {}
        """As egress: the peers' flows that get their ECN or DSCP back."""
        self.unwritten: OrderedDict[tuple[FlowKey, bool], None] = OrderedDict()
        """Keys, each with whether it is one of `received`."""
        self.unsaved: OrderedDict[str, None] = OrderedDict()
        self.unannounced: deque[tuple[str, FlowRecord, dict[str, str]]] = deque()
        self.changed = asyncio.Event()
        self._on_leave = on_leave
        self._deadlines: list[tuple[float, str]] = []
        self._last_id = 0

    def new_id(self) -> str:
        """Ids rise with the clock, so they sort by age and a restart does not reuse one."""
        self._last_id = max(self._last_id + 1, time.time_ns())
        return f"{self._last_id:016x}"

    def find(self, flow_id: str) -> FlowRecord:
        if (record := self.by_id.get(flow_id)) is None:
            raise NotFoundError(
                f"no flow has the id {flow_id!r:.40}; it may have been deleted, or have expired"
            )
        return record

    def restore(
        self,
        stored: Iterable[FlowRecord],
        sent: dict[FlowKey, IngressFlow],
        received: dict[FlowKey, EgressFlow],
    ) -> None:
        """Begin with the stored flows, oldest first, and with what the kernel holds."""
        for record in stored:
            self._index(record)
        for record in self.by_id.values():
            is_newest = self.by_key[record.key] is record
            entry = sent.pop(record.key, None) if is_newest else None
            # A crash can keep a termination from the disk. Pin format 1 has no ids.
            is_ended = entry and entry.terminated and entry.id in (0, int(record.id, 16))
            if record.state == "admitted" and (is_ended or not is_newest):
                self.terminate(record, "overload")
            elif entry != record.kernel_entry():
                self.unwritten[record.key, False] = None
        self.unwritten.update(((stray, False), None) for stray in sent)
        self.received = received
        self.changed.set()

    def add(self, record: FlowRecord) -> None:
        self._index(record)
        self._note(record)

    def terminate(self, record: FlowRecord, reason: str) -> None:
        self._leave(record)
        record.terminated_at = time.time()
        self.terminated[record.id] = record
        self.unannounced.append(("flow_terminated", record, {"reason": reason}))
        self._note(record)

    def move(self, record: FlowRecord, peer: str) -> None:
        self._leave(record)
        record.peer = peer
        self.admitted[peer].add(record.id, record.priority, record.rate)
        self._note(record)

    def remove(self, record: FlowRecord, heir: FlowRecord | None = None) -> None:
        """`heir` is a terminated flow whose five-tuple this one had taken over."""
        if self.by_id.pop(record.id, None) is None:
            return
        if self.terminated.pop(record.id, None) is None:
            self._leave(record)
        if self.by_key.get(record.key) is record:
            del self.by_key[record.key]
            if heir and heir.id in self.by_id:
                self.by_key[record.key] = heir
        self._note(record)
        if len(self._deadlines) > 2 * len(self.by_id) + 1000:
            self._deadlines = sorted(entry for entry in self._deadlines if entry[1] in self.by_id)

    def remove_old(self, most_terminated: int, limit: int) -> bool:
        """Up to `limit` flows whose time is up, and as many terminated longest ago. True if more may wait."""
        surplus = min(max(len(self.terminated) - most_terminated, 0), limit)
        for record in list(islice(self.terminated.values(), surplus)):
            self.remove(record)
        for _ in range(limit):
            if not self._deadlines or self._deadlines[0][0] > time.monotonic():
                return surplus == limit
            if expired := self.by_id.get(heapq.heappop(self._deadlines)[1]):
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
        self.by_id[record.id] = self.by_key[record.key] = record
        if record.state == "admitted":
            self.admitted[record.peer].add(record.id, record.priority, record.rate)
        else:
            self.terminated[record.id] = record
        if record.expires_at is not None:
            # By the monotonic clock, so that setting the date ends no call.
            heapq.heappush(self._deadlines, (time.monotonic() + record.expires_at - time.time(), record.id))

    def _leave(self, record: FlowRecord) -> None:
        self._on_leave(record)
        self.admitted[record.peer].discard(record.id)

    def _note(self, record: FlowRecord) -> None:
        self.unwritten[record.key, False] = self.unsaved[record.id] = None
        self.changed.set()
