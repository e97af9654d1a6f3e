"""The edge's state when the kernel, the disk or a peer fails, or is slow."""

import random
import threading
import time
from concurrent.futures import wait
from contextlib import ExitStack, closing, suppress

import pytest

from pcn import KernelError, PcnError, StateError
from pcn._dataplane import libbpf_loader
from pcn._dataplane.attach import Attachments
from pcn._dataplane.bpf import Map
from pcn._node.edge import decision_point
from pcn._node.store import Store
from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import AF41
from tests.node.edge.faulty_edge import PEERS, FaultyEdge

pytestmark = pytest.mark.kernel

SPARE_HOST = "203.0.113.7"


@pytest.fixture
def edge(monkeypatch):
    with Lab() as lab, ExitStack() as cleanup:
        yield FaultyEdge(lab, cleanup, monkeypatch)


def failing_once(part):
    turns = iter([True])
    return lambda asked: asked == part and next(turns, False)


def test_flows_that_ask_at_once_of_a_distant_egress_all_get_their_dscp(edge):
    edge.before_agreeing = lambda: time.sleep(0.05)
    answers = [edge.submit(dscp="AF41") for _ in range(32)]
    assert [answer.result().dscp for answer in answers] == [AF41] * 32
    assert len(edge.restored["east"]) == 32


def test_a_round_too_large_for_one_turn_of_the_loop_is_ended_whole_and_announced_once(edge, monkeypatch):
    monkeypatch.setattr(decision_point, "_ENDED_AT_ONCE", 2)
    ids = [edge.submit().result().id for _ in range(5)]
    edge.report(ending=ids)
    wait_until(lambda: edge.events("TERM") and len(edge.events("flow_terminated")) == 5, "the events")

    assert [event["flows"] for event in edge.events("TERM")] == [5]
    assert [state for _, state, _ in edge.settle().values()] == ["terminated"] * 5


def test_a_round_that_the_kernel_refuses_is_announced_and_retried_under_an_alarm(edge):
    ids = [edge.submit().result().id for _ in range(4)]
    edge.fails = lambda part: part == "kernel"
    edge.report(ending=ids)
    wait_until(lambda: "edge_fault" in edge.alarms(), "the alarm")
    edge.fails = lambda part: False

    assert {state for _, state, _ in edge.settle().values()} == {"terminated"}
    assert sorted(event["flow"]["id"] for event in edge.events("flow_terminated")) == ids
    wait_until(lambda: not edge.alarms(), "the alarm to clear")


def test_a_flow_follows_a_prefix_that_moves_while_it_is_being_admitted(edge):
    asked, moved = threading.Event(), threading.Event()
    edge.before_agreeing = lambda: (asked.set(), moved.wait())
    answer = edge.submit(dst=SPARE_HOST, dscp="AF41")
    asked.wait()
    edge.node.put_config(edge.routing("north"))
    time.sleep(0.3)  # Only lets a wrong edge finish moving the other flows.
    moved.set()

    flow = answer.result()
    wait_until(lambda: edge.node.flow(flow.id).peer == "north", "the move")
    assert edge.settle() == {flow.src_port: ("north", "admitted", flow.rate)}


@pytest.mark.parametrize(("owner", "step"), [(Attachments, "keep_only"), (Store, "save_settings")])
def test_a_removal_of_the_edge_that_fails_half_way_changes_nothing(edge, monkeypatch, owner, step):
    call = edge.call()
    flow = edge.submit(src_port=call.src_port, dst_port=call.dst_port).result()
    before, real, fails = edge.node.config(), getattr(owner, step), failing_once(step)

    def half_done(target, *arguments, **options):
        if owner is Store or arguments[0] == "edge":
            if owner is Attachments:
                real(target, *arguments)
            if fails(step):
                raise StateError("full") if owner is Store else KernelError("busy")
        return real(target, *arguments, **options)

    monkeypatch.setattr(owner, step, half_done)
    with pytest.raises(PcnError):
        edge.node.put_config({})

    assert edge.node.config() == before
    assert edge.settle() == {flow.src_port: ("east", "admitted", flow.rate)}
    call.cross()
    assert edge.node.aggregate("east").counters.admitted.packets == 1


def test_a_move_to_another_peer_is_retried_after_a_failed_write(edge):
    wait([edge.submit(dst=SPARE_HOST) for _ in range(5)])
    edge.fails = failing_once("kernel")
    edge.node.put_config(edge.routing("north"))
    wait_until(lambda: [peer for peer, _, _ in edge.in_kernel().values()] == ["north"] * 5, "the move")
    assert len(edge.settle()) == 5


def test_reports_and_admissions_go_on_while_new_programs_load(edge, monkeypatch):
    real, admitted = libbpf_loader.load, []

    def slowly(*arguments, **options):
        heard = edge.reports_heard
        wait_until(lambda: edge.reports_heard >= heard + 3 * len(PEERS), "reports during the load")
        admitted.append(edge.submit().result())
        return real(*arguments, **options)

    monkeypatch.setattr(libbpf_loader, "load", slowly)
    edge.node.put_config(edge.routing("east", over_rate="downgrade"))
    assert admitted
    assert list(edge.node.flows()) == admitted


def test_maps_of_an_older_format_hand_over_their_flows_and_counts_with_no_gap(edge, monkeypatch):
    call, real = edge.call(), Attachments.attach
    edge.submit(src_port=call.src_port, dst_port=call.dst_port).result()
    crossed = [call.cross()]
    edge.stop()
    with closing(Map.from_pin(next(edge.places["pin_dir"].glob("*/edge/format")))) as stamp:
        stamp.set(0, bytes([stamp.get(0)[0] - 1]))

    def under_traffic(*arguments):
        real(*arguments)
        crossed.append(call.cross())

    monkeypatch.setattr(Attachments, "attach", under_traffic)
    edge.restart()
    assert edge.node.aggregate("east").counters.admitted.packets == len(crossed) > 1


def test_setting_the_date_and_restarting_ends_no_flow(edge, monkeypatch):
    flow, now = edge.submit(ttl="1h").result(), time.time
    monkeypatch.setattr(time, "time", lambda: now() + 8 * 3600)
    edge.restart()
    edge.submit(ttl="1ms")
    wait_until(lambda: edge.events("flow_expired"), "a look at the deadlines")
    assert list(edge.node.flows()) == [flow]


class Walk:
    """Random steps. Requests are left running, so that they overlap whatever comes next."""

    def __init__(self, edge, chance):
        self.edge, self.chance = edge, chance
        self.admissions, self.releases, self.changes = [], [], []

    def some_flows(self):
        known = [each.result().id for each in self.admissions if each.done() and not each.exception()]
        return self.chance.sample(known[-40:], min(len(known), 3))

    def admit(self):
        for _ in range(self.chance.randint(1, 6)):
            options = {"dst": SPARE_HOST, "dscp": "AF41", "ttl": "50ms", "priority": 1}
            chosen = {key: value for key, value in options.items() if self.chance.random() < 0.4}
            port = self.chance.randrange(1, 100) * 2 + ("dst" in chosen)
            self.admissions.append(self.edge.submit(src_port=port, **chosen))

    def release(self):
        self.releases += [(flow_id, self.edge.node.submit_release(flow_id)) for flow_id in self.some_flows()]

    def change(self):
        for flow_id in self.some_flows():
            moved = {"dst": SPARE_HOST, "src_port": self.chance.randrange(1, 100) * 2 + 1}
            changes = self.chance.choice([moved, {"rate": self.chance.randrange(1, 10**4) * 1000}])
            self.changes.append(self.edge.node.submit_change(flow_id, changes))

    def report(self):
        self.edge.report(ending=self.some_flows()[:2])

    def reroute(self):
        with suppress(PcnError):
            self.edge.node.put_config(self.edge.routing(self.chance.choice([*PEERS, None])))

    def restart(self):
        self.edge.stop()
        fails, self.edge.fails = self.edge.fails, lambda part: part != "disk" and fails(part)
        with suppress(KernelError):
            self.edge.restart()
        if not self.edge.node:
            self.edge.fails = lambda part: False
            self.edge.restart()
        self.edge.fails = fails

    def break_or_mend(self):
        odds = {part: self.chance.choice([0, 0, 0.3, 1]) for part in ("kernel", "disk", "peer")}
        dice = random.Random(self.chance.random())
        self.edge.fails = lambda part: dice.random() < odds[part]

    def take(self, steps):
        weights = {
            "admit": 12,
            "release": 5,
            "change": 5,
            "report": 6,
            "break_or_mend": 4,
            "reroute": 1,
            "restart": 1,
        }
        for step in self.chance.choices(list(weights), list(weights.values()), k=steps):
            getattr(self, step)()
            time.sleep(self.chance.choice([0, 0, 0.002, 0.02]))


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_once_errors_stop_the_api_the_disk_the_kernel_and_the_peers_agree(edge, seed):
    walk = Walk(edge, random.Random(seed))
    walk.take(150)
    edge.fails = lambda part: False
    edge.node.put_config(edge.routing("north"))
    answers = [*walk.admissions, *walk.changes, *(answer for _, answer in walk.releases)]
    assert all(isinstance(answer.exception(), PcnError | None) for answer in answers)

    def is_at_rest():
        edge.report()
        flows = list(edge.node.flows())
        admitted = [flow for flow in flows if flow.state == "admitted"]
        wanted = {peer: {f.src_port for f in admitted if f.dscp and f.peer == peer} for peer in PEERS}
        is_placed = all((flow.dst == SPARE_HOST) == (flow.peer == "north") for flow in admitted)
        is_told = wanted == {peer: set(entries) for peer, entries in edge.restored.items()}
        return (
            is_placed
            and is_told
            and not any(flow.ttl for flow in flows)
            and "edge_fault" not in edge.alarms()
        )

    wait_until(is_at_rest, "the peers to be told")
    edge.settle()
    flows = {flow.id: flow for flow in edge.node.flows()}
    granted = {each.result().id for each in walk.admissions if not each.exception() and not each.result().ttl}
    released = {flow_id for flow_id, answer in walk.releases if not answer.exception()}
    ended = {flow.id for flow in flows.values() if flow.state == "terminated"}
    assert flows.keys() - ended <= granted - released <= flows.keys()
    assert ended <= {event["flow"]["id"] for event in edge.events("flow_terminated")}
    assert sum(aggregate.flows for aggregate in edge.node.aggregates()) == len(flows) - len(ended)
    assert granted
    assert released
