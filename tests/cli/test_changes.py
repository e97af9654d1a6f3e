"""A change that would end flows, or be undone, is announced first."""

import io
import json

import pytest

from pcn.lab import wait_until
from tests.cli.running import pcn

pytestmark = pytest.mark.kernel


@pytest.fixture(autouse=True)
def found_by_the_environment(router, monkeypatch):
    monkeypatch.setenv("PCN_SOCKET", str(router.daemon.socket_path))


@pytest.fixture
def type_in(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    return lambda answer: monkeypatch.setattr("sys.stdin", Terminal(answer))


@pytest.fixture
def swapped(router, tmp_path):
    """A file in which this edge's prefix and its peer's have changed places, under twelve flows."""
    settings = router.edge_settings()
    router.client.put_config(settings)
    for port in range(1, 13):
        router.add_flow(port)
    own, far = settings["edge"], settings["peers"]["east"]
    own["prefixes"], far["prefixes"] = far["prefixes"], own["prefixes"]
    (file := tmp_path / "pcn.json").write_text(json.dumps(settings))
    return file


def test_a_dry_run_names_the_flows_that_a_script_then_ends(router, swapped):
    before, flows = router.client.config(), list(router.client.flows())
    shown = pcn("apply", swapped, "--dry-run").out
    for part in ("edge.prefixes", "peers.east.prefixes", "It would end 12 flows", flows[0].id, "and 2 more"):
        assert part in shown
    foreseen = [flow["id"] for flow in pcn("apply", swapped, "--dry-run", "--json").json["flows"]]
    assert router.client.config() == before

    applied = pcn("apply", swapped)
    assert (applied.status, "warning: this change would end 12 flows" in applied.err) == (0, True)
    wait_until(lambda: [flow.id for flow in router.client.flows("terminated")] == foreseen, "their end")
    assert pcn("apply", swapped, "--dry-run").out == "These settings are in force already.\n"


@pytest.mark.parametrize(
    ("typed", "flags", "is_applied"),
    [("\n", [], False), ("", [], False), ("y\n", [], True), ("", ["-y"], True)],
)
def test_a_terminal_is_asked_before_flows_are_ended(router, swapped, type_in, typed, flags, is_applied):
    before = router.client.config()
    type_in(typed)
    outcome = pcn("apply", swapped, *flags)
    assert (outcome.status == 0, router.client.config() != before) == (is_applied, is_applied)


def test_a_rate_below_the_load_is_asked_about_and_one_above_it_is_not(router, type_in):
    type_in("n\n")
    with router.traffic():
        wait_until(lambda: router.client.link_stats("wan").rates.unchanged > 100_000, "a rate")
        assert pcn("link", "set", "wan", "--excess", "9Gbit").err == ""
        assert "this change would end about" in pcn("link", "set", "wan", "--excess", "9kbit").err
    assert router.client.link("wan").excess.rate == 9 * 10**9


def test_a_dry_run_is_refused_as_the_change_would_be(tmp_path):
    (file := tmp_path / "pcn.toml").write_text("[links.absent]")
    assert f"{file}: links.absent.interface" in pcn("apply", file, "--dry-run").error


def test_a_change_that_the_next_reload_would_undo_is_warned_of(stopped, tmp_path, monkeypatch):
    monkeypatch.setenv("PCN_SOCKET", str(stopped.daemon.socket_path))
    (config := tmp_path / "pcn.toml").write_text('[links.wan]\nexcess = "9Mbit"')
    (inventory := tmp_path / "inventory.toml").write_text(
        f'[domain]\ndscp = "CS5"\n[nodes.only]\nsocket = "{stopped.daemon.socket_path}"'
    )
    stopped.start("--config", config)
    assert stopped.client.status().warnings == []
    for words in ("link set wan --excess 8Mbit", "link delete wan", f"domain apply {inventory} --yes"):
        outcome = pcn(*words.split())
        assert (outcome.status, f"--config {config}, which holds other" in outcome.err) == (0, True)
    assert "next reload or restart undoes" in pcn("status").out

    config.write_text('[links.wan]\nexcess = "70Mbit"')
    assert pcn("apply", config).err == ""
    assert stopped.client.status().warnings == []
    config.write_text("[links")
    assert "could not start from" in pcn("status").out
