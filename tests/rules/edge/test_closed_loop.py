"""The targets, in a simulated domain with default settings. A figure is the mean of five seeded runs."""

import pytest

from tests.rules.edge import cases
from tests.rules.edge.cases import means
from tests.rules.edge.simulation import CALL_RATE, SECOND, Simulation

TWO = {"ingresses": 2, "supportable": 11_000_000}
CONDITIONS = {
    "plain": {},
    "link drops": TWO | {"capacity": 14_000_000},
    "its queue drops": TWO | {"capacity": 14_000_000, "drops_late": True},
    "link drops a little": TWO | {"capacity": 17_000_000},
    "late timers": TWO | {"lateness_ms": 40},
    "clocks apart": TWO | {"aligned": False},
    "far": TWO | {"round_trips_ms": (300,)},
    "near and far": TWO | {"round_trips_ms": (0, 300)},
}


def overload(behaviour, seed, load=2, call=None, watch_ns=2 * SECOND, **domain):
    return Simulation(behaviour, seed=seed, **domain).recover(load, watch_ns=watch_ns, **call or {})


@pytest.mark.parametrize("condition", CONDITIONS)
def test_twice_the_supportable_rate_is_shed_in_half_a_second_and_a_round_trip(condition):
    seconds, over = means(overload, **CONDITIONS[condition])
    assert seconds <= 0.5 + max(CONDITIONS[condition].get("round_trips_ms", [0])) / 1000
    assert 0 <= over <= 0.02


def test_loss_that_was_there_before_an_overload_is_not_added_to_it():
    simulation = Simulation()
    simulation.loss = 0.5
    simulation.reroute(simulation.fill(0.9), simulation.link)
    simulation.fail_over(simulation.fill(0.3), settle_ns=3 * SECOND)
    assert 0 <= simulation.link.shortfall <= 0.04


def test_senders_that_stall_cost_time_and_no_more_calls():
    seconds, over = means(overload, stall_ms=20, depth="30ms", **TWO)
    assert seconds <= 1
    assert 0 <= over <= 0.03


@pytest.mark.parametrize(("behaviour", "most"), [("psdm", 0.02), ("sm", 0.04)])
def test_the_other_behaviours_shed_it_about_as_fast(behaviour, most):
    seconds, over = means(overload, behaviour, **CONDITIONS["link drops"])
    assert seconds <= 0.6
    assert 0 <= over <= most


@pytest.mark.parametrize(
    ("load", "capacity", "most_seconds"), [(1.05, None, 2.5), (1.4, None, 1.5), (1.4, 12e6, 0.7)]
)
def test_a_smaller_overload_is_shed_in_steps_unless_it_loses_packets(load, capacity, most_seconds):
    seconds, over = means(overload, runs=3, load=load, capacity=capacity, watch_ns=3 * SECOND, **TWO)
    assert seconds <= most_seconds
    assert 0 <= over <= 0.02


@pytest.mark.parametrize("factor", [1.25, 10])
def test_flows_that_declare_more_than_they_send(factor):
    seconds, over = means(overload, runs=2, call={"declared": round(factor * CALL_RATE)})
    assert seconds <= 0.5
    assert 0 <= over <= 0.03


@pytest.mark.parametrize("priority", [-1, 0])
def test_silent_flows_stay_and_do_not_cause_over_termination(priority):
    simulation = Simulation()
    calls = simulation.fill(2)
    held = simulation.start_calls(500, priority=priority, silent=True)
    assert simulation.fail_over(calls) <= 0.5
    assert (simulation.ended(held), simulation.link.shortfall <= 0.03) == (0, True)


def test_sm_does_not_creep_down_while_it_stays_marked():
    _, over = Simulation("sm", ingresses=2, supportable=16_000_000).recover(watch_ns=15 * SECOND)
    assert 0 <= over <= 0.05


@pytest.mark.parametrize(("behaviour", "calls"), [("cl", 2), ("cl", 8), ("cl", 16), ("sm", 8), ("psdm", 8)])
def test_key_frames_end_no_call(behaviour, calls):
    ended, _ = means(cases.healthy_video, behaviour, calls=calls)
    assert ended == 0


@pytest.mark.parametrize("calls", [2, 8])
def test_with_depths_for_video_a_half_empty_link_refuses_nothing(calls):
    assert means(cases.healthy_video, calls=calls, share=0.5, traffic="video") == [0, 0]


@pytest.mark.parametrize("ingresses", [1, 2])
@pytest.mark.parametrize(
    ("kind", "supportable", "traffic"),
    [("video", 25e6, "voice"), ("video", 25e6, "video"), ("talk", 8e6, "voice")],
)
def test_an_overload_of_varying_rates(kind, supportable, traffic, ingresses):
    options = {"kind": kind, "supportable": int(supportable), "traffic": traffic, "ingresses": ingresses}
    # One video call is 8% of this link, so five runs are too few for a mean.
    seconds, over = means(cases.variable_overload, runs=20 if kind == "video" else 5, **options)
    assert seconds <= 2
    assert 0 <= over <= 0.1


def test_a_crowd_costs_no_older_call():
    admitted, older_ended, _, over = means(cases.crowd)
    assert (admitted, older_ended, 0 <= over <= 0.02) == (120, 0, True)


def test_with_a_pending_limit_a_crowd_costs_no_call_at_all():
    assert means(cases.crowd, pending_limit="1Mbit")[:3] == [12, 0, 0]


def test_a_flow_above_the_pending_limit_is_not_starved_by_small_ones():
    simulation = Simulation(pending_limit="320kbit")
    simulation.run(SECOND)
    point = simulation.aggregates[0].point
    refusals = []
    for _ in range(3):
        assert simulation.request(silent=True)
        refusals.append(point.refusal(simulation.now_ns, 2_000_000))
    assert refusals == [None, None, "pending_limit"]


def test_a_pending_limit_makes_room_as_flows_start_or_never_do():
    simulation = Simulation(pending_limit="160kbit")
    simulation.run(SECOND)
    assert [bool(simulation.request(silent=silent)) for silent in (True, False, False)] == [True, True, False]
    simulation.run(SECOND)
    assert [bool(simulation.request(silent=True)) for _ in range(2)] == [True, False]
    simulation.run(11 * SECOND)
    assert simulation.request()
    assert simulation.refusals == {"pending_limit": 2}


@pytest.mark.parametrize(
    "loads",
    [
        {},
        {"sites": 3},
        {"capacity": 6e6, "drops_late": True},
        {"ordinary": 0.8},
        {"urgent": 0.4, "ordinary": 1.6},
        {"urgent": 0.94, "ordinary": 1.06},
    ],
    ids=str,
)
def test_other_sites_make_room_for_emergency_calls(loads):
    ended, seconds, over = means(cases.emergencies, **loads)
    assert (ended, seconds <= 2, 0 <= over <= 0.05) == (0, True, True)


def test_emergency_calls_are_ended_once_no_other_is_left():
    ended, seconds, over = means(cases.emergencies, runs=2, urgent=1.4, ordinary=0.4, watch_ns=6 * SECOND)
    assert (20 <= ended <= 22, seconds <= 6, over <= 0.04) == (True, True, True)


@pytest.mark.parametrize("calls_each", [1, 2, 4, 10])
def test_small_aggregates_do_not_each_round_up(calls_each):
    seconds, over = means(cases.small_aggregates, runs=2, calls_each=calls_each)
    assert seconds <= 3
    assert 0 <= over <= 0.03


def test_ten_sites_of_three_calls_end_at_most_one_too_many():
    _, over = means(cases.small_aggregates, calls_each=3, calls=30, load=1.2)
    assert 0 <= over <= 1 / 25


@pytest.mark.parametrize("behaviour", ["cl", "sm", "psdm"])
@pytest.mark.parametrize("interval", ["50ms", "100ms"])
def test_an_overload_of_100_ms_ends_no_call(behaviour, interval):
    assert means(cases.brief_overload, behaviour, interval=interval) == [0]


def test_no_call_is_ended_on_an_equal_path_that_has_room():
    ended, seconds, over = means(cases.equal_paths)
    assert (ended, seconds <= 2, 0 <= over <= 0.05) == (0, True, True)


def test_two_bottlenecks_in_series():
    seconds, *over = means(cases.series)
    assert seconds <= 1.5
    assert all(0 <= each <= 0.04 for each in over)


@pytest.mark.parametrize(("behaviour", "runs", "most"), [("cl", 3, 0.01), ("psdm", 1, 0.01), ("sm", 1, 0.06)])
def test_over_admission_at_five_times_the_demand(behaviour, runs, most):
    over, ended = means(cases.over_admission, behaviour, runs)
    assert (-0.01 <= over <= most, ended) == (True, 0)


def test_an_overload_of_less_than_a_call_in_a_hundred_is_ended_too():
    simulation = Simulation(**TWO)
    simulation.fail_over(simulation.fill(1.004), watch_ns=10 * SECOND)
    assert 0 <= simulation.link.shortfall <= 0.02
