from typing import get_args

import pytest

from pcn import Aggregate, Alarm, LinkStats, Status, parse_settings
from pcn._rules.alarm_kinds import AlarmKind
from pcn._rules.edge.aggregate import AggregateRates
from pcn._rules.status import Rates
from pcn._rules.verdict import assess

EDGE = {"name": "west", "inside": "wan", "prefixes": "198.18.1.0/24"}


def link(name="wan", state="attached", meters=("excess",), watching=False, **rates):
    return LinkStats.model_construct(
        name=name, state=state, buckets=dict.fromkeys(meters), watching=watching, rates=Rates(**rates)
    )


def peer(name="east", state="admit", flows=12, refusal=None, sent=0):
    rates = AggregateRates.model_construct(sent=sent)
    return Aggregate.model_construct(peer=name, state=state, flows=flows, refusal=refusal, rates=rates)


def answer(links=(), peers=None, alarms=(), **edge):
    settings = parse_settings({} if peers is None else {"edge": EDGE | edge})
    alarms = [Alarm.model_construct(kind=kind, subject=subject) for kind, subject in alarms]
    status = Status.model_construct(
        domain=settings.domain, links=links, aggregates=peers or [], alarms=alarms
    )
    found = assess(settings, status)
    return f"{found.state}: {found.summary}"


@pytest.mark.parametrize(
    ("links", "begins"),
    [
        ([], "not_protecting: Not protecting: no link is metered."),
        ([link(unchanged=4_000_000)], "marking: Marking only: 4 Mbit/s of PCN traffic on wan. Calls are"),
        ([link(), link("lan", "waiting")], "not_protecting: Not protecting calls on lan: it waits"),
        ([link(state="removed")], "not_protecting: Not protecting calls on wan: its program was removed"),
        ([link(meters=["dropper"])], "not_protecting: Not protecting calls on wan: it has no meter"),
        ([link(meters=[], watching=True)], "watching: Watching wan, not protecting: no packet is changed"),
        (
            [link(watching=True, unchanged=3_000_000, excess_marked=1_000_000)],
            "watching: Watching wan, not protecting: no packet is changed, and 25% of 4 Mbit/s would be",
        ),
        (
            [link(watching=True, unchanged=9), link("lan")],
            "marking: Marking only: 0 bit/s of PCN traffic on lan.",
        ),
        ([link(name) for name in "abc"], "marking: Marking only: 0 bit/s of PCN traffic on a and 2 others."),
    ],
)
def test_an_interior_node_never_claims_to_protect(links, begins):
    assert answer(links).startswith(begins)


@pytest.mark.parametrize(
    ("peers", "more", "whole"),
    [
        ([peer(), peer("north", flows=3)], {}, "protecting: Protecting 15 calls."),
        ([peer(flows=1)], {"alarms": [("over_rate", "west")]}, "protecting: Protecting 1 call. See 1 alarm."),
        ([], {}, "not_protecting: Not protecting: this edge has no peers."),
        (
            [peer(), peer("north", "block", 3)],
            {},
            "refusing: Refusing new calls to north: the path is full. Protecting 15 calls in progress.",
        ),
        (
            [peer(refusal="table_full")],
            {},
            "refusing: Refusing new calls to east: the node holds edge.max_flows flows. "
            "Protecting 12 calls in progress.",
        ),
        ([peer(refusal="pre_congested")], {}, "protecting: Protecting 12 calls."),
        ([peer(state="unknown", flows=0)], {}, "refusing: Refusing new calls to east: no reports come back."),
        (
            [peer("north", "block"), peer(state="unknown")],
            {},
            "not_protecting: Not protecting 12 calls to east, and refusing new ones: no reports come back.",
        ),
        (
            [peer("north", "unknown", 0), peer(state="block")],
            {"alarms": [("path_loss", "east")]},
            "not_protecting: Not protecting 12 calls to east, and refusing new ones: "
            "packets are lost on the way. See 1 alarm.",
        ),
        (
            [peer(state="unknown")],
            {"admission": False},
            "not_protecting: Not protecting 12 calls to east: no reports come back.",
        ),
        (
            [peer(state="block")],
            {"admission": False},
            "protecting: Protecting 12 calls; with edge.admission off, none is refused.",
        ),
        ([peer()], {"termination": False}, "protecting: Protecting 12 calls; none is ended in an overload."),
        (
            [peer()],
            {"admission": False, "termination": False},
            "not_protecting: Not protecting: edge.admission and edge.termination are both off.",
        ),
        (
            [peer()],
            {"alarms": [("interface_missing", "wan")]},
            "not_protecting: Not protecting every call: the inside interface wan is missing. See 1 alarm.",
        ),
        (
            [peer()],
            {"links": []},
            "protecting: Protecting 12 calls, if another node meters their path: this one does not.",
        ),
        (
            [peer(sent=80_000)],
            {},
            "protecting: Protecting 12 calls, if another node meters their path: this one does not.",
        ),
    ],
)
def test_an_edge_gives_its_worst_news(peers, more, whole):
    assert answer(**{"links": [link()], "peers": peers} | more) == whole


def test_each_kind_of_alarm_is_known_to_defeat_protection_or_not():
    """A new kind must be judged. These leave calls protected, or show in a link's or a peer's state."""
    assert {
        kind
        for kind in get_args(AlarmKind)
        if answer([link()], [peer()], [(kind, "east")]).startswith("protecting")
    } == {
        *(
            "link_waiting",
            "link_removed",
            "peer_lost",
            "reports_undelivered",
            "peer_mismatch",
            "unknown_peer",
        ),
        *("shallow_buckets", "oversize_packets", "persistent_marking", "unexpected_codepoint"),
        *("lookalike", "over_rate", "terminated_flow", "ce_dropped", "forged", "unknown_ingress"),
        *("exit_not_agreed", "syslog_failed", "node_fault", "tunnel_too_big", "tunnel_bypassed"),
        *("tunnel_ecn_dangerous", "tunnel_ecn_suspect", "tunnel_malformed"),
    }
