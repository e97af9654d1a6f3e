"""`pcn domain`: all the nodes of a domain at once."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pcn._cli.changes import DryRun, Yes
from pcn._cli.connection import CaFile, Socket, TokenFile, Url, Whereabouts, _connect
from pcn._cli.output import AsJson, print_json, warn
from pcn._errors import PcnError, SettingsError

_INVENTORY = typer.Argument(metavar="INVENTORY", help="A TOML file that lists the nodes.", readable=False)

Timeout = Annotated[
    float, typer.Option(metavar="SECONDS", min=0.1, max=3600, help="How long an inventory's node may take.")
]


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Check all of a domain's nodes, and set what they share.")
    group.command("check")(check)
    group.command("apply")(apply)
    app.add_typer(group, name="domain")


def check(
    context: typer.Context,
    file: Annotated[Path | None, _INVENTORY] = None,
    as_json: AsJson = False,
    timeout: Timeout = 20,
    socket: Socket = None,
    url: Url = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
) -> None:
    """Read every node, and report what does not fit together. The status is 1 if there are findings.

    Without an inventory, it starts from one pcnd and follows its peers' URLs with the token given. That
    finds the boundary nodes only.

    Example: pcn domain check inventory.toml
    """
    from pcn._cli import domain_views as views
    from pcn._inventory.check import check_domain
    from pcn._inventory.inventory import load_inventory
    from pcn._inventory.survey import connectors, follow_peers, read_nodes, with_routes

    given = (Whereabouts(socket, url, token_file, ca_file), context.obj)
    if file:
        _refuse_whereabouts(*given)
        inventory = load_inventory(file)
        nodes = connectors(inventory, file.parent, timeout)
        survey = with_routes(read_nodes(nodes), nodes)
    else:
        inventory = None
        survey = follow_peers(lambda: _connect(*given), lambda peer: _connect(Whereabouts(url=peer), *given))
    findings = check_domain(survey, inventory)
    if as_json:
        print_json(views.findings_as_data(survey, findings))
    else:
        views.show_findings(survey, findings, whole_domain=inventory is not None)
    raise typer.Exit(1 if findings else 0)


def apply(
    context: typer.Context,
    file: Annotated[Path, _INVENTORY],
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
    timeout: Timeout = 20,
) -> None:
    """Give every node the inventory's [domain] and [edge] settings, after showing the changes and asking.

    All nodes are checked before any is changed. If one then fails, the others are restored.

    Example: pcn domain apply inventory.toml --dry-run
    """
    from pcn._cli import domain_views as views
    from pcn._inventory.inventory import load_inventory
    from pcn._inventory.rollout import Outcome, make_plan, plan_warnings, rehearse, roll_out
    from pcn._inventory.survey import connectors, read_nodes

    _refuse_whereabouts(context.obj)
    inventory = load_inventory(file)
    if not inventory.domain and not inventory.edge:
        raise PcnError(f"{file} has nothing to apply; add a [domain] or an [edge] table")
    nodes = connectors(inventory, file.parent, timeout)
    survey = read_nodes(nodes)
    try:
        plan = make_plan(inventory, survey)
        warnings = rehearse(plan, nodes)
    except SettingsError as error:
        raise PcnError(f"{error}\nno node was changed") from None
    for warning in (*plan_warnings(plan, survey), *warnings):
        warn(warning)
    changing = sum(bool(node.changes) for node in plan.values())
    outcomes = {name: Outcome() for name in plan}
    if not as_json:
        views.show_changes(plan)
    if changing and not dry_run:
        if not yes:
            _ask(f"Change {changing} of {len(plan)} nodes?", as_json)
        outcomes = roll_out(plan, nodes)
    if as_json:
        print_json(views.rollout_as_data(plan, outcomes))
    elif changing:
        views.show_outcomes(outcomes)
    if failures := [f"{name}: {outcome.error}" for name, outcome in outcomes.items() if outcome.error]:
        raise PcnError("\n".join([*failures, views.state_after_failure(outcomes)]))


def _refuse_whereabouts(*given: Whereabouts) -> None:
    if any(map(any, given)):
        raise PcnError("an inventory names the nodes and their tokens; leave out the options that do so")


def _ask(question: str, as_json: bool) -> None:
    if as_json or not sys.stdin.isatty():
        raise PcnError("no node was changed, since there is nobody to ask; add --yes, or --dry-run")
    if not typer.confirm(question, err=True):
        raise PcnError("no node was changed")
