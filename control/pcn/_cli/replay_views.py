"""A replay for people: the progress bar and summary on a terminal, and the page of charts."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePath

from rich.console import Console
from rich.progress import BarColumn, DownloadColumn, Progress, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from pcn._captures import EngineName
from pcn._captures.replay import ReplayResult
from pcn._captures.timeline import LONG_SILENCE_NS, Interval
from pcn._cli.output import text_table
from pcn._report import COLOURS, Chart, Page, Series
from pcn._rules.counters import Counters
from pcn._rules.text import counted, printable
from pcn._rules.units import NS_PER_SECOND, format_bytes, format_rate

QUIET_SECONDS = 0.5
"""A replay that ends sooner shows no progress bar."""

_BAR_WIDTH = 20
_BAR_PARTS = {
    "unchanged": (".", "green"),
    "threshold_marked": ("t", "yellow"),
    "excess_marked": ("E", "red"),
    "dropped": ("X", "magenta"),
}

_RATE_COLOURS = {"threshold": "#8f6200", "excess": "#b3001b", "dropper": "#7a4ddb"}
"""Darker than the marks, across which these lines run."""
_MARKS = ("threshold_marked", "excess_marked", "dropped")
_MOST_LABELS = 8

_TOTALS_COLUMNS = ("outcome", ">packets", ">bytes", ">share of bytes")
_UNITS_SECONDS = (("years", 365.25 * 86400), ("days", 86400), ("h", 3600), ("min", 60), ("s", 1))


@contextmanager
def progress_bar(total_bytes: int | None, console: Console) -> Iterator[Callable[[int], None]]:
    columns = ("replaying", BarColumn(), DownloadColumn(), TimeRemainingColumn())
    bar = Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    task = bar.add_task("", total=total_bytes)
    show_from = time.monotonic() + QUIET_SECONDS

    def advance_to(bytes_read: int) -> None:
        if console.is_terminal and time.monotonic() >= show_from:
            bar.update(task, completed=bytes_read)
            bar.start()

    try:
        yield advance_to
    finally:
        if bar.live.is_started:
            bar.stop()


def print_summary(result: ReplayResult, console: Console) -> None:
    console.print(Text(printable(_headline(result)) + "\n"), soft_wrap=True)
    console.print(text_table(_TOTALS_COLUMNS, _totals(result)))
    if any(_pcn_bytes(interval) for interval in result.short_timeline):
        console.print("\nPCN traffic over time (. unchanged, t threshold, E excess, X dropped):")
        console.print(_over_time(result.short_timeline))
    if result.suggestions:
        best = result.suggestions[0]
        heading = (
            f"\nThis traffic would go unmarked at the rate of its busiest {_rough_span(best.window_seconds)}:"
        )
        console.print(Text(f"{heading}\n{best.toml()}"), soft_wrap=True)


def _pcn_bytes(interval: Interval) -> int:
    return sum(getattr(interval.counters, name).bytes for name in _BAR_PARTS)


def _over_time(timeline: list[Interval]) -> Table:
    table = text_table(("from", ">load", ">threshold", ">excess", ">dropped", ""), ())
    top_rate = max(_pcn_bytes(interval) / interval.seconds for interval in timeline)
    for interval in timeline:
        sizes = [getattr(interval.counters, name).bytes for name in _BAR_PARTS]
        bar, so_far = Text(), 0
        for size, (symbol, colour) in zip(sizes, _BAR_PARTS.values(), strict=True):
            so_far += size
            bar.append(symbol * (round(_BAR_WIDTH * so_far / interval.seconds / top_rate) - len(bar)), colour)
        table.add_row(
            _stopwatch(interval.start_seconds, timeline[0].seconds),
            format_rate(sum(sizes) * 8 / interval.seconds),
            *(f"{size / sum(sizes):.1%}" if size else "-" for size in sizes[1:]),
            bar,
        )
    return table


def replay_page(result: ReplayResult) -> Page:
    page = Page(f"Replay of {PurePath(result.capture).name}")
    page.paragraph(_headline(result))
    for warning in result.warnings:
        page.warning(warning)
    page.heading("Totals")
    page.table([heading.lstrip(">") for heading in _TOTALS_COLUMNS], _totals(result))
    if result.timeline:
        axis = _TimeAxis(result.timeline)
        page.chart(axis.chart("Load against the rates", "bit/s", _load(result, axis)))
        if any(getattr(result.counters, name).packets for name in _MARKS):
            page.chart(axis.chart("Marks", "% of PCN and dropped bytes", _marks(axis)))
        else:
            page.heading("Marks")
            page.paragraph("No packet was marked or dropped.")
    if result.suggestions:
        _add_suggestions(page, result)
    return page


class _TimeAxis:
    """Steps that cover the capture from end to end, with each long silence shrunk to a sliver."""

    def __init__(self, timeline: list[Interval]) -> None:
        self.x: list[float] = []
        self.steps: list[Interval] = []
        self._silences: dict[float, str] = {}
        self._labels: dict[float, str] = {}
        width = timeline[0].seconds
        position = capture_time = 0.0
        for interval in timeline:
            silence = interval.start_seconds - capture_time
            if silence > width / 2:
                self._add(
                    position, Interval(start_seconds=capture_time, seconds=silence, counters=Counters())
                )
                if silence > LONG_SILENCE_NS / NS_PER_SECOND:
                    self._silences[position + width / 2] = f"{_rough_span(silence)} silent"
                    silence = width
                position += silence
            self._add(position, interval)
            self._labels[position] = _stopwatch(interval.start_seconds, width)
            position += interval.seconds
            capture_time = interval.start_seconds + interval.seconds
        self._add(position, timeline[-1])

    def _add(self, position: float, step: Interval) -> None:
        self.x.append(round(position, 6))
        self.steps.append(step)

    def chart(self, title: str, y_title: str, series: list[Series]) -> Chart:
        if not self._silences:
            return Chart(title, y_title, series, "seconds from the first packet")
        few_silences = len(self._silences) <= _MOST_LABELS
        return Chart(
            title,
            y_title,
            series,
            "time from the first packet; dotted lines stand for long silences",
            events=self._silences if few_silences else dict.fromkeys(self._silences, ""),
            x_labels=self._spaced_labels(),
        )

    def _spaced_labels(self) -> dict[float, str]:
        spaced: dict[float, str] = {}
        free_from = 0.0
        for position, label in self._labels.items():
            if position >= free_from:
                spaced[position] = label
                free_from = position + self.x[-1] / _MOST_LABELS
        return spaced


def _load(result: ReplayResult, axis: _TimeAxis) -> list[Series]:
    # Stacked so that the excess lies above its rate. Unmetered traffic is left out, as the rates ignore it.
    metered = sorted(result.metered_counters, key=lambda name: name != "competing")
    names = [name for name in metered if getattr(result.counters, name).packets] or ["competing", "other"]
    series = []
    for name in names:
        rates = [round(getattr(step.counters, name).bytes * 8 / step.seconds) for step in axis.steps]
        series.append(Series(name.replace("_", "-"), axis.x, rates, "stacked", COLOURS[name]))
    for meter, rate in result.rates.items():
        series.append(Series(f"{meter} rate", [0, axis.x[-1]], [rate, rate], "limit", _RATE_COLOURS[meter]))
    return series


def _marks(axis: _TimeAxis) -> list[Series]:
    def percent(counters: Counters, name: str) -> float:
        sizes: dict[str, int] = {each: getattr(counters, each).bytes for each in ("unchanged", *_MARKS)}
        return round(100 * sizes[name] / (sum(sizes.values()) or 1), 2)

    return [
        Series(
            name.replace("_", "-"),
            axis.x,
            [percent(s.counters, name) for s in axis.steps],
            "stacked",
            COLOURS[name],
        )
        for name in _MARKS
    ]


def _add_suggestions(page: Page, result: ReplayResult) -> None:
    page.heading("Settings at which this traffic goes unmarked")
    page.code(result.suggestions[0].toml())
    page.paragraph(
        "These use the first row. A lower rate does as well if its bucket is deeper, but is slower to warn. "
        "They describe this traffic: the rates must still be below what the link can carry."
    )
    page.table(
        ("rate of the busiest", "rate", "burst that a bucket must hold"),
        [
            (_rough_span(s.window_seconds), format_rate(s.rate), format_bytes(s.burst_bytes))
            for s in result.suggestions
        ],
    )


def _headline(result: ReplayResult) -> str:
    engine = "the kernel program" if result.engine is EngineName.KERNEL else "the Python model"
    return (
        f"{counted(result.packets, 'packet')} over {_rough_span(result.seconds)}"
        f"{', as PCN traffic,' if result.as_pcn else ''} through link {result.link} "
        f"({result.domain.encoding}, {result.domain.marking} marking), run by {engine}."
    ) + (" Watching: the marks and drops are counted, and not done." if result.watching else "")


def _totals(result: ReplayResult) -> list[tuple[str, ...]]:
    all_bytes = sum(count.bytes for _, count in result.counters) or 1
    return [
        (
            name.replace("_", "-"),
            f"{count.packets:,}",
            format_bytes(count.bytes),
            f"{count.bytes / all_bytes:.1%}",
        )
        for name, count in result.counters
    ]


def _rough_span(seconds: float) -> str:
    for unit, length in _UNITS_SECONDS:
        if seconds >= (1 if length == 1 else 2 * length):
            return f"{seconds / length:.4g} {unit}"
    return f"{seconds * 1000:.4g} ms"


def _stopwatch(seconds: float, step_seconds: float) -> str:
    """Time since the start, as in `1:05.2` or `5113d 3:00:00`, with just the digits that the step needs."""
    whole, hundredths = divmod(round(seconds * 100), 100)
    days, hours, minutes = whole // 86400, whole // 3600 % 24, whole // 60 % 60
    text = f"{hours}:{minutes:02}" if whole >= 3600 else str(minutes)
    text = f"{days}d {text}" if days else text
    fraction = f".{hundredths:02}"[: 3 if step_seconds < 0.1 else 2] if step_seconds < 1 else ""
    return f"{text}:{whole % 60:02}{fraction}"
