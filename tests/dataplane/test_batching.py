"""The batched path's promise: within 0.5% of offered bytes of the exact result, and fair."""

from dataclasses import replace

import pytest

from pcn._dataplane import layout
from tests.conformance.markers import ETM, NM, THM, frame
from tests.dataplane.streams import GIGABIT, Outcome, Stream

pytestmark = pytest.mark.dataplane

MOST_ERROR, MOST_BIAS = 0.005, 0.05
CS5 = 40 << 2
NINETY_TO_TEN = (0,) * 9 + (1,)
EIGHT_CPUS, MANY_CPUS = tuple(range(8)), tuple(range(64))

OVERLOADS = {
    "one CPU": Stream(load=2),
    "two CPUs at 90:10": Stream(load=2, cpus=NINETY_TO_TEN),
    # Long, since until batching starts the exact meter locks onto such flows and marks only half of them.
    "strictly periodic": Stream(load=2, packets=240_000, periodic=True, sizes=(64, 400), cpus=(0, 0, 1)),
    "large packets at 10 Gbit/s": Stream(10 * GIGABIT, load=2, sizes=(200, 1500), cpus=(0, 1)),
}
OTHER_STREAMS = {
    "just over the excess rate": Stream(load=1.1, packets=150_000),
    "bursts": Stream(load=3, burst_packets=15_000, pause_ns=12_000_000, cpus=(0, 1)),
    "short bursts": Stream(load=4, burst_packets=3_000, pause_ns=2_000_000),
    "a CPU falls idle": Stream(load=2.4, cpus=(0, 1), idle_from=40_000),
    "marked upstream": Stream(load=2.5, ds_bytes=(NM, NM, THM, ETM)),
    "competing traffic": Stream(load=2, ds_bytes=(NM, NM, NM, CS5), link={"competing": {"dscp": "CS5"}}),
    "the dropper is reached": Stream(load=2, link={"dropper": {"rate": "1.7Gbit", "depth": "20ms"}}),
    "the classic meter": Stream(load=2, link={"excess": {"rate": GIGABIT, "algorithm": "classic"}}),
    "tenfold bursts at the excess meter alone": Stream(
        load=10, burst_packets=25_000, pause_ns=11_000_000, link={"threshold": None}
    ),
    # The nearer the load is to the threshold rate, the further a wrong level shifts the marks.
    "a step to just over the threshold rate": Stream(
        GIGABIT // 2, swings=((0.4, 2_000), (0.79, 70_000)), cpus=EIGHT_CPUS
    ),
    "a step to just under the threshold rate": Stream(
        GIGABIT // 2, swings=((3, 17_000), (0.73, 40_000)), cpus=EIGHT_CPUS
    ),
}


def batched(kernel_marker, stream):
    outcome = Outcome(kernel_marker(stream.table), stream)
    assert outcome.differing_packets, "the result is exact, so nothing was batched"
    return outcome


@pytest.mark.parametrize("name", OVERLOADS)
def test_an_overload_is_marked_accurately_and_fairly(kernel_marker, name):
    outcome = batched(kernel_marker, OVERLOADS[name])
    assert outcome.error <= MOST_ERROR
    assert max(map(outcome.bias, ("size", "cpu", "flow"))) <= MOST_BIAS


@pytest.mark.parametrize("name", OTHER_STREAMS)
def test_the_marked_bytes_are_near_the_exact_ones(kernel_marker, name):
    assert batched(kernel_marker, OTHER_STREAMS[name]).error <= MOST_ERROR


def test_one_load_gets_the_same_marks_from_one_cpu_and_from_eight(kernel_marker):
    alone = Stream(20 * GIGABIT, load=3, sizes=(1500,), packets=150_000)
    one, many = (batched(kernel_marker, each) for each in (alone, replace(alone, cpus=EIGHT_CPUS)))
    assert max(one.error, many.error) <= MOST_ERROR
    assert abs(one.bytes["excess_marked"] - many.bytes["excess_marked"]) <= MOST_ERROR * one.bytes.total()


def test_traffic_under_both_rates_is_never_marked(kernel_marker):
    stream = Stream(load=0.73, cpus=(0, 1, 2, 3))
    outcome = Outcome(kernel_marker(stream.table), stream)
    assert outcome.bytes["unchanged"] == outcome.bytes.total()


@pytest.mark.parametrize(("load", "packets"), [(0.6, 40_000), (2, 600_000)], ids=["unmarked", "marking"])
def test_64_cpus_at_80000_packets_a_second_each_seldom_take_the_lock(kernel_marker, load, packets):
    stream = Stream(int(64 * 80_000 * 200 * 8 / load), load, packets, sizes=(200,), cpus=MANY_CPUS)
    outcome = Outcome(kernel_marker(stream.table), stream)
    assert 0 < outcome.locked_share <= 1 / 8
    assert outcome.error <= MOST_ERROR
    if load > 1:
        assert max(map(outcome.bias, ("cpu", "flow"))) <= MOST_BIAS
    else:
        assert outcome.bytes["unchanged"] == outcome.bytes.total()


@pytest.mark.parametrize("cpus", [(0,), MANY_CPUS], ids=len)
@pytest.mark.parametrize(("meter", "room_ms"), [("threshold", 15), ("excess", 10)])
def test_bursts_that_stay_an_eighth_short_of_a_mark_get_none(kernel_marker, meter, room_ms, cpus):
    burst_packets = int(GIGABIT / 8 * room_ms / 1000 * 7 / 8 / 200 * 4 / 3)
    link = {"threshold": None, "excess": None} | {meter: {"rate": GIGABIT}}
    stream = Stream(load=4, sizes=(200,), cpus=cpus, periodic=True, link=link)
    stream = replace(stream, burst_packets=burst_packets, pause_ns=room_ms * 10**6)
    outcome = Outcome(kernel_marker(stream.table), stream)
    assert outcome.locked_share < 1
    assert outcome.bytes["unchanged"] == outcome.bytes.total()


def test_a_link_that_has_calmed_down_is_metered_packet_by_packet_again(kernel_marker):
    stream = Stream(swings=((2, 30_000), (0.02, 10_000)), packets=40_000)
    marker = kernel_marker(stream.table)
    assert Outcome(marker, stream).differing_packets
    before, now_ns = marker.injected.locks, marker.injected.now_ns
    for number in range(1000):
        marker.process(frame(NM, 200), now_ns + number * 10_000)
    assert marker.injected.locks - before == 1000
    assert not any(lane.share_bytes for lane in marker.maps["lanes"].get_structs(0, layout.Lane))
