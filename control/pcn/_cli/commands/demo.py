"""`pcn demo`: see it work, with nothing to set up."""

from typing import Annotated

import typer

from pcn._cli.output import AsJson, print_json
from pcn._errors import PcnError

DEFAULT_PORT = 8670
DEFAULT_MINUTES = 30
MAX_MINUTES = 24 * 60


def register(app: typer.Typer) -> None:
    app.command()(demo)


def demo(
    web: Annotated[bool, typer.Option("--web", help="Keep calls coming, and serve the dashboard.")] = False,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65_535, help=f"Of the dashboard; 0 takes a free one. Default: {DEFAULT_PORT}."
        ),
    ] = None,
    minutes: Annotated[
        float | None, typer.Option(help=f"How long --web runs. Default: {DEFAULT_MINUTES}.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Protect calls, mark traffic and recover from a link failure, in network namespaces. Needs root.

    Example: sudo pcn demo
    """
    if not web and (port, minutes) != (None, None):
        raise PcnError("--port and --minutes are for the dashboard; add --web")
    if minutes is not None and not 0 < minutes <= MAX_MINUTES:
        raise PcnError(f"--minutes must be above 0 and at most {MAX_MINUTES}")

    from rich.console import Console

    from pcn._cli.demo_views import play_all, serve
    from pcn.lab._scenario.requirements import check_machine

    check_machine("run the demo")
    console = Console(quiet=as_json, highlight=False)
    if web:
        serve(console, DEFAULT_PORT if port is None else port, minutes or DEFAULT_MINUTES, as_json)
        return
    reports = play_all(console)
    if as_json:
        print_json(reports)
