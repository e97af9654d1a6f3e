"""`pcn protect`: its rule, and the command on a real router."""

import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcn import ConflictError, Settings, parse_settings
from pcn._rules.protection import Line, protect, unprotect
from pcn._rules.queue import room_for_calls
from pcn._rules.settings import link_warnings
from pcn.lab import Lab, wait_until
from pcn.lab._one_router import scenario
from pcn.lab._scenario.outcome import Narrator
from tests.cli.running import pcn

MANUAL = (Path(__file__).parents[2] / "docs" / "one-router.md").read_text()
LINE = Line(interface="wan", capacity="4Mbit")


@given(st.integers(256_000, 10**7) | st.integers(10**7, 800 * 10**9), st.integers(0, 60))
def test_the_calls_that_are_let_in_fit_the_queue_at_any_capacity(capacity, overhead):
    settings, done = protect(Settings(), Line(interface="wan", capacity=capacity, overhead=overhead))
    frames_per_metered_byte = (200 + max(overhead, 14)) / (200 + overhead)
    assert done.g711_calls >= 1
    assert done.admissible < done.supportable <= room_for_calls(capacity) / frames_per_metered_byte + 1
    assert link_warnings(settings.domain, settings.links["wan"]) == []


def test_it_takes_over_a_watching_link_and_leaves_the_others():
    others = {"lan": {"excess": "1Mbit"}}
    before = parse_settings({"links": others | {"line": {"interface": "wan", "watch": True}}})
    settings, done = protect(before, LINE)
    assert (done.link, settings.links["line"].watch) == ("line", None)
    assert protect(settings, LINE)[0] == settings
    assert unprotect(settings, "wan") == parse_settings({"links": others})


def test_it_does_not_disturb_an_edge_of_a_domain():
    edge = {"name": "west", "inside": "wan", "prefixes": "198.18.1.0/24"}
    peers = {"east": {"url": "http://east", "prefixes": "198.18.2.0/24"}}
    with pytest.raises(ConflictError, match="an edge of a domain"):
        protect(parse_settings({"edge": edge, "peers": peers}), LINE)


@pytest.mark.kernel
def test_the_command_sets_up_changes_and_undoes_and_a_refusal_changes_nothing():
    with Lab() as lab:
        line = lab.line()
        daemon = line.router.start_pcnd()
        client = daemon.client

        def run(*words):
            return pcn("--socket", daemon.socket_path, "protect", *words)

        for words, message in {
            "wan": "as in --capacity 10Mbit",
            "wam --capacity 4Mbit": "did you mean 'wan'",
            "wan --capacity 64kbit": "no room for one G.711 call",
            "wan --capacity 4Mbit --calls 4Mbit": "calls: at most 3.375 Mbit/s",
            "wan --capacity 4Mbit --ports 9-1": "ports",
            "wan --off": "wan is not protected",
        }.items():
            assert message in run(*words.split()).error
        assert "links.wan" in run("wan", "--capacity", "4Mbit", "--dry-run").out
        assert client.config() == Settings()

        printed = re.search(r"```text\n(.*?)```", MANUAL, re.S)[1].replace("eth1", "wan")
        assert run("wan", "--capacity", "10Mbit") == (0, printed, "")
        assert not any("route" in warning for warning in client.status().warnings)
        assert pcn("--socket", daemon.socket_path, "domain", "check").status == 0
        line.router.route("default", via=line.lan.a)
        assert "the default route leaves by lan" in run("wan").err
        assert "--off" in run("lan", "--capacity", "4Mbit").error
        assert run("wan", "--calls", "2Mbit", "--ports", "5004-5008", "--json").json["g711_calls"] == 25
        assert "on ports 5004-5008" in run("wan", "--capacity", "4Mbit").out
        line.sender.send_udp(line.wan.b.ipv6, 5006, rate_bps=80_000, seconds=60)
        wait_until(lambda: [flow.state for flow in client.flows()] == ["admitted"], "an unmarked call")

        assert run("wan", "--off").status == 0
        assert client.config() == Settings()
        assert "htb" not in line.router.run("tc", "qdisc").stdout


@pytest.mark.kernel
def test_behind_nat_the_calls_that_fit_are_protected_and_lose_nothing():
    outcome = scenario.play(Narrator(), scenario.SHORT)
    assert outcome.with_pcn.first_calls_lost_packets == 0 < outcome.without_pcn.first_calls_lost_packets
    assert outcome.protected_calls == pytest.approx(outcome.protection.g711_calls, rel=0.1)
    assert [status for _, status in outcome.admission][:2] == [200, 503]
    assert "Calls, with pcn" in outcome.page().html()
