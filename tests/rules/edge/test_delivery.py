"""What was sent against what arrived, in the simulated domain."""

import pytest

from pcn._rules.edge.decision import DecisionPoint
from pcn._rules.edge.detours import Detours
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.selection import AdmittedFlows
from tests.rules.edge.simulation import CALL_RATE, MS, SECOND, Simulation, policy_for

FAR = {"round_trips_ms": (300,), "lateness_ms": 20}


@pytest.mark.parametrize("behaviour", ["cl", "psdm"])
@pytest.mark.parametrize(
    ("loss", "kind", "calls"), [(1, "voice", 1), (0.15, "voice", 10), (0.3, "video", 2), (0.3, "talk", 20)]
)
def test_loss_refuses_flows_within_3_s_ends_none_and_clears(behaviour, loss, kind, calls):
    simulation = Simulation(behaviour, traffic="video", **FAR)
    started, point = simulation.start_calls(calls, kind=kind), simulation.aggregates[0].point
    simulation.run(3 * SECOND)
    simulation.loss = loss
    simulation.run(3 * SECOND)
    assert (point.refusal(simulation.now_ns, CALL_RATE), point.state) == ("path_loss", "block")
    assert loss / 3 <= point.delivery.loss <= 1.2 * loss
    assert simulation.ended() == 0
    for call in started:
        simulation.hang_up(call)
    simulation.run(3 * SECOND)
    assert simulation.request()


def test_it_clears_when_the_path_is_mended():
    simulation = Simulation()
    simulation.start_calls(5)
    simulation.loss = 0.5
    simulation.run(3 * SECOND)
    assert not simulation.request()
    simulation.loss = 0
    simulation.run(1500 * MS)
    assert simulation.request()


def test_loss_shows_through_suppressed_reports():
    simulation = Simulation(suppress_reports=True)
    simulation.start_calls(5)
    simulation.run(7 * SECOND)
    simulation.loss = 0.15
    simulation.run(7 * SECOND)
    assert simulation.aggregates[0].point.delivery.is_lossy


def test_an_egress_that_gives_no_running_total_is_judged_by_its_rates():
    point = DecisionPoint(0, policy_for(), AdmittedFlows())
    for number, arrived in enumerate([800_000] * 30 + [400_000] * 25):
        assert not point.delivery.is_lossy or number > 40
        point.sent.record(number * 100 * MS, number * 10_000)
        point.on_report(number * 100 * MS, Measurement(100 * MS, arrived), number * 100 * MS)
    assert point.delivery.loss == pytest.approx(0.5, abs=0.01)


def blip(simulation):
    simulation.start_calls(20)
    simulation.run(3 * SECOND)
    simulation.loss = 1
    simulation.run(700 * MS)
    simulation.loss = 0


def rising_load(simulation):
    for number in range(7):
        simulation.start_calls(2 ** max(number - 1, 0))
        simulation.run(700 * MS)


def video(simulation):
    simulation.start_calls(2, kind="video")
    simulation.run(10 * SECOND)


def one_talker(simulation):
    simulation.start_call(kind="talk")
    simulation.run(60 * SECOND)


def terminating_round(simulation):
    simulation.link.capacity = 12_000_000
    simulation.recover(settle_ns=3 * SECOND)


@pytest.mark.parametrize("options", [{}, {"suppress_reports": True}, {"interval": "1s"}], ids=str)
@pytest.mark.parametrize("story", [rising_load, video, one_talker])
def test_no_false_alarm_on_a_long_path(story, options):
    simulation = Simulation(**FAR, **options)
    simulation.aggregates[0].point.round_trip_ns = 0  # The rule must not depend on knowing it.
    story(simulation)
    simulation.run(4 * SECOND)
    assert not simulation.lossy_ns


@pytest.mark.parametrize("story", [blip, terminating_round])
def test_loss_for_a_moment_raises_no_alarm(story):
    simulation = Simulation(**FAR)
    story(simulation)
    simulation.run(3 * SECOND)
    assert not simulation.lossy_ns
    assert story is terminating_round or simulation.ended() == 0


def site_with_two_edges(are_twins, own_calls=0, **domain):
    """A third peer shares nothing with the site. The second edge's own calls are on a free path."""
    detours = Detours()
    if are_twins:
        detours.twins.update({"0": {"1"}, "1": {"0"}})
    simulation = Simulation(ingresses=3, detours=detours, supportable=2_880_000, **domain)
    simulation.start_calls(own_calls, simulation.aggregates[1], path=())
    return simulation, *simulation.aggregates


@pytest.mark.parametrize("are_twins", [False, True])
@pytest.mark.parametrize("detoured", [20, 40])
def test_what_the_other_edge_received_is_neither_lost_nor_excess(are_twins, detoured):
    simulation, east, second, _ = site_with_two_edges(are_twins)
    calls = simulation.start_calls(40 - detoured, east, path=())
    calls += simulation.start_calls(detoured, east, path=(), egress=second)
    simulation.fail_over(calls, settle_ns=SECOND, watch_ns=5 * SECOND)
    assert 4 <= simulation.ended() <= 5
    assert not simulation.lossy_ns
    assert (east.point.delivery.has_detour, second.point.delivery.has_detour) == (False, True)


@pytest.mark.parametrize("are_twins", [False, True])
def test_a_failover_to_the_other_edge_that_overloads_its_link(are_twins):
    simulation, east, second, _ = site_with_two_edges(are_twins, own_calls=20)
    calls = simulation.start_calls(72, east, path=())
    simulation.run(3 * SECOND)
    for call in calls:
        call.egress = second
    simulation.fail_over(calls, settle_ns=0, watch_ns=5 * SECOND)
    assert (simulation.ended(calls), simulation.lossy_ns) == (simulation.ended(), [])
    assert 0 <= simulation.link.shortfall <= 0.06


def test_video_that_takes_the_other_edge_is_not_lost():
    simulation, east, second, _ = site_with_two_edges(are_twins=False)
    for egress in (east, second, second):
        simulation.start_call(east, "video", path=(), egress=egress)
    simulation.run(10 * SECOND)
    assert not simulation.lossy_ns


def test_jitter_at_a_large_peer_does_not_hide_loss_at_a_small_one():
    simulation, east, _, _ = site_with_two_edges(are_twins=False, own_calls=200, lateness_ms=30)
    simulation.start_call(east, path=(simulation.link,))
    simulation.link.capacity = CALL_RATE // 2
    simulation.run(3 * SECOND)
    assert east.point.delivery.is_lossy
