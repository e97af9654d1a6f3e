"""Findings, changes and outcomes, for people and as JSON."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from pcn._cli.output import show, text_table
from pcn._inventory.check import shown
from pcn._inventory.rollout import NodePlan, Outcome, State
from pcn._inventory.survey import Finding, Survey
from pcn._rules.text import printable

_MEANINGS: dict[State, str] = {
    "unchanged": "was not changed",
    "changed": "has the new settings",
    "restored": "was changed, and has its old settings again",
    "unknown": "stopped answering, and may have the old settings or the new",
}


def findings_as_data(survey: Survey, findings: Sequence[Finding]) -> dict[str, object]:
    return {"nodes": list(survey.nodes), "findings": [finding._asdict() for finding in findings]}


def show_findings(survey: Survey, findings: Sequence[Finding], whole_domain: bool) -> None:
    if findings:
        show(text_table(("FINDING", "DETAIL"), ((found.kind, found.message) for found in findings)), "")
    verdict = {0: "No findings", 1: "1 finding"}.get(len(findings), f"{len(findings)} findings")
    show(printable(f"{verdict}. Nodes read: {', '.join(survey.nodes) or 'none'}."))
    if whole_domain:
        return
    if len(survey.nodes) + len(survey.unreachable) == 1:
        show("It has no peers, so it was compared with nothing. List the nodes in an inventory file.")
    else:
        show("Interior nodes are nobody's peers. To check them too, list the nodes in an inventory file.")


def show_changes(plan: Mapping[str, NodePlan]) -> None:
    rows = [(name, c.key, shown(c.old), shown(c.new)) for name in plan for c in plan[name].changes]
    show(text_table(("NODE", "SETTING", "NOW", "NEW"), rows) if rows else "Every node has these settings.")


def show_outcomes(outcomes: Mapping[str, Outcome]) -> None:
    show("", *(printable(f"{name} {_MEANINGS[outcome.state]}.") for name, outcome in outcomes.items()))


def rollout_as_data(plan: Mapping[str, NodePlan], outcomes: Mapping[str, Outcome]) -> dict[str, object]:
    nodes = {
        name: {"changes": [asdict(change) for change in plan[name].changes], **asdict(outcome)}
        for name, outcome in outcomes.items()
    }
    return {"nodes": nodes}


def state_after_failure(outcomes: Mapping[str, Outcome]) -> str:
    if astray := [name for name, outcome in outcomes.items() if outcome.state in ("changed", "unknown")]:
        return (
            f"the new settings may be in force at {', '.join(astray)}, and are at no other node; "
            "`pcn domain check` shows where, and applying the inventory again finishes the change"
        )
    return "no node is left changed"
