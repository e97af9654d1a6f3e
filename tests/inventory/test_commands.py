import json
import os
import subprocess
import sys

import pytest

from pcn import Client, UnreachableError
from pcn._inventory.inventory import load_inventory
from pcn._inventory.rollout import make_plan, roll_out
from pcn._inventory.survey import read_nodes
from tests.inventory.surveys import METER

pytestmark = pytest.mark.kernel

CS5 = '[domain]\ndscp = "CS5"'


def findings(result):
    return [(finding["kind"], finding["nodes"]) for finding in json.loads(result.stdout)["findings"]]


def test_check_passes_a_sound_domain_and_finds_a_link_metered_at_both_ends(domain):
    result = domain.pcn("check", domain.inventory(token_file="read.token"))
    assert (result.returncode, result.stdout) == (0, "No findings. Nodes read: west, core, east.\n")

    domain.daemons["core"].client.put_link("again", METER | {"interface": "east", "hook": "tc-ingress"})
    result = domain.pcn("check", domain.inventory(), "--json")
    assert (result.returncode, findings(result)) == (1, [("metered_twice", ["core", "east"])])


def test_check_follows_peers_from_one_socket(domain):
    start = ("--socket", domain.daemons["west"].socket_path, "--token-file", domain.folder / "read.token")
    domain.daemons["east"].client.put_config(domain.settings("east", domain={"dscp": "CS5"}))
    result = domain.pcn("check", *start)
    assert result.returncode == 1
    assert "domain.dscp is [46] at west, but [40] at east" in result.stdout

    domain.daemons["east"].client.put_config(domain.settings("east") | {"edge": None, "peers": {}})
    assert "leads to a node with no [edge] table" in domain.pcn("check", *start).stdout


def test_check_says_when_it_had_nothing_to_compare(domain):
    result = domain.pcn("check", "--socket", domain.daemons["core"].socket_path)
    assert "compared with nothing. List the nodes in an inventory file" in result.stdout


def test_apply_changes_nothing_until_told_to(domain):
    result = domain.pcn("apply", domain.inventory(CS5), "--dry-run")
    assert result.returncode == 0
    assert ["core", "domain.dscp", "[46]", "[40]"] in map(str.split, result.stdout.splitlines())
    result = domain.pcn("apply", domain.inventory(CS5))
    assert (result.returncode, "--yes" in result.stderr) == (1, True)
    assert domain.dscps() == [46, 46, 46]

    result = domain.pcn("apply", domain.inventory(CS5), "--yes", "--json")
    assert [node["state"] for node in json.loads(result.stdout)["nodes"].values()] == ["changed"] * 3
    assert domain.dscps() == [40, 40, 40]


@pytest.mark.parametrize(("answer", "dscp"), [(b"n\n", 46), (b"y\n", 40)])
def test_apply_asks_at_a_terminal(domain, answer, dscp):
    keyboard, terminal = os.openpty()
    with os.fdopen(keyboard, "wb", 0) as keys, os.fdopen(terminal) as stdin, domain.core.enter():
        keys.write(answer)
        command = [sys.executable, "-m", "pcn", "domain", "apply", domain.inventory(CS5)]
        result = subprocess.run(command, stdin=stdin, capture_output=True, text=True)
    assert "Change 3 of 3 nodes?" in result.stderr
    assert domain.dscps() == [dscp] * 3


def test_apply_changes_no_node_unless_it_may_change_all(domain):
    path = domain.inventory(CS5)
    path.write_text(path.read_text() + 'token_file = "read.token"')
    result = domain.pcn("apply", path, "--yes")
    assert result.returncode == 1
    assert "east: the read-only token does not allow" in result.stderr
    assert "no node was changed" in result.stderr
    assert domain.dscps() == [46, 46, 46]


def roll_out_with(domain, put_at_east):
    """`put_at_east` wraps the last node's change, so that a fault strikes just then."""

    class East(Client):
        def put_config(self, settings):
            put_at_east(lambda: Client.put_config(self, settings))

    nodes = {name: lambda d=daemon: Client(d.socket_path) for name, daemon in domain.daemons.items()}
    nodes["east"] = lambda: East(domain.daemons["east"].socket_path)
    outcomes = roll_out(make_plan(load_inventory(domain.inventory(CS5)), read_nodes(nodes)), nodes)
    return [outcome.state for outcome in outcomes.values()]


@pytest.mark.parametrize("fault", [UnreachableError("the answer was lost"), KeyboardInterrupt()])
def test_a_change_that_was_made_but_not_acknowledged_is_taken_back(domain, fault):
    faults = [fault]

    def put_then_fail_once(put):
        put()
        if faults:
            raise faults.pop()

    assert roll_out_with(domain, put_then_fail_once) == ["restored"] * 3
    assert domain.dscps() == [46, 46, 46]


def test_a_node_that_dies_is_unknown_and_another_s_change_is_not_overwritten(domain):
    def die(put):
        domain.daemons["core"].client.delete_link("west")
        domain.daemons["east"].kill()
        put()

    assert roll_out_with(domain, die) == ["restored", "changed", "unknown"]
    assert list(domain.daemons["core"].client.links()) == ["east"]
    found = findings(domain.pcn("check", domain.inventory(), "--json"))
    assert found[:2] == [("unreachable", ["east"]), ("disagreement", ["west", "core"])]
