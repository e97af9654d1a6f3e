"""`pcn lab`: run a whole domain in network namespaces."""

import os
from contextlib import ExitStack
from pathlib import Path
from typing import Annotated

import typer

from pcn._cli.output import AsJson, print_json, show, text_table, warn
from pcn._errors import PcnError

lab = typer.Typer(
    no_args_is_help=True,
    rich_markup_mode=None,
    help="Run a whole domain in network namespaces.\n\nExample: sudo pcn lab run link-failure",
)

Name = Annotated[str, typer.Argument(metavar="SCENARIO", help="A name from `pcn lab list`, or a TOML file.")]


def register(app: typer.Typer) -> None:
    app.add_typer(lab, name="lab")


@lab.command()
def run(
    name: Name,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts.")] = None,
    as_json: AsJson = False,
) -> None:
    """Build a domain with real daemons, place calls across it, and measure them. Needs root.

    Example: sudo pcn lab run link-failure --report failure.html
    """
    from rich.console import Console

    from pcn._cli.lab_views import narrated, show_summary
    from pcn._report.signals import unwinding_on_signals
    from pcn._report.whole_file import STANDARD_STREAM, whole_file
    from pcn.lab._scenario.catalogue import find_player
    from pcn.lab._scenario.requirements import check_machine

    play = find_player(name)
    if report and os.path.realpath(report) == os.path.realpath(name):
        raise PcnError(f"--report {report} would overwrite the scenario; choose another name")
    if as_json and report == STANDARD_STREAM:
        raise PcnError("--json and --report - both need standard output; give --report a file")
    check_machine("run a scenario")
    console = Console(quiet=as_json, stderr=report == STANDARD_STREAM, highlight=False, emoji=False)
    with unwinding_on_signals(), ExitStack() as stack:
        # Opened first, so that a bad path fails before the run.
        report_file = stack.enter_context(whole_file(report)) if report else None
        outcome = narrated(play, console)
        show_summary(outcome, console)
        if as_json:
            print_json(outcome)
        if report_file:
            report_file.write(outcome.page().html().encode())
    for warning in outcome.warnings:
        warn(warning)


@lab.command("list")
def list_scenarios(as_json: AsJson = False) -> None:
    """List the scenarios that ship.

    Example: pcn lab list
    """
    from pcn.lab._scenario.catalogue import descriptions

    if as_json:
        print_json(descriptions())
    else:
        show(text_table(["Scenario", "Shows"], descriptions().items()))


@lab.command("show")
def show_scenario(name: Name, as_json: AsJson = False) -> None:
    """Print a shipped scenario to start from, or check your own file.

    Example: pcn lab show link-failure > mine.toml
    """
    from pcn.lab._scenario.catalogue import FILES, load_scenario

    scenario = load_scenario(name)
    if as_json:
        print_json(scenario.model_dump(mode="json", by_alias=True, exclude_none=True))
    elif name in FILES:
        print(FILES[name].read_text(encoding="utf-8"), end="")
    else:
        print("The scenario is valid. --json prints it with every default.")
