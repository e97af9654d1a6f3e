"""Runs a capture through one link's marker, at the capture's own timestamps."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass
from typing import TYPE_CHECKING

from pydantic import BaseModel, Field

from pcn._captures import EngineName
from pcn._captures.arrivals import Arrivals
from pcn._captures.link_types import ETHERNET, HEAD_BYTES, as_ethernet, completed
from pcn._captures.reader import Block, Capture, Packet
from pcn._captures.timeline import Interval, ReplayClock, Timeline
from pcn._captures.writer import CaptureWriter
from pcn._errors import KernelError
from pcn._rules.counters import Counters, Oddities
from pcn._rules.domain import DomainSettings
from pcn._rules.encodings import Role
from pcn._rules.frames import find_ip, with_ds
from pcn._rules.link_plan import plan_link
from pcn._rules.marker_model import ModelMarker
from pcn._rules.meters import TOKENS_PER_BYTE
from pcn._rules.settings import Settings, find_link, link_warnings
from pcn._rules.suggestion import Suggestion, suggest
from pcn._rules.text import counted, printable

if TYPE_CHECKING:
    from pcn._dataplane.offline import OfflineMarker

MAX_WIRE_BYTES = 1 << 24
"""No link carries more. A record that claims to is metered as this."""

_PACKETS_PER_PROGRESS = 4096
_NOT_MARKED = 0b10
_TABLE_ROWS = 20
_WINDOWS_NS = (100_000_000, 10_000_000, 1_000_000_000)
"""The first is a usual measurement interval at the edges, so its suggestion leads."""


@dataclass(frozen=True)
class ReplayJob:
    settings: Settings
    link_name: str
    engine: EngineName | None = None
    """None: the kernel's if it can be loaded."""
    as_pcn: bool = False


class ReplayResult(BaseModel):
    """Dumped as JSON, this is the output of `pcn replay --json`."""

    capture: str
    link: str
    engine: EngineName
    as_pcn: bool
    watching: bool
    packets: int
    seconds: float
    counters: Counters
    oddities: Oddities
    timeline: list[Interval]
    suggestions: list[Suggestion]
    warnings: list[str]
    domain: DomainSettings = Field(exclude=True)
    rates: dict[str, int] = Field(exclude=True)
    metered_counters: tuple[str, ...] = Field(exclude=True)
    short_timeline: list[Interval] = Field(exclude=True)


def replay(
    capture: Capture,
    job: ReplayJob,
    writer: CaptureWriter | None = None,
    on_progress: Callable[[int], None] = lambda stored_bytes_read: None,
) -> ReplayResult:
    name = printable(capture.name)
    engine, engine_name, warnings = _start_engine(job)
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


def _start_engine(job: ReplayJob) -> tuple["OfflineMarker | ModelMarker", EngineName, list[str]]:
    """The engine, its name, and a warning if none was asked for and the kernel's could not be had."""
    settings, link_name = job.settings, job.link_name
    if job.engine is EngineName.MODEL:
        return ModelMarker(settings, link_name), job.engine, []
    from pcn._dataplane.offline import OfflineMarker  # The model must work where this cannot.

    exact_link = find_link(settings, link_name).model_copy(update={"batching": False})
    exact = settings.model_copy(update={"links": {link_name: exact_link}})
    try:
        return OfflineMarker(exact, link_name), EngineName.KERNEL, []
    except KernelError as error:
        if job.engine is EngineName.KERNEL:
            raise KernelError(f"{error}\n--engine model needs no privileges", error.errno) from error
        reason = str(error).partition("\n")[0]
        warning = f"using the Python model, since the kernel program cannot be loaded: {reason}"
        return ModelMarker(settings, link_name), EngineName.MODEL, [warning]


class _Run:
    def __init__(self, job: ReplayJob, engine: "OfflineMarker | ModelMarker", arrivals: Arrivals) -> None:
        self.packets = self._foreign_packets = 0
        self._job, self._engine, self._arrivals = job, engine, arrivals
        self._link = find_link(job.settings, job.link_name)
        self._plan = plan = plan_link(job.settings, job.link_name)
        self._is_metered = [bool(role & Role.METERED) for role in plan.table.role]
        dscps = self._link.dscp or job.settings.domain.dscp
        self._as_pcn = [(ds >> 2 if ds >> 2 in dscps else dscps[0]) << 2 | _NOT_MARKED for ds in range(256)]
        self._clock = ReplayClock(self._refill_ns())
        self._timeline = Timeline(engine.counters)
        self._interval_end_ns = 0

    def _refill_ns(self) -> int:
        """Long enough for each bucket to fill from its deepest debt: a depth, or a packet."""
        debts = [
            (2 * (bucket.depth_bytes + MAX_WIRE_BYTES), bucket.rate) for bucket in self._plan.buckets.values()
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
        ds = header.ds
        if self._job.as_pcn:
            ds = self._as_pcn[ds]
            self._foreign_packets += ds >> 2 != header.ds >> 2
        if self._is_metered[ds]:
            self._arrivals.add(clock.elapsed_ns, header.length + self._plan.overhead_bytes)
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
        # A window longer than the traffic would average it with silence.
        windows_ns = [ns for ns in _WINDOWS_NS if ns <= self._arrivals.span_ns] or [min(_WINDOWS_NS)]
        return ReplayResult(
            capture=capture_name,
            link=self._job.link_name,
            engine=engine_name,
            as_pcn=self._job.as_pcn,
            watching=self._plan.count_only,
            domain=domain,
            rates={name: bucket.rate for name, bucket in self._plan.buckets.items()},
            metered_counters=self._plan.metered_counters,
            packets=self.packets,
            seconds=self._clock.elapsed_ns / 1e9,
            counters=counters,
            oddities=oddities,
            timeline=self._timeline.intervals(),
            short_timeline=self._timeline.intervals(_TABLE_ROWS),
            suggestions=suggest(self._arrivals, windows_ns, self._plan, domain.marking),
            warnings=[
                *warnings,
                *link_warnings(domain, self._link),
                *self._clock.warnings(),
                *self._traffic_warnings(counters, oddities),
            ],
        )

    def _traffic_warnings(self, counters: Counters, oddities: Oddities) -> list[str]:
        warnings = []
        if not self.packets:
            warnings.append("the capture holds no packets")
        elif counters.other.packets + counters.competing.packets == self.packets and not self._job.as_pcn:
            warnings.append(
                "no packet has one of this link's DSCPs. Name the calls' DSCP in domain.dscp; "
                "or, if the capture holds only calls, add --as-pcn"
                if self._plan.count_only
                else "no packet is a PCN packet, with one of this link's DSCPs and ECN other than 00. "
                "Give the link watch = true to meter its DSCPs whatever their ECN; "
                "or, if the capture holds only calls, add --as-pcn"
            )
        notes = [
            (
                self._foreign_packets,
                "outside this link's DSCPs, and metered only because of --as-pcn. "
                "For the figures of the class alone, leave that out and give the link watch = true",
            ),
            (oddities.malformed, "malformed, or cut before the IP length, and passed unmetered"),
            (oddities.mpls, "MPLS, and passed unmetered"),
            (oddities.unexpected, "had a codepoint that this encoding and marking never produce"),
            (
                oddities.oversize,
                "larger than a bucket can absorb. Capture with GSO and GRO off, or deepen it",
            ),
        ]
        return [*warnings, *(f"{counted(count, 'packet')}: {note}" for count, note in notes if count)]
