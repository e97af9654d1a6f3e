"""One flow, as it is held in memory, stored, written to the kernel and shown."""

import json
import struct
import time
from dataclasses import dataclass
from datetime import UTC, datetime
from operator import attrgetter, itemgetter
from typing import Self

from pydantic_core import from_json

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import FlowTraffic, IngressFlow
from pcn._errors import StateError
from pcn._node.footprint import boot_id
from pcn._rules.edge.flow import Flow, FlowState, protocol_name
from pcn._rules.units import NS_PER_SECOND

_KEY = ("src", "dst", "protocol", "src_port", "dst_port")
_ALWAYS_STORED = ("peer", "rate", "priority", "ecn", "dscp", "ttl", "admitted_at", "terminated_at")
"""In the order of FlowRecord's fields."""
_STORED_IF_SET = ("emergency", "burst", "label", "expires_at")
_key_in, _values_in, _values_of = itemgetter(*_KEY), itemgetter(*_ALWAYS_STORED), attrgetter(*_ALWAYS_STORED)
_NO_TRAFFIC = FlowTraffic()


def seconds_since_boot() -> float:
    return time.clock_gettime(time.CLOCK_BOOTTIME)


def _date(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


@dataclass(slots=True)
class Learnt:
    """What is kept of a flow that was learnt from its packets."""

    ceiling: int
    """The policer's rate."""
    measured_ns: int
    measured_bytes: int | None = None
    is_idle: bool = False


@dataclass(slots=True, eq=False)
class FlowRecord:
    """Times that end in `_at` are seconds since 1970, so that they keep their meaning across a reboot."""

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
    emergency: bool = False
    burst: int | None = None
    label: str | None = None
    expires_at: float | None = None
    deadline: float | None = None
    """`expires_at` in seconds since boot, so that setting the date ends no call."""
    learnt: Learnt | None = None
    is_exception: bool = False
    """Whether it passed only as an emergency. This is not stored."""
    releases: int = 0
    """How many callers wait for it to leave the disk."""

    @property
    def state(self) -> FlowState:
        return "admitted" if self.terminated_at is None else "terminated"

    def start_ttl(self) -> None:
        if self.ttl is not None:
            self.expires_at, self.deadline = self.admitted_at + self.ttl, seconds_since_boot() + self.ttl

    def kernel_entry(self) -> IngressFlow:
        rate, is_terminated = (
            self.learnt.ceiling if self.learnt else self.rate,
            self.terminated_at is not None,
        )
        return IngressFlow(
            self.peer, rate, self.ecn, is_terminated, int(self.id, 16), self.burst, bool(self.learnt)
        )

    @classmethod
    def from_kernel(cls, key: FlowKey, entry: IngressFlow) -> Self:
        """A learnt flow that an earlier process left. Its rate is a guess until it has been measured."""
        began_at, learnt = entry.id / NS_PER_SECOND, Learnt(entry.rate_bps, time.monotonic_ns())
        record = cls(f"{entry.id:016x}", key, entry.peer, entry.rate_bps // 2, 0, False, None, None, began_at)
        record.learnt, record.terminated_at = learnt, began_at if entry.terminated else None
        return record

    @property
    def is_listed(self) -> bool:
        return not (self.learnt and self.learnt.is_idle)

    def view(self, traffic: FlowTraffic = _NO_TRAFFIC) -> Flow:
        last_sent = None
        if traffic.packets:
            last_sent = time.time() - time.monotonic() + traffic.last_ns / NS_PER_SECOND
            # The kernel's time may lag a tick.
            last_sent = round(max(last_sent, self.admitted_at + 0.001), 3)
        src, dst, protocol, src_port, dst_port = self.key.as_text()
        return Flow(
            id=self.id,
            state=self.state,
            peer=self.peer,
            src=src,
            dst=dst,
            protocol=protocol_name(protocol),
            src_port=src_port,
            dst_port=dst_port,
            rate=self.rate,
            priority=self.priority,
            ecn=self.ecn,
            dscp=self.dscp,
            ttl=self.ttl,
            admitted_at=datetime.fromtimestamp(self.admitted_at, UTC),
            expires_at=_date(self.expires_at),
            terminated_at=_date(self.terminated_at),
            emergency=self.emergency,
            burst=self.burst,
            label=self.label,
            learnt=bool(self.learnt),
            packets=traffic.packets,
            bytes=traffic.bytes,
            policed_packets=traffic.policed,
            last_sent_at=_date(last_sent),
        )

    def to_stored(self) -> str:
        fields = dict(zip(_KEY + _ALWAYS_STORED, self.key.as_text() + _values_of(self), strict=True))
        fields |= {
            name: value for name in _STORED_IF_SET if (value := getattr(self, name)) not in (None, False)
        }
        if self.deadline is not None:
            fields |= {"deadline": self.deadline, "boot_id": boot_id()}
        return json.dumps(fields)

    @classmethod
    def from_stored(cls, flow_id: str, body: str) -> Self:
        try:
            fields = from_json(body)  # Thrice as fast as json.loads, and all flows share a peer's name.
            int(flow_id, 16)
            record = cls(flow_id, FlowKey.from_text(*_key_in(fields)), *_values_in(fields))
            if len(fields) > len(_KEY) + len(_ALWAYS_STORED):
                for name in fields.keys() & _STORED_IF_SET:
                    setattr(record, name, fields[name])
            if record.ttl is not None:
                record.expires_at = record.expires_at or record.admitted_at + record.ttl
                record.deadline = seconds_since_boot() + record.expires_at - time.time()
                if fields.get("boot_id") == boot_id():
                    record.deadline = float(fields["deadline"])
        except (ValueError, KeyError, TypeError, OSError, struct.error):
            raise StateError(
                f"flow {flow_id!r:.40} in the state file is damaged; restore the file from a backup, "
                "or move it away to start without flows"
            ) from None
        return record
