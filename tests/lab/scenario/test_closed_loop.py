"""Real daemons and real calls, for each behaviour with each encoding that supports it."""

from contextlib import closing

import pytest

from pcn._rules.merge_patch import merge_patch
from pcn.lab import Lab, wait_until
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.media import Media
from pcn.lab._scenario.network import Network
from pcn.lab._scenario.switchboard import Switchboard

pytestmark = pytest.mark.kernel

SECOND_DSCP = {"dscp_m": [47]}
DOMAINS = {
    "cl, 3-in-1": {},
    "cl, 3-in-2": {"encoding": "3-in-2", **SECOND_DSCP},
    "cl, 3-in-2-full": {"encoding": "3-in-2-full", **SECOND_DSCP},
    "sm, baseline": {"encoding": "baseline"},
    "sm, 3-in-1": {"marking": "excess"},
    "sm, 3-in-2": {"encoding": "3-in-2", "marking": "excess", **SECOND_DSCP},
    "sm, 3-in-2-full": {"encoding": "3-in-2-full", "marking": "excess", **SECOND_DSCP},
    "sm, psdm": {"encoding": "psdm", "marking": "excess"},
    "psdm, psdm": {"encoding": "psdm"},
}
ADMISSION_ONLY = {
    "cl, baseline": {"encoding": "baseline", "marking": "threshold"},
    "cl, 3-in-1": {"marking": "threshold"},
    "psdm, psdm": {"encoding": "psdm", "marking": "threshold"},
}
ENDS = {"from": "west", "to": "east"}
# One video overloads the narrow link, and the urgent call uses a small part of it. The buckets are deep and
# the edges patient, so that no pause of a busy machine looks like an overload.
LAYOUT = {
    "duration": "10s",
    "edge": {"interval": "50ms", "peer_timeout": "10s", "jitter": "10s"},
    "links": {
        "wide": {"between": ["west", "east"]},
        "narrow": {
            "between": ["west", "east"],
            "admissible": "352kbit",
            "supportable": "440kbit",
            "threshold_depth": "500ms",
            "excess_depth": "500ms",
        },
    },
    "calls": {
        "urgent": {**ENDS, "count": 1, "priority": 1},
        "video": {**ENDS, "count": 1, "rate": "1Mbit", "packet": 500},
    },
    "events": [{"at": "1s", "fail": "wide"}],
}


@pytest.fixture(scope="module")
def built():
    with Lab() as lab:
        network = Network(lab, parse_scenario(LAYOUT))
        with closing(Media(lab, network)) as media:
            yield network, media, Switchboard(network, media)


class Domain:
    def __init__(self, network, media, switchboard):
        self.network, self.media, self.switchboard = network, media, switchboard
        self.ingress = network.client("west")

    def overload(self, settings, **edge):
        """Admit calls over the wide link, and then fail it."""
        self.network.configure(parse_scenario(merge_patch(LAYOUT, {"domain": settings, "edge": edge})))
        urgent, videos = self.admit("urgent"), [self.admit("video") for _ in range(3)]
        self.network.fail("wide")
        return urgent, videos

    def attempt(self, group):
        call = self.switchboard.place(group)
        return call if call.state != "refused" else None

    def admit(self, group):
        return wait_until(lambda: self.attempt(group), f"a call of {group} to be admitted")

    def is_refused_for_marks(self):
        if call := self.attempt("urgent"):
            self.switchboard.hang_up(call)
        return not call and self.ingress.aggregate("east").state == "block"

    def received(self, call):
        return self.media.counts().tallies[call.number].received.total()

    def counters(self):
        return self.ingress.link_stats("narrow").counters


@pytest.fixture
def domain(built):
    domain = Domain(*built)
    yield domain
    for call in domain.switchboard.calls:
        domain.switchboard.hang_up(call)
    domain.network.restore("wide")
    for name in domain.network.daemons:
        domain.network.client(name).put_config({})


@pytest.mark.parametrize("case", DOMAINS)
def test_an_overload_refuses_calls_then_ends_the_least_urgent_and_admission_resumes(domain, case):
    scenario = parse_scenario(merge_patch(LAYOUT, {"domain": DOMAINS[case]}))
    assert f"{scenario.domain.behaviour}, {scenario.domain.encoding}" == case
    urgent, videos = domain.overload(DOMAINS[case], termination=False)

    wait_until(domain.is_refused_for_marks, "a refusal")
    wait_until(lambda: domain.counters().excess_marked.packets, "excess marks")
    assert {call.state for call in (urgent, *videos)} == {"active"}

    domain.network.configure(scenario)
    wait_until(lambda: all(call.state == "terminated" for call in videos), "the overload to be terminated")
    domain.admit("urgent")
    assert urgent.state == "active"
    so_far = domain.received(urgent)
    wait_until(lambda: domain.received(urgent) > so_far, "the urgent call to go on")
    assert domain.ingress.aggregate("east").counters.flows_terminated == len(videos)


@pytest.mark.parametrize("case", ADMISSION_ONLY)
def test_threshold_marks_alone_refuse_calls_and_end_none(domain, case):
    urgent, videos = domain.overload(ADMISSION_ONLY[case])
    wait_until(domain.is_refused_for_marks, "a refusal")
    reports = domain.ingress.aggregate("east").counters.reports_received
    wait_until(
        lambda: domain.ingress.aggregate("east").counters.reports_received > reports + 8, "more reports"
    )
    assert {call.state for call in (urgent, *videos)} == {"active"}

    for call in videos:
        domain.switchboard.hang_up(call)
    domain.admit("urgent")
