"""Which calls real daemons end. How many and how fast is for the simulation and the benchmark to say."""

from contextlib import closing

import pytest

from pcn._rules.merge_patch import merge_patch
from pcn.lab import Lab, wait_until
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.media import Media
from pcn.lab._scenario.network import Network
from pcn.lab._scenario.switchboard import Switchboard

pytestmark = pytest.mark.kernel

SUPPORTABLE = 1_640_000
# Deep, so that no pause of a busy machine looks like an overload.
NARROW = {"admissible": "1.3Mbit", "supportable": SUPPORTABLE, "traffic": "video"}
ROOMY = {"admissible": "100Mbit", "supportable": "100Mbit"}
TRUNK = {"between": ["core", "east"]}
WEST, SOUTH = ({"from": site, "to": "east", "count": 1} for site in ("west", "south"))
# Calls share the outer two trunks. Without those they share `narrow` and `other`.
LAYOUT = {
    "duration": "10s",
    "multipath": True,
    "edge": {"peer_timeout": "10s"},
    "links": {
        "west": {"between": ["west", "core"], "delay": "10ms", **ROOMY},
        "south": {"between": ["south", "core"]},
        "first": TRUNK,
        "narrow": TRUNK | NARROW | {"capacity": "10Mbit"},
        "other": TRUNK,
        "last": TRUNK,
    },
    "calls": {
        "voice": WEST,
        "late": WEST | {"media_delay": "500ms"},
        "held": WEST | {"media_delay": "60s", "priority": -1},
        "talk": WEST | {"media": "on-off"},
        "video": WEST | {"media": "video", "rate": "1Mbit"},
        "large": WEST | {"rate": "600kbit", "packet": 750},
        "large-south": SOUTH | {"rate": "600kbit", "packet": 750},
        "emergency": SOUTH | {"emergency": True},
    },
    "events": [{"at": "1s", "fail": "first"}],
}


class Domain:
    def __init__(self, network, switchboard):
        self.network, self.switchboard, self.failed = network, switchboard, []

    def configure(self, **links):
        self.network.configure(parse_scenario(merge_patch(LAYOUT, {"links": links})))

    def place(self, group, count):
        def attempt():
            call = self.switchboard.place(group)
            return call if call.state != "refused" else None

        return [wait_until(attempt, f"a call of {group} to be admitted") for _ in range(count)]

    def fail(self, *links):
        for link in links or ("other", "first", "last"):
            self.network.fail(link)
            self.failed.append(link)

    def wait_until_within(self, rate, calls):
        tables = self.network.scenario.calls
        wait_until(
            lambda: sum(tables[call.group].mean_rate for call in calls if call.state == "active") <= rate,
            "the overload to end",
        )

    def wait_for_reports(self, count):
        def reports():
            return self.network.client("west").aggregate("east").counters.reports_received

        so_far = reports()
        wait_until(lambda: reports() >= so_far + count, "more reports")

    def excess_marks(self):
        return self.network.client("core").link_stats("narrow").counters.excess_marked.packets


@pytest.fixture(scope="module")
def built():
    with Lab() as lab:
        network = Network(lab, parse_scenario(LAYOUT))
        with closing(Media(lab, network)) as media:
            yield network, Switchboard(network, media)


@pytest.fixture
def domain(built):
    domain = Domain(*built)
    yield domain
    for call in domain.switchboard.calls:
        domain.switchboard.hang_up(call)
    for link in domain.failed:
        domain.network.restore(link)
    domain.configure()


def states(calls):
    return {call.state for call in calls}


def test_key_frames_earn_marks_and_end_no_call(domain):
    domain.configure(narrow={"traffic": None})
    calls, before = domain.place("video", 1), domain.excess_marks()
    domain.fail()
    wait_until(lambda: domain.excess_marks() > before, "a key frame")
    domain.wait_for_reports(8)
    assert states(calls) == {"active"}


def test_a_moment_of_overload_ends_no_call(domain):
    domain.configure(narrow={"traffic": None})
    (call,), before = domain.place("held", 1), domain.excess_marks()
    domain.fail()
    client = domain.network.client("west")
    flow = client.patch_flow(call.flow_id, {"src_port": 9000, "burst": "100kB"})
    sender = domain.network.phones["west"].host.socket()
    sender.bind((flow.src, flow.src_port))
    for _ in range(60):
        sender.sendto(bytes(1200), (flow.dst, flow.dst_port))
    wait_until(lambda: domain.excess_marks() > before, "marks")
    domain.wait_for_reports(5)
    assert call.state == "active"


@pytest.mark.parametrize(
    "counts",
    [{"video": 4}, {"talk": 100}, {"large": 2, "large-south": 2}],
    ids=["video", "on-off", "small sites"],
)
def test_an_overload_is_ended(domain, counts):
    calls = [call for group, count in counts.items() for call in domain.place(group, count)]
    domain.fail()
    domain.wait_until_within(1.3 * SUPPORTABLE if "talk" in counts else SUPPORTABLE, calls)
    assert "terminated" in states(calls)


def test_a_crowd_costs_neither_older_calls_nor_silent_ones(domain):
    kept = domain.place("voice", 5) + domain.place("held", 3)
    crowd = domain.place("late", 40)
    domain.fail()
    domain.wait_until_within(SUPPORTABLE, kept[:5] + crowd)
    assert states(kept) == {"active"}


def test_another_site_makes_room_for_emergency_calls(domain):
    urgent, others = domain.place("emergency", 10), domain.place("voice", 30)
    domain.fail()
    domain.wait_until_within(SUPPORTABLE, urgent + others)
    assert states(urgent) == {"active"}


def test_no_call_is_ended_on_an_equal_path_that_has_room(domain):
    calls = domain.place("voice", 70)
    domain.fail("first", "last")
    domain.wait_until_within(SUPPORTABLE, [call for call in calls if call.lane == 0])
    assert states(call for call in calls if call.lane == 1) == {"active"}


def test_two_bottlenecks_in_series_are_both_relieved(domain):
    both, second_only = domain.place("voice", 40), domain.place("large-south", 1)
    domain.configure(west=NARROW)
    domain.fail()
    domain.wait_until_within(SUPPORTABLE, both + second_only)
    assert states(both) == {"active", "terminated"}
