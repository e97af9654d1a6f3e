"""The scenarios that ship, and finding one by its name or its path."""

import importlib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pcn._errors import NotFoundError, Problem, SettingsError
from pcn._rules.merge_patch import merge_patch
from pcn._rules.section import parse
from pcn._rules.settings_file import read_toml
from pcn._rules.text import suggestion
from pcn.lab._scenario.model import Scenario
from pcn.lab._scenario.outcome import Narrator, Outcome

FILES = {path.stem: path for path in sorted(Path(__file__).with_name("shipped").glob("*.toml"))}
# Scenarios that are programs: modules with a DESCRIPTION, and play(narrator) -> Outcome.
PROGRAMS = {"one-router": "pcn.lab._one_router.scenario", "sip": "pcn.lab._sip.scenario"}


def descriptions() -> dict[str, str]:
    programs = {name: importlib.import_module(module).DESCRIPTION for name, module in PROGRAMS.items()}
    return {name: load_scenario(name).description for name in FILES} | programs


def find_player(name: str) -> Callable[[Narrator], Outcome]:
    """A file is checked here, before anything is built."""
    if name in PROGRAMS:
        player: Callable[[Narrator], Outcome] = importlib.import_module(PROGRAMS[name]).play
        return player
    scenario = load_scenario(name)
    from pcn.lab._scenario.runner import play  # Slow to import, and checking a file does not need it.

    return partial(play, scenario, Path(name).stem)


def find_file(name: str) -> Path:
    """A shipped name comes first; `./NAME` means a file."""
    if name in FILES:
        return FILES[name]
    if name in PROGRAMS:
        raise NotFoundError(f"{name} is a program, and has no file; choose from {', '.join(FILES)}")
    if "/" in name or Path(name).exists():
        return Path(name)
    nearby = [path.name for path in Path().glob("*.toml")][:20]
    hint = suggestion(name, [*FILES, *PROGRAMS, *nearby])
    raise NotFoundError(f"{name!r:.80} is neither a shipped scenario nor a file; {hint}")


def load_scenario(name: str) -> Scenario:
    return parse_scenario(read_toml(find_file(name)), name)


def parse_scenario(table: dict[str, Any], source: str = "") -> Scenario:
    return parse(Scenario, _with_base(table, source), source)


def _with_base(table: dict[str, Any], source: str) -> Any:
    if "based_on" not in table:
        return table
    if (base := str(table["based_on"])) not in FILES:
        message = f"{base!r:.80} is not a shipped scenario; {suggestion(base, FILES)}"
        raise SettingsError([Problem("based_on", message)], source)
    return merge_patch(_with_base(read_toml(FILES[base]), base), {"description": ""} | table)
