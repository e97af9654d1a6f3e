from dataclasses import replace

import pytest

from pcn import SettingsError
from pcn._inventory.check import check_domain
from pcn._inventory.rollout import make_plan, plan_warnings
from pcn._inventory.survey import Survey
from pcn._rules.preview import Change
from tests.inventory.surveys import METER, inventory, survey

TWO_CLASSES = {"domain": {"dscp": ["EF", "AF41"]}}


def only_finding(nodes, wanted=None):
    (finding,) = check_domain(nodes, wanted)
    return finding


@pytest.mark.parametrize(
    "patches",
    [
        {},
        {"west": TWO_CLASSES, "east": TWO_CLASSES, "core": {"domain": {"dscp": [34, 46]}}},
        {"west": {"peers": {"east": {"prefixes": ["198.18.2.0/25", "198.18.2.128/25"]}}}},
        {"west": {"edge": {"u": 2.0, "cle_limit": 0.1}}},
        {"west": {"links": {"inside": {"hook": "xdp"}}}, "core": {"links": {"west": {"hook": "xdp"}}}},
        {
            "west": TWO_CLASSES | {"links": {"inside": {"dscp": "EF"}}},
            "core": TWO_CLASSES | {"links": {"west": {"hook": "xdp", "dscp": "AF41"}}},
            "east": TWO_CLASSES,
        },
    ],
)
def test_a_sound_domain_has_no_findings(patches):
    assert check_domain(survey(**patches)) == []


@pytest.mark.parametrize(
    ("patches", "kind", "words"),
    [
        (
            {"core": {"domain": {"dscp": "CS5"}}},
            "disagreement",
            "dscp is [46] at west, east, but [40] at core",
        ),
        ({"east": {"edge": {"suppress_reports": True}}}, "disagreement", "for 3s at east but off at west"),
        ({"east": {"edge": {"prefixes": "198.18.3.0/24"}}}, "disagreement", "only east has 198.18.3.0/24"),
        ({"east": {"peers": None}}, "one_way_peer", "east has no [peers.west]"),
        (
            {"east": {"peers": {"north": {"url": "http://north", "prefixes": "198.18.9.0/24"}}}},
            "unknown_peer",
            "east has the peer 'north'",
        ),
        (
            {"core": {"edge": {"name": "west", "inside": "east", "prefixes": "198.18.9.0/24"}}},
            "duplicate_name",
            "west and core both",
        ),
        (
            {"core": {"links": {"in": METER | {"interface": "west", "hook": "tc-ingress"}}}},
            "metered_twice",
            "west's link 'inside' (inside, tc-egress) and core's link 'in' (west, tc-ingress)",
        ),
        (
            {"core": {"links": {"eth9": {"hook": "xdp"}, "b": {"interface": "eth9", "hook": "tc-ingress"}}}},
            "metered_twice",
            "(eth9, xdp) and core's link 'b'",
        ),
    ],
)
def test_each_fault_is_one_finding(patches, kind, words):
    finding = only_finding(survey(**patches))
    assert finding.kind == kind
    assert words in finding.message


def test_nodes_are_held_against_the_inventory():
    finding = only_finding(survey(east={"edge": {"interval": "200ms"}}), inventory(edge={"interval": "0.2s"}))
    assert finding.nodes == ("west",)
    assert 'edge.interval is "200ms" in the inventory, but "100ms" at west' in finding.message
    assert only_finding(survey(), inventory(domain={"dscp": "CS5"})).nodes == ("west", "core", "east")


def test_an_unreachable_peer_is_reported_once():
    nodes = Survey({"west": survey().nodes["west"]}, {"east": "no route"})
    assert only_finding(nodes) == ("unreachable", ("east",), "east cannot be read: no route")


def test_silence_is_reported_where_the_settings_do_not_explain_it():
    def with_silence(nodes):
        return Survey(nodes.nodes | {"west": replace(nodes.nodes["west"], silent_peers={"east"})})

    assert only_finding(with_silence(survey())).kind == "silent_peer"
    assert only_finding(with_silence(survey(east={"domain": {"dscp": 40}}))).kind == "disagreement"


def test_a_plan_changes_only_what_the_inventory_names():
    before = survey(west={"edge": {"pause": "1s"}}, east={"edge": {"cle_limit": 0.1}})
    plan = make_plan(inventory(edge={"cle_limit": 0.1}), before)
    assert {name: node.changes for name, node in plan.items()} == {
        "west": [Change("edge.cle_limit", 0.05, 0.1)],
        "core": [],
        "east": [],
    }
    assert plan["west"].after.links == before.nodes["west"].settings.links


def test_a_plan_names_every_node_that_stands_in_its_way():
    nodes = Survey(survey(core={"links": {"east": {"dscp": "EF"}}}).nodes, {"north": "no route"})
    with pytest.raises(SettingsError) as refusal:
        make_plan(inventory(domain={"dscp": "CS5"}), nodes)
    assert str(refusal.value).startswith("north: no route\ncore: links.east.dscp: DSCP EF is not in")


def test_a_plan_warns_of_meters_switched_off_and_peers_left_out():
    nodes = Survey({"west": survey().nodes["west"]})
    meter, peer = plan_warnings(make_plan(inventory(domain={"marking": "excess"}), nodes), nodes)
    assert meter.startswith("west: links.inside: the threshold meter is off")
    assert "add the node to the inventory" in peer


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"nodes": {}}, "nodes: list at least one"),
        ({"nodes": {"a": {}}}, "nodes.a.url: give either url or socket"),
        ({"nodes": {"a": {"url": "ftp://a"}}}, "nodes.a.url: must be where pcnd listens"),
        ({"nodes": {"a": {"url": "http://a"}}}, "nodes.a.token_file: a url needs a token"),
        ({"nodes": {"a": {"socket": "s"}, "b": {"socket": "s"}}}, "nodes.b: has the same address as a"),
        ({"token_file": "a\0"}, "token_file: must be the path"),
        ({"domian": {}}, "did you mean 'domain'"),
        ({"edge": {"name": "west"}}, "edge.name: differs from node to node"),
        ({"edge": {"cle_limt": 0.1}}, "edge.cle_limt: unknown key; did you mean 'cle_limit'"),
        ({"edge": {"interval": "9s"}}, "edge.interval: must be from 50ms to 1s"),
    ],
)
def test_a_bad_inventory_names_its_field(tables, words):
    with pytest.raises(SettingsError) as refusal:
        inventory(**tables)
    assert words in str(refusal.value)
