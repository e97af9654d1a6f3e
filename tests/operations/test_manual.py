"""docs/operations.md says what the code does."""

import re
from pathlib import Path

from typer.testing import CliRunner

from pcn._node import alarms, events
from pcn._rules import settings, settings_file
from pcn._rules.edge import settings as edge
from pcn_api import _limits, _protocol, _server
from pcn_api._main import build_command
from pcn_api._routes.events import MAX_SUBSCRIBERS
from tests.cli.running import pcn

PAGE = (Path(__file__).parents[2] / "docs/operations.md").read_text()

LIMITS = {
    "Bytes in a request's body": _limits.MAX_BODY_BYTES,
    "Nesting": _limits.MAX_NESTING,
    "Bytes in a request's URL": _protocol.MAX_HEAD_BYTES,
    "Headers": _protocol.MAX_HEADERS,
    "Pipelined": _protocol.MAX_PIPELINED,
    "Seconds for a request's head": _protocol.STALL_SECONDS,
    "Seconds for a body": _limits.BODY_SECONDS,
    "Connections that have shown no token": _server.MAX_UNAUTHENTICATED,
    "Connections of each role": _server.MAX_CONNECTIONS["admin"],
    "Connections of peers": _server.MAX_CONNECTIONS["peer"],
    f"Bodies over {_limits.LARGE_BODY_BYTES // 1024} KiB": _limits.MAX_LARGE_BODIES,
    f"Unread answers over {_limits.LARGE_ANSWER_BYTES // 1024} KiB": _limits.MAX_LARGE_ANSWERS,
    "Event subscribers": MAX_SUBSCRIBERS,
    "Events kept": events.KEPT_EVENTS,
    "Links |": settings.MAX_LINKS,
    "Links on one": settings.MAX_LINKS_PER_HOOK,
    "Peers": edge.MAX_PEERS,
    "Flows": edge.MAX_FLOWS,
    "Bytes in a settings file": settings_file.MAX_FILE_BYTES,
    "Current alarms": alarms.MAX_ALARMS,
    "Alarms logged": alarms.ANNOUNCEMENTS_PER_MINUTE,
}


def test_the_stated_limits_are_those_in_force():
    rows = re.findall(r"^\| ([^|]* \|) ([\d,]+) \|", PAGE, re.MULTILINE)
    for (title, stated), (start, limit) in zip(rows, LIMITS.items(), strict=True):
        assert (title.startswith(start), int(stated.replace(",", ""))) == (True, limit), title


def test_the_commands_and_flags_exist():
    commands = re.findall(r"(?:sudo |`)pcn ([^`\n]+)", PAGE)
    assert commands
    for command in commands:
        assert pcn(*command.split(), "--help").status == 0, command
    for options in re.findall(r'PCND_OPTIONS="(.*)"', PAGE):
        assert CliRunner().invoke(build_command(), [*options.split(), "--help"]).exit_code == 0
