"""Says what a change of settings would do before it is made, and asks if calls would suffer."""

import json
import sys
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcn._cli.output import show, text_table, warn
from pcn._errors import NotFoundError, PcnError, SettingsError
from pcn._rules.text import printable

if TYPE_CHECKING:
    from pcn._client.client import Client
    from pcn._rules.preview import Change, Preview
    from pcn._rules.settings import Settings

Yes = Annotated[bool, typer.Option("--yes", "-y", help="Do not ask.")]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Show the changes, and make none.")]

_FLOWS_SHOWN = 10
_ITEMS_SHOWN = 4


def confirm(
    client: "Client", settings: "Settings | Mapping[str, Any]", yes: bool, merge: bool = False
) -> None:
    """Raises PcnError if the answer is no. In a script it only warns."""
    try:
        preview = client.preview_config(settings, merge=merge)
    except (NotFoundError, SettingsError):
        return  # An older pcnd cannot tell, and a fault is explained when the change is refused.
    for warning in (*preview.warnings, *(f"this change {risk}" for risk in preview.risks)):
        warn(warning)
    if preview.risks and not yes and sys.stdin.isatty() and not typer.confirm("Go on?", err=True):
        raise PcnError("nothing was changed")


def show_preview(preview: "Preview") -> None:
    from pcn._cli.flow_views import show_flows

    for warning in preview.warnings:
        warn(warning)
    if not preview.changes:
        show("These settings are in force already.")
        return
    show(text_table(("SETTING", "NOW", "NEW"), map(_row, preview.changes)), "")
    show(*(printable(f"It {risk}.") for risk in preview.risks or ["would end no flow"]))
    if preview.flows:
        show("")
        show_flows(preview.flows[:_FLOWS_SHOWN])
    if preview.flows_ended > _FLOWS_SHOWN:
        show(f"and {preview.flows_ended - _FLOWS_SHOWN:,} more")


def _row(change: "Change") -> tuple[str, str, str]:
    from pcn._rules.units import format_rate

    def cell(value: Any, other: Any) -> str:
        if isinstance(value, list) and len(value) > _ITEMS_SHOWN and isinstance(other, list):
            common = set(map(str, value)) & set(map(str, other))
            rest = [item for item in value if str(item) not in common]
            return f"{json.dumps(rest, ensure_ascii=False)} and {len(common):,} that stay"
        if isinstance(value, int) and change.key.endswith(".rate"):
            return format_rate(value)
        return "not set" if value is None else json.dumps(value, ensure_ascii=False)

    cells = cell(change.old, change.new), cell(change.new, change.old)
    return (change.key, *cells) if cells[0] != cells[1] else (change.key, str(change.old), str(change.new))
