"""The decision point's procedures, report by report."""

import random

import pytest

from pcn._rules.edge.decision import Contact, DecisionPoint
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.own_link import OwnLink
from pcn._rules.edge.selection import AdmittedFlows
from pcn._rules.edge.termination import amount_to_terminate
from tests.rules.edge.simulation import CALL_RATE, MS, SECOND, policy_for

INTERVAL = 100 * MS
MBIT = 1_000_000


class Bench:
    """One aggregate whose flows send what they declare, unless `sent` says otherwise."""

    def __init__(self, behaviour="cl", load=0, **options):
        self.point = DecisionPoint(
            0, policy_for(behaviour, **options), AdmittedFlows(), chance=random.Random(1)
        )
        self.now = self.sent_bytes = 0
        self.point.sent.record(0, 0)
        for number in range(load // CALL_RATE):
            self.point.flows.add(str(number), 0, CALL_RATE)

    @property
    def load(self):
        return self.point.flows.declared_rate

    def report(self, nm=0, thm=0, etm=0, *, sent=None, marked=(), late=0, cle=None):
        self.now += INTERVAL
        self.sent_bytes += round((self.load if sent is None else sent) / 80)
        self.point.sent.record(self.now, self.sent_bytes)
        self.point.flows.note_marked(self.now, marked)
        return self.point.on_report(self.now + late, Measurement(INTERVAL, nm, thm, etm, cle), self.now)

    def cross(self, supportable, **options):
        """Report what a link with this supportable rate would do to the load."""
        return self.report(thm=min(self.load, supportable), etm=max(self.load - supportable, 0), **options)


def test_flows_are_refused_until_the_first_report():
    bench = Bench()
    assert (bench.point.state, bench.point.refuses_flows) == ("unknown", True)
    bench.report()
    assert (bench.point.state, bench.point.refuses_flows) == ("admit", False)


@pytest.mark.parametrize(
    ("behaviour", "rates", "state"),
    [
        ("cl", (951, 49, 0), "admit"),
        ("cl", (950, 50, 0), "block"),
        ("cl", (950, 25, 25), "block"),
        ("sm", (951, 0, 49), "admit"),
        ("sm", (950, 0, 50), "block"),
    ],
)
def test_a_cle_below_the_limit_admits_and_any_other_blocks(behaviour, rates, state):
    bench = Bench(behaviour)
    bench.report(*rates)
    assert (bench.point.state, bench.point.refuses_flows) == (state, state == "block")


def test_the_reported_cle_is_used_when_there_is_one():
    bench = Bench()
    bench.report(1000, cle=0.5)
    assert bench.point.state == "block"


@pytest.mark.parametrize("admission", [True, False])
@pytest.mark.parametrize("termination", [True, False])
def test_admission_and_termination_switch_separately(admission, termination):
    bench = Bench(load=8 * MBIT, admission=admission, termination=termination)
    for _ in range(4):
        bench.cross(4 * MBIT)
    assert bench.point.refuses_flows == admission
    assert (bench.load < 8 * MBIT) == termination


def test_termination_waits_for_the_next_report_and_calculates_from_it():
    bench = Bench(load=8 * MBIT)
    assert not any(bench.report(thm=3.9 * MBIT, etm=4.1 * MBIT).round for _ in range(3))
    assert bench.report(nm=1 * MBIT, thm=3 * MBIT, etm=4 * MBIT).round.amount_rate == 4 * MBIT


def test_nothing_is_terminated_if_the_next_report_has_no_excess_marks():
    bench = Bench(load=8 * MBIT)
    bench.cross(2 * MBIT)
    assert bench.report(thm=2 * MBIT).round is None
    assert bench.cross(2 * MBIT).round is None
    assert bench.load == 8 * MBIT


def test_sm_terminates_down_to_u_times_the_unmarked_rate():
    bench = Bench("sm", load=16 * MBIT, u=1.5)
    for _ in range(3):
        bench.report(nm=4 * MBIT, etm=12 * MBIT)
    assert bench.report(nm=4 * MBIT, etm=12 * MBIT).round.amount_rate == 10 * MBIT
    for _ in range(20):
        bench.report(nm=4 * MBIT, etm=bench.load - 4 * MBIT)
    assert 0.98 * 6 * MBIT <= bench.load <= 6 * MBIT


def test_sm_starts_termination_only_while_it_blocks():
    bench = Bench("sm", load=16 * MBIT, cle_limit=0.8, admission=False)
    assert not any(bench.report(nm=4 * MBIT, etm=12 * MBIT).round for _ in range(10))
    assert any(bench.report(nm=2 * MBIT, etm=14 * MBIT).round for _ in range(4))


@pytest.mark.parametrize(("pause", "reports_apart"), [("0s", 2), ("250ms", 3), ("1s", 10)])
def test_rounds_are_a_pause_apart(pause, reports_apart):
    bench = Bench(load=800 * MBIT, pause=pause)
    rounds = [number for number in range(15) if bench.cross(bench.load // (2 + number)).round]
    assert rounds[:2] == [3, 3 + reports_apart]


def test_a_late_report_decides_no_round():
    bench = Bench(load=8 * MBIT)
    assert not any(bench.cross(4 * MBIT, late=300 * MS).round for _ in range(6))
    assert bench.cross(4 * MBIT).round


def test_two_reports_spoilt_by_a_burst_end_no_flow():
    bench = Bench(load=8 * MBIT)
    for supportable in (8.1, 8.1, 7, 7, 8.1, 8.1):
        assert bench.cross(supportable * MBIT).round is None


def test_a_remainder_smaller_than_a_flow_costs_one_flow():
    bench = Bench(load=10 * CALL_RATE)
    for _ in range(80):
        bench.cross(9.8 * CALL_RATE)
    assert (bench.load, bench.point.rounds) == (9 * CALL_RATE, 1)


def test_a_sender_catching_up_does_not_count_as_overload():
    bench = Bench(load=8 * MBIT)
    assert not any(bench.report(thm=8 * MBIT, etm=4 * MBIT, sent=12 * MBIT).round for _ in range(8))


def test_flows_on_the_egress_list_go_first():
    bench = Bench(load=8 * MBIT)
    marked = [str(number) for number in range(0, 100, 2)]
    for _ in range(3):
        bench.cross(4.5 * MBIT, marked=marked[:25])
    ended = bench.cross(4.5 * MBIT, marked=marked[25:]).round.flow_ids
    assert ended
    assert set(ended) <= set(marked)


def drop_then_mark(load):
    carried = min(load, 8 * MBIT)
    return min(carried, 4 * MBIT), max(carried - 4 * MBIT, 0)


def mark_then_drop(load):
    surviving = min(1, 8 * MBIT / load)
    return min(load, 4 * MBIT) * surviving, max(load - 4 * MBIT, 0) * surviving


@pytest.mark.parametrize(("link", "left"), [(drop_then_mark, 4 * MBIT), (mark_then_drop, 2 * MBIT)])
def test_the_published_vector(link, left):
    """Table 2 of draft-menth-pcn-performance-03: 16 Mbit/s offered to a link of 8 that supports 4."""
    unmarked, excess = link(16 * MBIT)
    assert (
        16 * MBIT - amount_to_terminate(16 * MBIT, Measurement(INTERVAL, 0, unmarked, excess), policy_for())
        == left
    )

    bench = Bench(load=16 * MBIT)
    outcomes = [bench.report(0, *link(bench.load)) for _ in range(10)]
    assert outcomes[3].round.amount_rate == 16 * MBIT - left
    assert 0.98 * left <= bench.load <= 4 * MBIT


def test_psdm_admits_by_each_flows_own_probe():
    bench = Bench("psdm")
    assert bench.point.refuses_flows
    bench.report(nm=1, etm=1)
    assert not bench.point.on_probe(bench.now, arrived_unmarked=False)
    assert (bench.point.state, bench.point.refuses_flows) == ("block", False)
    assert bench.point.on_probe(bench.now, arrived_unmarked=True)
    assert bench.point.state == "admit"


def test_psdm_forgets_an_old_marked_probe():
    bench = Bench("psdm")
    bench.report()
    bench.point.on_probe(bench.now, arrived_unmarked=False)
    for _ in range(10):
        bench.report()
    assert bench.point.state == "admit"


def test_silence_blocks_new_flows_ends_none_and_is_logged():
    bench = Bench(load=8 * MBIT, peer_timeout="1s")
    bench.cross(4 * MBIT)
    point, heard = bench.point, bench.now
    assert point.on_time(heard + SECOND - 1) is None
    assert point.on_time(heard + SECOND) is Contact.LOST
    assert (point.state, point.refuses_flows) == ("unknown", True)
    assert [point.on_time(heard + s * SECOND) for s in (60, 61, 200)] == [None, Contact.STILL_LOST, None]
    bench.now += 200 * SECOND
    outcome = bench.cross(4 * MBIT)
    assert (outcome.contact, outcome.round) == (Contact.REGAINED, None)
    assert (bench.load, point.losses_of_contact) == (8 * MBIT, 1)


@pytest.mark.parametrize(
    ("suppress", "marked", "allowed"), [(False, 0, 2 * SECOND), (True, 1, 2 * SECOND), (True, 0, 9 * SECOND)]
)
def test_t_fail_follows_suppression_and_the_last_cle(suppress, marked, allowed):
    bench = Bench(suppress_reports=suppress)
    bench.report(100, marked)
    assert bench.point.on_time(bench.now + allowed - 1) is None
    assert bench.point.on_time(bench.now + allowed) is Contact.LOST


def test_time_in_block_is_counted():
    bench = Bench()
    for marked in (0, 1, 1, 0, 0, 1):
        bench.report(1, marked)
    assert bench.point.blocked_ns(bench.now + 50 * MS) == 250 * MS


def test_a_longer_round_trip_puts_off_the_next_round():
    bench = Bench(load=800 * MBIT, pause="0s")
    bench.point.round_trip_ns = 300 * MS
    for _ in range(5):
        bench.report(800 * MBIT)
    rounds = [number for number in range(12) if bench.cross(bench.load // (2 + number)).round]
    assert rounds[:2] == [3, 8]


@pytest.mark.parametrize(
    ("load", "limit", "room"), [(0, None, 13), (80 * MBIT, None, 112), (0, "160kbit", 2)]
)
def test_emergency_flows_pass_until_they_reach_their_limit(load, limit, room):
    point = Bench(load=load, emergency_limit=limit).point
    assert point.refusal(0, CALL_RATE) == "peer_silent"
    for number in range(room):
        assert point.has_emergency_room
        point.flows.add(f"e{number}", 0, CALL_RATE, emergency=True)
        point.on_admitted(0, f"e{number}", is_exception=True)
    assert not point.has_emergency_room
    point.flows.discard("e0")
    assert point.has_emergency_room


@pytest.mark.parametrize(("calls", "room"), [(3, 1.5), (10, 9.8), (100, 70.5)])
def test_on_its_own_link_a_node_ends_just_enough_in_one_round(calls, room):
    bench = Bench(load=calls * CALL_RATE)
    bench.point.own_link = OwnLink()
    for _ in range(7):
        bench.cross(room * CALL_RATE)
    assert (bench.load, bench.point.rounds) == (int(room) * CALL_RATE, 1)
