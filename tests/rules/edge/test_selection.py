import pytest
from hypothesis import given
from hypothesis import strategies as st

from pcn._rules.edge.flow_rates import Usage
from pcn._rules.edge.selection import AdmittedFlows
from tests.rules.edge.simulation import SECOND


def table(**flows):
    admitted = AdmittedFlows()
    for flow_id, shape in flows.items():
        admitted.add(flow_id, *shape)
    return admitted


def choose(flows, wanted, now_ns=0, **options):
    return flows.choose(now_ns, wanted, flows.measure(), **options)


def test_the_order_is_priority_then_marks_then_youth():
    flows = table(a=(5, 10), b=(0, 10), c=(0, 10), d=(0, 10), e=(0, 10), f=(-1, 10))
    flows.note_marked(0, ["c", "a", "b", "stranger"])
    assert choose(flows, 1000).flow_ids == list("fcbeda")


def test_youth_goes_by_id_and_a_change_of_rate_keeps_a_flows_place():
    flows = table(b=(0, 10), c=(0, 10), a=(0, 10))
    flows.add("b", 0, 20)
    assert (choose(flows, 1000).flow_ids, flows.declared_rate) == (list("cba"), 40)


def test_emergency_flows_are_offered_only_on_request_and_last():
    flows = table(a=(9, 10), b=(-9, 10, True))
    assert choose(flows, 1000).flow_ids == ["a"]
    assert choose(flows, 1000, emergency=True).flow_ids == ["a", "b"]


def test_an_old_mark_is_forgotten():
    flows = table(a=(0, 10), b=(0, 10))
    flows.note_marked(0, ["a"])
    assert choose(flows, 10, 4 * SECOND).flow_ids == ["b"]


def test_a_video_is_spared_when_calls_will_do():
    assert choose(table(a=(0, 80), b=(0, 80), video=(0, 4000)), 100) == (["b"], "a", 80, 20)


@pytest.mark.parametrize(
    ("held_bytes", "held_idle_ns"),
    [(lambda _: 0, 0), (lambda _: 90_000, SECOND), (lambda seconds: 100 * seconds, 0)],
    ids=["never sent", "just put on hold", "keep-alives"],
)
def test_a_silent_flow_stays_and_the_others_count_for_what_they_send(held_bytes, held_idle_ns):
    def usage(flow_id):
        is_held = flow_id.startswith("held")
        return Usage(
            held_bytes(seconds) if is_held else 10_000 * seconds, seconds * SECOND, held_idle_ns * is_held
        )

    flows, seconds = AdmittedFlows(usage), 10
    for number in range(6):
        flows.add(f"held{number}", -(number % 2), 200_000)
        flows.add(f"call{number}", 0, 200_000)
    flows.start_measuring()
    seconds += 1
    assert choose(flows, 160_000).flow_ids == ["call5", "call4"]


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 100)), max_size=30), st.integers(1, 2000))
def test_just_enough_is_chosen_and_never_above_a_survivor(shapes, wanted):
    flows = {str(number): shape for number, shape in enumerate(shapes)}
    choice = choose(table(**flows), wanted)
    assert choice.rest_rate == wanted - sum(flows[flow_id][1] for flow_id in set(choice.flow_ids)) >= 0
    chosen = {*choice.flow_ids, *([choice.next_id] if choice.next_id and choice.rest_rate else [])}
    survivors = flows.keys() - chosen
    assert sum(flows[flow_id][1] for flow_id in chosen) >= wanted or not survivors
    assert all(flows[gone][0] <= flows[kept][0] for gone in chosen for kept in survivors)
