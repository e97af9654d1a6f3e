"""The result of a scenario, and how it reads in a terminal and on a page."""

from pcn._report import Page
from pcn._rules.domain import DomainSettings
from pcn.lab._scenario.charts import Charts
from pcn.lab._scenario.figures import CallCounts, CallTimeline, LinkFigures, LoadInPhase, PhaseFigures
from pcn.lab._scenario.outcome import Outcome, Passage

_BEHAVIOURS = {"cl": "Controlled Load", "sm": "Single Marking", "psdm": "PSDM"}
_CALL_COLUMNS = ("Calls", "Asked", "Admitted", "Refused", "Terminated", "Completed", "Packets lost")
_LOAD_COLUMNS = ("Mbit/s", "Admissible", "Supportable", "Capacity", "Peak", "Settled", "Overload")


class Result(Outcome):
    scenario: str
    description: str
    domain: DomainSettings | None
    """None with PCN off."""
    step_seconds: float
    calls: dict[str, CallCounts]
    phases: list[PhaseFigures]
    links: dict[str, LinkFigures]
    timeline: CallTimeline
    longest_sender_delay_seconds: float
    alarms: list[str]
    """Those that stood at the end."""

    def passages(self) -> list[Passage]:
        phases = (
            Passage(_heading(phase), _LOAD_COLUMNS, self._load_rows(phase), _survivors(phase))
            for phase in self.phases
        )
        calls = Passage("", _CALL_COLUMNS, self._call_rows(), self._alarms())
        return [Passage(self._title(), (), (), self.description), calls, *phases]

    def page(self) -> Page:
        page = Page(self._title())
        if self.description:
            page.paragraph(self.description)
        for warning in self.warnings:
            page.warning(warning)
        page.table(_CALL_COLUMNS, self._call_rows())
        if self.alarms:
            page.paragraph(self._alarms())
        for phase in self.phases:
            page.heading(_heading(phase))
            if rows := self._load_rows(phase):
                page.table(_LOAD_COLUMNS, rows)
            page.paragraph(_survivors(phase))
        events = {phase.start: phase.label for phase in self.phases[1:]}
        charts = Charts(self.step_seconds, self.phases[-1].end, events)
        page.chart(charts.calls(self.timeline))
        for title, link in self.links.items():
            page.chart(charts.load(title, link))
            if link.marks:
                page.chart(charts.marks(title, link.marks.times, link.marks.rates))
        return page

    def _title(self) -> str:
        if self.domain is None:
            return f"{self.scenario}: PCN off"
        return f"{self.scenario}: {_BEHAVIOURS[self.domain.behaviour]}, {self.domain.encoding} encoding"

    def _alarms(self) -> str:
        return f"Alarms at the end: {', '.join(self.alarms)}." if self.alarms else ""

    def _call_rows(self) -> list[list[str]]:
        return [
            [
                group,
                *(f"{number:,}" for number in (c.asked, c.admitted, c.refused, c.terminated, c.completed)),
                f"{c.lost_packets / (c.sent_packets or 1):.2%}",
            ]
            for group, c in self.calls.items()
        ]

    def _load_rows(self, phase: PhaseFigures) -> list[list[str]]:
        rows = []
        for title, load in phase.links.items():
            link = self.links[title]
            rates = (link.admissible, link.supportable, link.capacity, load.peak, load.settled)
            if load.peak:
                rows.append(
                    [title, *("-" if r is None else f"{r / 1e6:.2f}" for r in rates), _overload(load)]
                )
        return rows


def _heading(phase: PhaseFigures) -> str:
    span = f"{phase.start:g} to {phase.end:g} s"
    return f"{span}: {phase.label}" if phase.start else span


def _overload(load: LoadInPhase) -> str:
    if not load.overloaded:
        return "none"
    return "not ended" if load.recovery_seconds is None else f"ended in {load.recovery_seconds:g} s"


def _survivors(phase: PhaseFigures) -> str:
    sent, lost = phase.survivors_sent_packets, phase.survivors_lost_packets
    since = "After the overload, the calls that remained" if phase.survivors_since > phase.start else "Calls"
    return f"{since} lost {lost:,} of {sent:,} packets" + (f" ({lost / sent:.1%})." if lost else ".")
