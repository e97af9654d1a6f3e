"""A run's figures as charts."""

from collections.abc import Mapping, Sequence
from typing import Literal

from pcn._report import COLOURS, Chart, Series
from pcn.lab._scenario.figures import CallTimeline, LinkFigures

_BLUE = "#0072b2"
_MARK_LABELS = {
    "unchanged": "passed unchanged",
    "threshold_marked": "threshold-marked",
    "excess_marked": "excess-marked",
    "dropped": "dropped",
}
_LIMIT_COLOURS = {"admissible": "threshold_marked", "supportable": "excess_marked", "capacity": "dropped"}


class Charts:
    def __init__(self, step_seconds: float, end: float, events: Mapping[float, str]) -> None:
        self._step_seconds, self._end, self._events = step_seconds, end, events

    def load(self, title: str, link: LinkFigures) -> Chart:
        series = [
            self._by_step("received", link.received, COLOURS["competing"], "stacked"),
            self._by_step("sent", link.sent, _BLUE),
        ]
        for name, colour in _LIMIT_COLOURS.items():
            if rate := getattr(link, name):
                series.append(Series(name, [0, self._end], [rate, rate], "limit", COLOURS[colour]))
        return Chart(
            f"Load on {title} ({link.source} to {link.target})", "bit/s", series, events=self._events
        )

    def marks(self, title: str, times: Sequence[float], rates: Mapping[str, Sequence[int]]) -> Chart:
        series = [
            Series(label, [*times, self._end], [*rates[name], *rates[name][-1:]], "stacked", COLOURS[name])
            for name, label in _MARK_LABELS.items()
        ]
        return Chart(f"Marks made by {title}", "bit/s", series, events=self._events)

    def calls(self, timeline: CallTimeline) -> Chart:
        series = [
            self._by_step("in progress", timeline.active, COLOURS["competing"], "stacked"),
            self._by_step("admitted so far", timeline.admitted, COLOURS["unchanged"]),
            self._by_step("refused so far", timeline.refused, COLOURS["threshold_marked"]),
            self._by_step("terminated so far", timeline.terminated, COLOURS["excess_marked"]),
        ]
        return Chart("Calls", "calls", series, events=self._events)

    def _by_step(
        self, name: str, values: Sequence[int], colour: str, style: Literal["stacked", "line"] = "line"
    ) -> Series:
        times = [round(step * self._step_seconds, 3) for step in range(len(values) + 1)]
        return Series(name, times, [*values, values[-1]], style, colour)
