"""`pcn top`."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, plain_console, print_json, show
from pcn._errors import PcnError

if TYPE_CHECKING:
    from pcn._client.client import Client


def register(app: typer.Typer) -> None:
    app.command("top")(with_client(top))


def top(
    client: "Client",
    interval: Annotated[float, typer.Option(metavar="SECONDS", help="Between updates.")] = 1,
    once: Annotated[bool, typer.Option("--once", help="Print one frame, as when not on a terminal.")] = False,
    as_json: AsJson = False,
) -> None:
    """Watch the links, peers, alarms and events live. Press q to leave.

    Example: pcn top --interval 2
    """
    from pcn._cli.top.screen import watch
    from pcn._cli.top.view import frame

    if not 0.1 <= interval <= 3600:
        raise PcnError("--interval must be from 0.1 to 3600 seconds")
    status, console = client.status(), plain_console()
    if as_json:
        print_json(status)
    elif once or not sys.stdout.isatty() or console.is_dumb_terminal:
        show(*frame(status, console.options))
    else:
        watch(client, status, console, interval)
