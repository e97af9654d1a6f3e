"""How commands print: data on standard output, errors and warnings on standard error."""

import sys
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Annotated

import typer

from pcn._rules.text import printable

if TYPE_CHECKING:
    from rich.console import Console, RenderableType
    from rich.table import Table
    from rich.text import Text

    from pcn._rules.status import Protection

AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_UNWRAPPED_COLUMNS = 1000


def print_json(data: object) -> None:
    """Takes models and plain values."""
    from pydantic_core import to_json

    print(to_json(data, indent=2, ensure_ascii=True).decode())


def warn(message: str, program: str = "pcn") -> None:
    print(f"{program}: warning: {printable(message)}", file=sys.stderr)


def plain_console() -> "Console":
    """Reads no markup in what it prints, since names come from users. Wraps only on a terminal."""
    from rich.console import Console

    width = None if sys.stdout.isatty() else _UNWRAPPED_COLUMNS
    return Console(markup=False, emoji=False, highlight=False, width=width)


def show(*parts: "RenderableType") -> None:
    console = plain_console()
    for part in parts:
        console.print(part)


def headline(protection: "Protection") -> "Text":
    from rich.text import Text

    colours = {"protecting": "green", "refusing": "yellow", "not_protecting": "red"}
    return Text(printable(protection.summary), f"bold {colours.get(protection.state, 'default')}")


def text_table(headings: Iterable[str], rows: Iterable[Iterable[object]]) -> "Table":
    """A heading that begins with `>` is of a column aligned to the right."""
    from rich.table import Table
    from rich.text import Text

    table = Table(box=None, pad_edge=False, header_style="bold")
    for heading in headings:
        table.add_column(
            heading.lstrip(">"), justify="right" if heading.startswith(">") else "left", overflow="fold"
        )
    for row in rows:
        table.add_row(*(Text(printable(str(cell))) for cell in row))
    return table


def print_long_table(headings: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """As `text_table` shows one that fits. Rich would take a millisecond for each row."""
    titles = [heading.lstrip(">") for heading in headings]
    texts = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(titles, *texts, strict=True)]
    line = "  ".join(
        f"{{:{'>' if heading.startswith('>') else '<'}{width}}}"
        for heading, width in zip(headings, widths, strict=True)
    )
    plain_console().print(line.format(*titles).rstrip(), style="bold")
    print("\n".join(line.format(*row).rstrip() for row in texts))
