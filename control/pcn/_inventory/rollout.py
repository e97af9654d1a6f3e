"""Plans what an inventory would change, and puts that in force on every node or else takes it back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

from pcn._client.client import Client
from pcn._errors import AccessError, NotFoundError, PcnError, Problem, SettingsError, UnreachableError
from pcn._inventory.check import peering_faults
from pcn._inventory.inventory import Inventory
from pcn._inventory.survey import Connect, Survey
from pcn._rules.preview import Change, changes_between
from pcn._rules.settings import Settings, link_warnings, parse_settings


@dataclass(frozen=True)
class NodePlan:
    before: Settings
    after: Settings

    @property
    def changes(self) -> list[Change]:
        return changes_between(self.before, self.after)


def make_plan(inventory: Inventory, survey: Survey) -> dict[str, NodePlan]:
    """Raises SettingsError, naming each node that could not be read or would refuse its new settings."""
    plan = {}
    problems = [Problem(name, reason) for name, reason in survey.unreachable.items()]
    for name, node in survey.nodes.items():
        tables = node.settings.to_dict()
        if inventory.domain:
            tables["domain"] = inventory.domain.to_dict()
        if node.settings.edge:
            tables["edge"] |= inventory.edge
        try:
            plan[name] = NodePlan(node.settings, parse_settings(tables))
        except SettingsError as error:
            problems += [Problem(name, str(problem)) for problem in error.problems]
    if problems:
        raise SettingsError(problems)
    return plan


def plan_warnings(plan: Mapping[str, NodePlan], survey: Survey) -> list[str]:
    """Meters that the plan would switch off, and peers that it would leave behind or at odds."""
    warnings = [
        f"{name}: links.{link_name}: {warning}"
        for name, node in plan.items()
        for link_name, link in node.after.links.items()
        for warning in link_warnings(node.after.domain, link)
        if warning not in link_warnings(node.before.domain, link)
    ]
    views = {n: replace(survey.nodes[n], settings=plan[n].after, silent_peers=frozenset()) for n in plan}
    return warnings + [finding.message for finding in peering_faults(Survey(views))]


State = Literal["unchanged", "changed", "restored", "unknown"]


@dataclass
class Outcome:
    state: State = "unchanged"
    error: str | None = None


def rehearse(plan: Mapping[str, NodePlan], nodes: Mapping[str, Connect]) -> list[str]:
    """Each node's warnings of its change. Raises SettingsError unless every node would let it be made."""
    problems, warnings = [], []
    for name in (name for name, node in plan.items() if node.changes):
        try:
            with nodes[name]() as client:
                warnings += [f"{name}: {warning}" for warning in _warnings_of(client, plan[name].after)]
        except AccessError as error:
            problems.append(Problem(name, f"{error}; give its admin token"))
        except PcnError as error:
            problems.append(Problem(name, str(error)))
    if problems:
        raise SettingsError(problems)
    return warnings


def _warnings_of(client: Client, settings: Settings) -> list[str]:
    try:
        preview = client.preview_config(settings)
    except NotFoundError:  # An older pcnd. Only the admin token gets as far as being told so.
        return []
    return [*preview.warnings, *(f"this change {risk}" for risk in preview.risks)]


def roll_out(plan: Mapping[str, NodePlan], nodes: Mapping[str, Connect]) -> dict[str, Outcome]:
    """Change one node after another. At the first failure, or Ctrl-C, restore those that have changed."""
    outcomes = {name: Outcome() for name in plan}
    for name, node in plan.items():
        if node.changes:
            outcomes[name] = _swap(nodes[name], node.before, node.after, "unchanged", "changed")
            if outcomes[name].error:
                break
    else:
        return outcomes
    for name in reversed(outcomes):
        if outcomes[name].state == "changed":
            undone = _swap(nodes[name], plan[name].after, plan[name].before, "changed", "restored")
            errors = (outcomes[name].error, undone.error and f"it could not be restored: {undone.error}")
            outcomes[name] = Outcome(undone.state, "; ".join(filter(None, errors)) or None)
    return outcomes


def _swap(connect: Connect, old: Settings, new: Settings, with_old: State, with_new: State) -> Outcome:
    state = with_old
    try:
        with connect() as client:
            if client.config() != old:
                return Outcome(state, "someone else has changed its settings meanwhile")
            state = "unknown"
            client.put_config(new)
    except (UnreachableError, KeyboardInterrupt) as error:
        # A request whose answer was lost may yet be carried out, so the old settings prove nothing.
        if state == "unknown" and _holds(connect, new):
            state = with_new
        return Outcome(state, str(error) or "interrupted")
    except PcnError as refusal:
        return Outcome(with_old, str(refusal))
    return Outcome(with_new)


def _holds(connect: Connect, settings: Settings) -> bool:
    try:
        with connect() as client:
            return client.config() == settings
    except (PcnError, KeyboardInterrupt):
        return False
