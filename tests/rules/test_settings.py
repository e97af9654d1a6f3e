import pytest

from pcn import SettingsError, parse_settings
from pcn._rules.settings import link_warnings

EXCESS = {"excess": {"rate": "90Mbit"}}


def link(**table):
    return {"links": {"wan": table}}


@pytest.mark.parametrize(
    ("table", "field", "words"),
    [
        (link(threshold={"rate": "91Mbit"}, **EXCESS), "links.wan.threshold.rate", "above the excess rate"),
        (link(excess={"rate": "1M", "depth": 1499}), "links.wan.excess.depth", "smaller than a packet"),
        (link(excess={"rate": "1M", "depth": "1ms"}), "links.wan.excess.depth", "125 bytes"),
        (link(excess={"rate": 7999}), "links.wan.excess.rate", "from 8 kbit/s to 800 Gbit/s"),
        (link(excess={"rate": "801G"}), "links.wan.excess.rate", "from 8 kbit/s to 800 Gbit/s"),
        (link(excess={}), "links.wan.excess.rate", "required"),
        (link(excess=True), "links.wan.excess.rate", "write it like"),
        ({"links": {"wan": "90Mbit"}}, "links.wan", "must be a table"),
        (
            link(threshold={"rate": "80M", "mark_below": "1s"}),
            "links.wan.threshold.mark_below",
            "below the depth",
        ),
        (link(treshold={}), "links.wan.treshold", "did you mean 'threshold'?"),
        (link(hook="egress"), "links.wan.hook", "'tc-egress'"),
        (link(overhead=-1), "links.wan.overhead", "0"),
        (link(interface="a/b"), "links.wan.interface", "cannot be an interface's name"),
        (link(dscp="CS5"), "links.wan.dscp", "not in domain.dscp"),
        ({"links": {"a long name for a link": {}}}, "links.a long name for a link.interface", "required"),
        ({"links": {"a": {}, "b": {"interface": "a"}}}, "links.b.interface", "already meters this traffic"),
        ({"link": {}}, "link", "did you mean 'links'?"),
        ({"domain": {"dscp": 184}}, "domain.dscp.0", "write 46 (EF)"),
        ({"domain": {"dscp": ["EF", 46]}}, "domain.dscp", "listed twice"),
        ({"domain": {"encoding": "baseline", "marking": "dual"}}, "domain.marking", "one mark only"),
        ({"domain": {"encoding": "3-in-2"}}, "domain.dscp_m", "one second DSCP"),
        ({"domain": {"encoding": "3-in-2", "dscp_m": "EF"}}, "domain.dscp_m", "already in dscp"),
        ({"domain": {"dscp_m": 47}}, "domain.dscp_m", "only the 3-in-2"),
        ({"domain": {"behaviour": "sm"}}, "domain.behaviour", "choose cl"),
    ],
)
def test_a_fault_is_named_by_its_field(table, field, words):
    with pytest.raises(SettingsError) as refusal:
        parse_settings(table)
    (problem,) = refusal.value.problems
    assert problem.field == field
    assert words in problem.message


def test_defaults_are_filled_in_and_read_back():
    settings = parse_settings(link(**EXCESS))
    assert settings.to_dict()["domain"] == {
        "encoding": "3-in-1",
        "marking": "dual",
        "dscp": [46],
        "behaviour": "cl",
    }
    assert settings.to_dict()["links"]["wan"] == {
        "interface": "wan",
        "hook": "tc-egress",
        "batching": True,
        "overhead": 0,
        "excess": {"rate": 90_000_000, "algorithm": "size-independent"},
    }
    assert parse_settings(settings.to_dict()) == settings


def test_a_depth_in_time_follows_the_rate_and_a_default_holds_several_packets():
    def depth_bytes(**excess):
        return parse_settings(link(excess=excess)).links["wan"].excess.depth_bytes

    assert [depth_bytes(rate=rate, depth="20ms") for rate in ("8M", "80M")] == [20_000, 200_000]
    assert [depth_bytes(rate=rate) for rate in ("8k", "80M")] == [12_000, 100_000]


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (link(), "marks nothing"),
        (link(**EXCESS) | {"domain": {"marking": "threshold"}}, "the excess meter is off"),
        (link(dropper={"rate": "90M"}, **EXCESS), "dropped, never marked"),
    ],
)
def test_what_is_probably_not_meant_is_warned_of(table, words):
    settings = parse_settings(table)
    (warning,) = link_warnings(settings.domain, settings.links["wan"])
    assert words in warning
