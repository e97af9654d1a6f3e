"""Runs a capture through one link's marker, at the capture's own timestamps."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass

from pcn._captures.arrivals import Arrivals
from pcn._captures.clock import ReplayClock
from pcn._captures.engine_name import EngineName
from pcn._captures.engines import Engine, start_engine
from pcn._captures.heads import HEAD_BYTES, completed
from pcn._captures.link_types import ETHERNET, as_ethernet
from pcn._captures.reader import Capture
from pcn._captures.records import Block, Packet
from pcn._captures.result import ReplayResult
from pcn._captures.suggestion import suggest
from pcn._captures.timeline import Timeline
from pcn._captures.writer import CaptureWriter
from pcn._rules.counters import Counters, Oddities
from pcn._rules.encodings import Role
from pcn._rules.frames import find_ip, with_ds
from pcn._rules.link_plan import plan_link
from pcn._rules.meters import TOKENS_PER_BYTE
from pcn._rules.settings import Settings, find_link, link_warnings
from pcn._rules.text import counted, printable

MAX_WIRE_BYTES = 1 << 24
"""No link carries more. A record that claims to is metered as this."""

_PACKETS_PER_PROGRESS = 4096
_NOT_MARKED = 0b10
_TABLE_ROWS = 20


@dataclass(frozen=True)
class ReplayJob:
    settings: Settings
    link_name: str
    engine: EngineName | None = None
    """None: the kernel's if it can be loaded."""
    as_pcn: bool = False


def replay(
    capture: Capture,
    job: ReplayJob,
    writer: CaptureWriter | None = None,
    on_progress: Callable[[int], None] = lambda stored_bytes_read: None,
) -> ReplayResult:
    name = printable(capture.name)
    engine, engine_name, warnings = start_engine(job.settings, job.link_name, job.engine)
    with closing(engine), closing(Arrivals()) as arrivals:
        run = _Run(job, engine, arrivals)
        for record in capture:
            if isinstance(record, Block):
                if writer:
                    writer.write_block(record)
                continue
            raw = run.process(record)
            if writer and raw:
                writer.write(raw)
            if run.packets % _PACKETS_PER_PROGRESS == 0:
                on_progress(capture.source.stored_bytes_read)
        if capture.cut_off:
            warnings.append(
                f"{name} is cut off; this is the result for {counted(run.packets, 'whole packet')}"
            )
        return run.result(name, engine_name, warnings)


class _Run:
    def __init__(self, job: ReplayJob, engine: Engine, arrivals: Arrivals) -> None:
        self.packets = 0
        self._job, self._engine, self._arrivals = job, engine, arrivals
        self._link = find_link(job.settings, job.link_name)
        plan = plan_link(job.settings.domain, self._link)
        in_use = {"threshold": plan.threshold, "excess": plan.excess, "dropper": plan.dropper}
        self._buckets = {name: bucket for name, bucket in in_use.items() if bucket}
        self._is_metered = [bool(role & Role.METERED) for role in plan.table.role]
        self._overhead_bytes = plan.overhead_bytes
        dscps = self._link.dscp or job.settings.domain.dscp
        self._as_pcn = [(ds >> 2 if ds >> 2 in dscps else dscps[0]) << 2 | _NOT_MARKED for ds in range(256)]
        self._clock = ReplayClock(self._refill_ns())
        self._timeline = Timeline(engine.counters)
        self._interval_end_ns = 0

    def _refill_ns(self) -> int:
        """Long enough for each bucket to fill from its deepest debt: a depth, or a packet."""
        debts = [
            (2 * (bucket.depth_bytes + MAX_WIRE_BYTES), bucket.rate) for bucket in self._buckets.values()
        ]
        return max((size * TOKENS_PER_BYTE // rate for size, rate in debts), default=0)

    def process(self, packet: Packet) -> bytes | None:
        """The packet's record as it would leave the link, or None if it is dropped."""
        self.packets += 1
        clock = self._clock
        clock.advance(packet.time_ns)
        if clock.elapsed_ns >= self._interval_end_ns:
            self._interval_end_ns = self._timeline.begin_interval(clock.elapsed_ns)

        head_end = packet.start + HEAD_BYTES
        arrived = packet.raw[packet.start : head_end if head_end < packet.end else packet.end]
        wire_bytes = packet.wire_bytes if packet.wire_bytes < MAX_WIRE_BYTES else MAX_WIRE_BYTES
        growth = 0
        if packet.link_type != ETHERNET:
            arrived, growth = as_ethernet(packet.link_type, arrived)
            wire_bytes = max(wire_bytes + growth, len(arrived))
        if packet.fcs_bytes:
            wire_bytes = max(wire_bytes - packet.fcs_bytes, 0)
            arrived = arrived[:wire_bytes]

        captured_bytes = len(arrived)
        header = find_ip(arrived, wire_bytes)
        if header == "malformed":
            arrived = completed(arrived, wire_bytes)
            header = find_ip(arrived, wire_bytes)
        if isinstance(header, str):
            self._engine.process(arrived, clock.meter_ns, wire_bytes)
            return packet.raw
        ds = self._as_pcn[header.ds] if self._job.as_pcn else header.ds
        if self._is_metered[ds]:
            self._arrivals.add(clock.elapsed_ns, header.length + self._overhead_bytes)
        left = self._engine.process(with_ds(arrived, header, ds), clock.meter_ns, wire_bytes)
        if left is None:
            return None
        if left == arrived:
            return packet.raw
        return packet.patched(header.offset - growth, left[header.offset : captured_bytes])

    def result(self, capture_name: str, engine_name: EngineName, warnings: list[str]) -> ReplayResult:
        domain = self._job.settings.domain
        counters, oddities = self._engine.counters(), self._engine.oddities()
        self._timeline.finish(self._clock.elapsed_ns)
        return ReplayResult(
            capture=capture_name,
            link=self._job.link_name,
            engine=engine_name,
            as_pcn=self._job.as_pcn,
            domain=domain,
            rates={name: bucket.rate for name, bucket in self._buckets.items()},
            meters_competing=bool(self._link.competing and self._link.competing.metered),
            packets=self.packets,
            seconds=self._clock.elapsed_ns / 1e9,
            counters=counters,
            oddities=oddities,
            timeline=self._timeline.intervals(),
            short_timeline=self._timeline.intervals(_TABLE_ROWS),
            suggestions=suggest(self._arrivals, self._meters_to_suggest()),
            warnings=[
                *warnings,
                *link_warnings(domain, self._link),
                *self._clock.warnings(),
                *self._traffic_warnings(counters, oddities),
            ],
        )

    def _meters_to_suggest(self) -> list[str]:
        if self._buckets.keys() - {"dropper"}:
            return [*self._buckets]
        marking = self._job.settings.domain.marking
        return [*(("threshold", "excess") if marking == "dual" else (marking,)), *self._buckets]

    def _traffic_warnings(self, counters: Counters, oddities: Oddities) -> list[str]:
        warnings = []
        if not self.packets:
            warnings.append("the capture holds no packets")
        elif counters.other.packets + counters.competing.packets == self.packets and not self._job.as_pcn:
            warnings.append(
                "no packet is a PCN packet, with one of this link's DSCPs and an ECN field other than 00. "
                "Add --as-pcn to treat every IP packet as one"
            )
        notes = [
            (oddities.malformed, "malformed, or cut before the IP length, and passed unmetered"),
            (oddities.mpls, "MPLS, and passed unmetered"),
            (oddities.unexpected, "had a codepoint that this encoding and marking never produce"),
            (
                oddities.oversize,
                "larger than a bucket can absorb. Capture with GSO and GRO off, or deepen it",
            ),
        ]
        return [*warnings, *(f"{counted(count, 'packet')}: {note}" for count, note in notes if count)]
