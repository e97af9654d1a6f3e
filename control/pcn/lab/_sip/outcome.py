"""What the SIP scenario measured: as JSON, as a summary, and as a page."""

from pydantic import BaseModel

from pcn._report import COLOURS, Chart, Page, Series
from pcn._rules.status import Rates
from pcn.lab._scenario.outcome import Outcome, Passage
from pcn.lab._sip.phones import Happening

_MARKS = {"unchanged": "not marked", "threshold_marked": "threshold-marked", "excess_marked": "excess-marked"}


class CallRecord(BaseModel):
    """Times are seconds into the run. The packets are RTP, in both directions together."""

    call_id: str
    state: Happening
    started_seconds: float
    ended_seconds: float | None = None
    packets_sent: int = 0
    packets_received: int = 0


class Sample(BaseModel):
    """The rates are those from west to east, on both lines together, since the sample before."""

    seconds: float
    calls: int
    rates: Rates


class LineRates(BaseModel):
    capacity: int
    admissible: int
    supportable: int


class Summary(BaseModel):
    connected: int
    connected_before_first_503: int
    refused: int
    calls_at_failure: int
    hung_up: int
    seconds_to_last_hang_up: float
    remained: int
    rtp_sent: int
    """On the calls that remained."""
    rtp_lost: int
    flows_left: int
    """At both edges, after the last BYE."""


class SipOutcome(Outcome):
    programs: list[str]
    lines: dict[str, LineRates]
    failure_seconds: float
    summary: Summary
    calls: list[CallRecord]
    samples: list[Sample]

    def passages(self) -> list[Passage]:
        return [Passage("", ["Result", ""], self._results())]

    def page(self) -> Page:
        page = Page("SIP calls admitted by PCN")
        page.paragraph(
            "SIPp places G.711 calls through Kamailio, which asks pcnd for their media. Once calls are being "
            f"refused, the main line fails and a smaller one takes over. Programs: {'; '.join(self.programs)}"
        )
        for warning in self.warnings:
            page.warning(warning)
        page.table(["Result", ""], self._results())
        events = {self.failure_seconds: "main line fails"}
        page.chart(Chart("Load and marks, west to east", "bit/s", self._load(), events=events))
        page.chart(Chart("Calls", "calls", self._calls(), events=events))
        return page

    def _results(self) -> list[tuple[str, object]]:
        summary = self.summary
        return [
            ("Calls connected before the first 503", summary.connected_before_first_503),
            ("Calls refused with 503", summary.refused),
            ("Calls in progress at the failure", summary.calls_at_failure),
            ("Calls hung up by Kamailio", summary.hung_up),
            ("Seconds from the failure to the last BYE", f"{summary.seconds_to_last_hang_up:.1f}"),
            ("Calls that remained", summary.remained),
            ("RTP packets sent on those", f"{summary.rtp_sent:,}"),
            ("RTP packets lost on those", f"{summary.rtp_lost:,}"),
            ("Flows left after all have hung up", summary.flows_left),
        ]

    def _load(self) -> list[Series]:
        # A rate belongs to the time before its sample, and a chart holds each value until the next.
        starts = [0.0, *(sample.seconds for sample in self.samples)][:-1]
        series = [
            Series(
                label,
                starts,
                [getattr(sample.rates, name) for sample in self.samples],
                "stacked",
                COLOURS[name],
            )
            for name, label in _MARKS.items()
        ]
        in_use = [self.lines[name] for name in ("main", "backup", "backup")]
        changes = [0.0, self.failure_seconds, starts[-1]]
        for name, colour in (("admissible", "#56b4e9"), ("supportable", "#a2559c")):
            series.append(
                Series(f"{name} rate", changes, [getattr(line, name) for line in in_use], "limit", colour)
            )
        return series

    def _calls(self) -> list[Series]:
        times = [sample.seconds for sample in self.samples]

        def so_far(state: Happening) -> list[int]:
            ends = [call.ended_seconds or 0 for call in self.calls if call.state == state]
            return [sum(end <= time for end in ends) for time in times]

        return [
            Series(
                "in progress", times, [sample.calls for sample in self.samples], colour=COLOURS["unchanged"]
            ),
            Series("refused with 503", times, so_far("refused"), colour=COLOURS["threshold_marked"]),
            Series("hung up", times, so_far("hung_up"), colour=COLOURS["excess_marked"]),
        ]
