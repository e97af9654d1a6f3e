"""One frame. Each row is one line, and those that need attention come first, so a small screen keeps them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from rich.console import ConsoleOptions, RenderableType
from rich.table import Table
from rich.text import Text

from pcn._cli.link_views import settings_table
from pcn._cli.output import headline
from pcn._cli.top import rows
from pcn._rules.status import Event, Status
from pcn._rules.text import printable

_LINES_AROUND_ROWS = 2
_COLUMNS_BY_WIDTH = {120: None, 72: 9, 0: 4}


class _Section(NamedTuple):
    headings: Sequence[str]
    """One that begins with `>` is of a column aligned to the right, and `~` of one that is cut to fit."""
    rows: Sequence[Sequence[str | Text]]


def frame(
    status: Status,
    options: ConsoleOptions,
    height: int | None = None,
    events: Sequence[Event] = (),
    trouble: str = "",
) -> Iterator[RenderableType]:
    """With a `height`, rows are left out until the frame fits."""
    role = f"boundary node {status.edge}" if status.edge else "interior node"
    title = f"pcnd {status.version}, {role}: {status.domain.encoding}, {status.domain.marking} marking"
    top = [headline(status.protection)] if status.protection else []
    top.append(Text(printable(title) + ("  (q to leave)" if height else "")))
    if trouble:
        top.append(Text(printable(trouble), "bold reverse red"))
    if not status.links:
        top += [Text(), Text(str(settings_table({})))]
    for line in top:
        line.no_wrap, line.overflow = bool(height), "crop"
        yield line
    sections = [section for section in _sections(status, events, options) if section.rows]
    limits = [len(section.rows) for section in sections]
    if height:
        limits = _shares(limits, height - len(top) - _LINES_AROUND_ROWS * len(sections))
    for section, limit in zip(sections, limits, strict=True):
        yield from ("", *_table(section, limit, options))


def _sections(status: Status, events: Sequence[Event], options: ConsoleOptions) -> Iterator[_Section]:
    columns = next(count for width, count in _COLUMNS_BY_WIDTH.items() if options.max_width >= width)
    for headings, table in (
        (rows.LINK_HEADINGS, rows.link_rows(status.links, options.ascii_only)),
        (rows.PEER_HEADINGS, rows.peer_rows(status.aggregates)),
    ):
        yield _Section(headings[:columns], [row[:columns] for row in table])
    yield _Section(rows.ALARM_HEADINGS, rows.alarm_rows(status))
    yield _Section(rows.EVENT_HEADINGS, rows.event_rows(events))


def _shares(wanted: Sequence[int], lines: int) -> list[int]:
    """Equal shares of the lines, with what a short section leaves going to the longer ones."""
    shares = list(wanted)
    for served, index in enumerate(sorted(range(len(wanted)), key=wanted.__getitem__)):
        shares[index] = min(wanted[index], max(1, lines // (len(wanted) - served)))
        lines -= shares[index]
    return shares


def _table(section: _Section, limit: int, options: ConsoleOptions) -> Iterator[RenderableType]:
    shown = section.rows if len(section.rows) <= limit else section.rows[: limit - 1]
    table = Table(box=None, pad_edge=False, padding=(0, 1, 0, 0), header_style="bold dim")
    for heading in section.headings:
        table.add_column(
            heading.lstrip(">~"),
            justify="right" if heading.startswith(">") else "left",
            no_wrap=not heading.startswith("~"),  # rich takes the width that it lacks from these columns.
            overflow="crop",
        )
    for row in shown:
        table.add_row(*(_one_line(cell, options) for cell in row))
    yield table
    if hidden := len(section.rows) - len(shown):
        yield Text(f"and {hidden:,} more", "dim")


def _one_line(cell: str | Text, options: ConsoleOptions) -> Text:
    text = cell if isinstance(cell, Text) else Text(printable(cell))
    text.no_wrap, text.overflow = True, "crop" if options.ascii_only else "ellipsis"
    return text
