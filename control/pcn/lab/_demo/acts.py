"""The demo's running order."""

from collections.abc import Callable
from typing import Any

from pydantic import BaseModel
from rich.console import Console

from pcn.lab._demo import marking, recovery

# An act builds its own lab, narrates on the console, and returns what it measured.
ACTS: dict[str, Callable[[Console], BaseModel]] = {"marking": marking.play, "recovery": recovery.play}


def play_all(console: Console) -> dict[str, Any]:
    """Each act's report by its name, ready for JSON."""
    reports = {}
    for name, play in ACTS.items():
        reports[name] = play(console).model_dump(mode="json")
        console.print()
    console.print("All of it is removed again. For a real interface, see: pcn link set --help")
    return reports
