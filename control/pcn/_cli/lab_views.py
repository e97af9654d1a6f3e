"""A run of the lab on a terminal: how it is going, and its summary."""

from collections.abc import Callable
from typing import TypeVar

from rich.console import Console
from rich.text import Text

from pcn._cli.output import text_table
from pcn._rules.text import printable
from pcn.lab._scenario.outcome import Narrator, Outcome

AnyOutcome = TypeVar("AnyOutcome", bound=Outcome)


def narrated(play: Callable[[Narrator], AnyOutcome], console: Console) -> AnyOutcome:
    class OnConsole(Narrator):
        def progress(self, text: str) -> None:
            status.update(text)

        def event(self, text: str, style: str = "") -> None:
            console.print(Text(text, style))

    with console.status("") as status:
        return play(OnConsole())


def show_summary(outcome: Outcome, console: Console) -> None:
    for number, (heading, columns, rows, remark) in enumerate(outcome.passages()):
        if number or not heading:
            console.print()
        if heading:
            console.print(Text(printable(heading), "bold"))
        if rows:
            console.print(text_table([columns[0], *(f">{column}" for column in columns[1:])], rows))
        if remark:
            console.print(Text(printable(remark)))
