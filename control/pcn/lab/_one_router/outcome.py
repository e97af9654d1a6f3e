"""What the provider received of each site's calls."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from pydantic import BaseModel, Field

from pcn._report import COLOURS, Chart, Page, Series
from pcn._rules.protection import Protection
from pcn._rules.units import format_rate
from pcn.lab._one_router.site import Arrival, Traffic
from pcn.lab._one_router.traffic import EF, GAP_SECONDS
from pcn.lab._scenario.outcome import Outcome, Passage

FIRST_CALLS = 15
STEP_SECONDS = 0.1
# Packets that are on their way when a phase ends belong to neither.
_GUARD_SECONDS = 0.1


class Record(NamedTuple):
    origin: float
    """By the wall clock. Other times are seconds from it."""
    calls: list[tuple[float, float]]
    full_until: float
    """When the capacity was lowered, or else when most calls hung up."""
    answers: list[tuple[float, bool]]
    with_pcn: Traffic
    without_pcn: Traffic


class SiteFigures(BaseModel):
    """Until the capacity is lowered, except for the transfer and the timeline."""

    intact_calls: int = Field(description="Those that lost no packet")
    first_calls_sent_packets: int
    first_calls_lost_packets: int
    first_calls_delay_ms: float = Field(description="One way, at the 99th percentile")
    transfer: int = Field(description="bit/s")
    delays_ms: list[float | None] = Field(description="The first calls' longest, by step")


class Lowering(BaseModel):
    at: float
    protection: Protection
    protected_calls: int
    seconds: float = Field(description="From the command until the last call was demoted")


class OneRouter(Outcome):
    scenario: str = "one-router"
    protection: Protection
    calls: int
    protected_calls: int = Field(description="Those that arrived as EF while the line was full")
    with_pcn: SiteFigures
    without_pcn: SiteFigures
    lowering: Lowering | None
    admission: list[tuple[float, int]] = Field(description="Each change in the status of /v1/admission")
    step_seconds: float = STEP_SECONDS
    active: list[int]
    protected: list[int]

    def passages(self) -> list[Passage]:
        sites = (self.without_pcn, self.with_pcn)
        rows: list[list[object]] = [
            ["Calls that lost no packet", *(site.intact_calls for site in sites)],
            [
                f"First {FIRST_CALLS} calls: packets lost",
                *(f"{s.first_calls_lost_packets:,} of {s.first_calls_sent_packets:,}" for s in sites),
            ],
            [
                f"First {FIRST_CALLS} calls: delay, 99th percentile",
                *(f"{s.first_calls_delay_ms:.1f} ms" for s in sites),
            ],
            ["The upload, on average", *(f"{site.transfer / 1e6:.1f} Mbit/s" for site in sites)],
        ]
        answers = ", ".join(f"{status} at {at:.1f} s" for at, status in self.admission)
        remarks = [
            f"{self.protected_calls} calls were protected, of {self.protection.g711_calls} that fit. "
            "The others went as best effort.",
            f"Asked about a new call, pcnd answered {answers}.",
        ]
        if low := self.lowering:
            remarks.append(
                f"At {low.at:.0f} s the capacity was set to {format_rate(low.protection.capacity)}, where "
                f"{low.protection.g711_calls} fit. After {low.seconds:.1f} s, "
                f"{low.protected_calls} were protected."
            )
        table = Passage(self._title(), ("", "Without pcn", "With pcn"), rows)
        return [table, *(Passage("", (), (), remark) for remark in remarks)]

    def _title(self) -> str:
        return f"{self.calls} calls and an upload on a line of {format_rate(self.protection.capacity)}"

    def page(self) -> Page:
        page, (table, *remarks) = Page(self._title()), self.passages()
        for warning in self.warnings:
            page.warning(warning)
        page.table(table.columns, table.rows)
        page.paragraph(" ".join(passage.remark for passage in remarks))
        times = [round(step * self.step_seconds, 3) for step in range(len(self.active))]
        events = {self.lowering.at: "capacity lowered"} if self.lowering else {}
        others = [max(0, active - safe) for active, safe in zip(self.active, self.protected, strict=True)]
        calls = [
            Series("protected", times, self.protected, "stacked", COLOURS["unchanged"]),
            Series("best effort", times, others, "stacked", COLOURS["other"]),
        ]
        delays = [
            Series("without pcn", times, self.without_pcn.delays_ms, colour=COLOURS["excess_marked"]),
            Series("with pcn", times, self.with_pcn.delays_ms, colour=COLOURS["unchanged"]),
        ]
        page.chart(Chart("Calls, with pcn", "calls", calls, events=events))
        page.chart(Chart(f"Longest delay of the first {FIRST_CALLS} calls", "ms", delays, events=events))
        return page


def measure(
    record: Record, protection: Protection, lowered: Protection | None, alarms: list[str]
) -> OneRouter:
    steps = range(round(max(end for _, end in record.calls) / STEP_SECONDS))
    as_ef = [
        {each.call for each in arrivals if each.ds & ~3 == EF}
        for arrivals in _by_step(record, record.with_pcn.arrivals, steps)
    ]
    full_step = int(record.full_until / STEP_SECONDS)
    lowering = None
    if lowered:
        last_step = round(min(end for _, end in record.calls) / STEP_SECONDS) - 2
        kept = as_ef[last_step]
        settled_step = max(
            (step + 1 for step in range(full_step, last_step) if as_ef[step] - kept), default=0
        )
        seconds = round(max(0, settled_step * STEP_SECONDS - record.full_until), 2)
        lowering = Lowering(
            at=round(record.full_until, 2), protection=lowered, protected_calls=len(kept), seconds=seconds
        )
    changes = (next(run) for _, run in groupby(record.answers, key=lambda answer: answer[1]))
    return OneRouter(
        warnings=alarms,
        protection=protection,
        calls=len(record.calls),
        protected_calls=len(as_ef[full_step - 2]),
        with_pcn=_site_figures(record, record.with_pcn, steps),
        without_pcn=_site_figures(record, record.without_pcn, steps),
        lowering=lowering,
        admission=[(round(at, 2), 200 if admits else 503) for at, admits in changes],
        active=[sum(start <= step * STEP_SECONDS < end for start, end in record.calls) for step in steps],
        protected=list(map(len, as_ef)),
    )


def _by_step(record: Record, arrivals: Sequence[Arrival], steps: range) -> list[list[Arrival]]:
    found = defaultdict(list)
    for each in arrivals:
        found[int((each.sent_at - record.origin) / STEP_SECONDS)].append(each)
    return [found[step] for step in steps]


def _site_figures(record: Record, traffic: Traffic, steps: range) -> SiteFigures:
    due = [int((record.full_until - _GUARD_SECONDS - start) / GAP_SECONDS) for start, _ in record.calls]
    in_time = [each for each in traffic.arrivals if each.number < due[each.call]]
    received = Counter(each.call for each in in_time)
    lost = [packets - received[call] for call, packets in enumerate(due)]
    delays = sorted(each.delay_seconds for each in in_time if each.call < FIRST_CALLS)
    first = [each for each in traffic.arrivals if each.call < FIRST_CALLS]
    return SiteFigures(
        intact_calls=lost.count(0),
        first_calls_sent_packets=sum(due[:FIRST_CALLS]),
        first_calls_lost_packets=sum(lost[:FIRST_CALLS]),
        first_calls_delay_ms=round(1000 * delays[len(delays) * 99 // 100], 2) if delays else 0,
        transfer=traffic.transfer_bps,
        delays_ms=[
            max((round(1000 * each.delay_seconds, 1) for each in arrivals), default=None)
            for arrivals in _by_step(record, first, steps)
        ],
    )
