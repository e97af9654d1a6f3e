"""Scenario files: those that ship, those that people write, and their mistakes."""

import codecs
import math
import random
from itertools import islice

import pytest

from pcn import PcnError, SettingsError
from pcn._rules.merge_patch import merge_patch
from pcn.lab._scenario.catalogue import FILES, load_scenario, parse_scenario
from pcn.lab._scenario.demand import requests
from pcn.lab._scenario.paths import Hop
from pcn.lab._scenario.sources import bursts

SMALLEST = {
    "duration": "5s",
    "links": {"wan": {"between": ["a", "b"], "capacity": "2Mbit", "admissible": "1Mbit"}},
    "calls": {"voice": {"from": "a", "to": "b", "count": 3}},
}


def changed(**changes):
    return parse_scenario(merge_patch(SMALLEST, changes))


def link(**keys):
    return {"links": {"wan": keys}}


def calls(**keys):
    return {"calls": {"voice": keys}}


@pytest.mark.parametrize("name", FILES)
def test_a_shipped_scenario_is_valid_and_says_what_it_shows(name):
    scenario = load_scenario(name)
    assert scenario.description and scenario.watched_hops() and requests(scenario)


def test_pcn_off_is_the_same_overload_as_link_failure():
    on, off = load_scenario("link-failure"), load_scenario("pcn-off")
    assert (on.pcn, off.pcn) == (True, False)
    assert (on.links, on.calls, on.events) == (off.links, off.calls, off.events)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: codecs.BOM_UTF8 + text.encode(),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("# caf\xe9\n" + text).replace("\n", "\r").encode("cp1252"),
        lambda text: text.rstrip().encode(),
    ],
)
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, saved):
    path = tmp_path / "my scenario.TOML"
    path.write_bytes(saved(FILES["link-failure"].read_text()))
    assert load_scenario(str(path)) == load_scenario("link-failure")


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"duration": None}, "duration", "required"),
        ({"duration": 5}, "duration", "unit of time"),
        ({"duration": "2h"}, "duration", "from 1s to 10min"),
        ({"duraton": "5s"}, "duraton", "did you mean 'duration'"),
        ({"based_on": "link-falure"}, "based_on", "did you mean 'link-failure'"),
        ({"domain": {"encoding": "3-in-2"}}, "domain.dscp_m", "second DSCP"),
        ({"edge": {"interval": "5ms"}}, "edge.interval", "from 50ms"),
        ({"edge": {"cle_limt": 0.1}}, "edge.cle_limt", "did you mean 'cle_limit'"),
        ({"edge": {"inside": "eth0"}}, "edge.inside", "leave this key out"),
        ({"edge": {"u": 0}, "domain": {"marking": "excess"}}, "edge.u", "greater than 1"),
        (link(between=["a", "a"]), "links.wan.between", "two different nodes"),
        (link(between="a b"), "links.wan.between", "two different nodes"),
        (link(between=["a", "b\x1b"]), "links.wan.between.1", "not a name"),
        (link(capacity="2mbps"), "links.wan.capacity", "bytes to tc"),
        (link(supportable="500kbit"), "links.wan.admissible", "above supportable"),
        (link(supportable="3Mbit"), "links.wan.supportable", "above capacity"),
        (link(admissible=None, supportable="1Mbit"), "links.wan.admissible", "required"),
        (link(threshold_depth=100), "links.wan.threshold_depth", "smaller than a packet"),
        (link(threshold={"rate": "1Mbit"}), "links.wan.threshold", "admissible"),
        (link(delay="2s"), "links.wan.delay", "to 1s"),
        (calls(media="vidoe"), "calls.voice.media", "video"),
        (calls(to="bb"), "calls.voice.to", "did you mean 'b'"),
        (calls(to="a"), "calls.voice.to", "another node"),
        (calls(count=0), "calls.voice.count", "no call"),
        (calls(start="5s"), "calls.voice.start", "before the end"),
        (calls(start="2s", stop="1s"), "calls.voice.stop", "after start"),
        (calls(rate="10Gbit"), "calls.voice.rate", "packets a second"),
        (calls(to="c") | {"links": {"far": {"between": ["c", "d"]}}}, "calls.voice.to", "no links lead"),
        ({"events": [{"at": "1s", "fail": "wam"}]}, "events.0.fail", "did you mean 'wan'"),
        ({"events": [{"at": "1s", "restore": "wan"}]}, "events.0.restore", "already up"),
        ({"events": [{"at": "1s"}]}, "events.0.fail", "either fail or restore"),
        ({"events": [{"at": "1.25s", "fail": "wan"}]}, "events.0.at", "multiple of 100ms"),
        ({"events": [{"at": "9s", "fail": "wan"}]}, "events.0.at", "before the end"),
    ],
)
def test_a_mistake_is_named_with_its_key(changes, field, words):
    with pytest.raises(SettingsError) as refusal:
        changed(**changes)
    (problem,) = refusal.value.problems
    assert problem.field == field
    assert words in problem.message


def test_a_name_that_is_nothing_gets_the_nearest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.toml").touch()
    for name, nearest in (("link_failure", "link-failure"), ("mine", "mine.toml")):
        with pytest.raises(PcnError, match=f"did you mean '{nearest}'"):
            load_scenario(name)


def test_calls_take_the_shortest_path_that_is_up():
    events = [
        {"at": "6s", "restore": "direct"},
        {"at": "2s", "fail": "direct"},
        {"at": "4s", "fail": "backup"},
    ]
    phases = parse_scenario({"based_on": "link-failure", "events": events}).phases()
    direct = [Hop("direct", "west", "east")]
    detour = [Hop("west-core", "west", "core"), Hop("backup", "core", "east")]
    assert [phase.paths["west", 0] for phase in phases] == [direct, detour, [], direct]
    assert [phase.steps for phase in phases] == [range(start, start + 20) for start in (0, 20, 40, 60)]


def test_equal_paths_are_shared_only_with_multipath():
    after = load_scenario("equal-paths").phases()[-1]
    assert [hops[-1].link for hops in after.paths.values()] == ["narrow", "wide"]
    single = parse_scenario({"based_on": "equal-paths", "multipath": False})
    assert [hops[-1].link for hops in single.phases()[-1].paths.values()] == ["narrow"]


@pytest.mark.parametrize("name", FILES)
def test_a_shipped_scenario_leaves_the_products_defaults_alone(name):
    scenario = load_scenario(name)
    tuning = {"queue", "dropper", "threshold_depth", "mark_below", "excess_depth", "dropper_depth"}
    assert not scenario.edge
    assert not any(link.model_fields_set & tuning for link in scenario.links.values())


@pytest.mark.parametrize(
    ("media", "mean", "largest_burst"), [("steady", 80_000, 1), ("on-off", 32_000, 1), ("video", 2e6, 60)]
)
def test_each_kind_of_media_has_its_mean_rate_and_its_bursts(media, mean, largest_burst):
    table = changed(**calls(media=media)).calls["voice"]
    waits, packets = zip(
        *islice(bursts(media, table.rate, table.packet, random.Random(1)), 60_000), strict=True
    )
    assert 8 * table.packet * sum(packets) / sum(waits) == pytest.approx(mean, rel=0.05)
    assert (table.mean_rate, max(packets)) == (mean, largest_burst)


def test_single_marking_meters_at_the_admissible_rate_and_supports_u_times_that():
    scenario = changed(domain={"marking": "excess"}, edge={"u": 1.5}, **link(dropper=True))
    wan = scenario.links["wan"]
    rates = {name: meter["rate"] for name, meter in scenario.meters(wan).items()}
    assert rates == {"excess": 1_000_000, "dropper": 1_960_000}
    assert scenario.supportable(wan) == 1_500_000


def test_demand_rises_evenly_and_repeats_with_its_seed():
    rising = calls(count=0, per_second=0, rising_to=100, hold="2s") | {"duration": "100s"}
    asked = requests(changed(**rising))
    assert len(asked) == pytest.approx(5000, rel=0.05)
    assert sum(request.at < 50 for request in asked) == pytest.approx(1250, rel=0.1)
    assert sum(request.hold_seconds for request in asked) / len(asked) == pytest.approx(2, rel=0.05)
    assert asked == requests(changed(**rising)) != requests(changed(**rising, seed=1))
    assert [request.hold_seconds for request in requests(changed())] == [math.inf] * 3
