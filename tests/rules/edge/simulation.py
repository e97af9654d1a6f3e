"""A domain, packet by packet: calls, the links' meters, egresses and decision points."""

import heapq
import random
from collections import Counter
from dataclasses import dataclass, field
from itertools import count

from pcn._rules.domain import DomainSettings
from pcn._rules.edge.decision import DecisionPoint
from pcn._rules.edge.detours import Detours
from pcn._rules.edge.flow_rates import Usage
from pcn._rules.edge.measurement import Measurement, ReportGate, rate_of
from pcn._rules.edge.messages import MAX_MARKED_FLOWS
from pcn._rules.edge.selection import AdmittedFlows
from pcn._rules.edge.settings import EdgeSettings
from pcn._rules.link import ExcessSettings, ThresholdSettings
from pcn._rules.meters import ExcessMeter, ThresholdMeter
from pcn.lab._scenario import sources

MS = 1_000_000
SECOND = 1000 * MS
CALL_RATE, VIDEO_RATE = 80_000, 2_000_000
PROBE_BYTES = 60
NM, THM, ETM = range(3)
DOMAINS = {
    "cl": DomainSettings(),
    "sm": DomainSettings(marking="excess"),
    "psdm": DomainSettings(encoding="psdm"),
}
# A call's kind: its source in the lab, its rate while it sends, its packets' size, and what it declares.
KINDS = {
    "voice": ("steady", CALL_RATE, 200, CALL_RATE),
    "talk": ("on-off", CALL_RATE, 200, CALL_RATE),
    "video": ("video", VIDEO_RATE, 1228, 2_200_000),
}


def policy_for(behaviour="cl", **options):
    edge = EdgeSettings(name="west", inside=["eth1"], prefixes=["198.18.1.0/24"], **options)
    return edge.policy(DOMAINS[behaviour])


class Link:
    """With a `capacity`, it drops at random ahead of its meters."""

    def __init__(self, simulation, supportable, capacity=None, depths=(None, None)):
        self.simulation, self.behaviour = simulation, simulation.policy.behaviour
        self.supportable, self.admissible = supportable, round(supportable / simulation.policy.u)
        self.capacity, self.load, self.metered_ns = capacity, 0, 0
        self.threshold = ThresholdMeter(ThresholdSettings(rate=self.admissible, depth=depths[0]))
        excess_rate = self.admissible if self.behaviour == "sm" else supportable
        self.excess = ExcessMeter(ExcessSettings(rate=excess_rate, depth=depths[1]))

    def refill(self):
        if elapsed_ns := self.simulation.now_ns - self.metered_ns:
            self.threshold.refill(elapsed_ns)
            self.excess.refill(elapsed_ns)
            self.metered_ns += elapsed_ns

    def carry(self, size, mark):
        """The packet's mark after this link, or None if it is lost."""
        if self.capacity and self.simulation.random.random() * self.load > self.capacity:
            return None
        self.refill()
        over_threshold = self.behaviour != "sm" and self.threshold.marks(size) and self.behaviour == "cl"
        return ETM if mark == ETM or self.excess.marks(size) else THM if over_threshold else mark

    def passes_probe(self):
        self.refill()
        return not self.threshold.marks(PROBE_BYTES)

    @property
    def shortfall(self):
        return 1 - self.load / self.supportable


@dataclass(eq=False)
class Aggregate:
    """Its egress counts a packet as it is sent, and the whole round trip falls on the report."""

    point: DecisionPoint
    round_trip_ns: int
    sent_bytes: int = 0
    received: list = field(default_factory=lambda: [0, 0, 0])
    total_bytes: int = 0
    marked: dict = field(default_factory=dict)
    interval_start_ns: int = 0
    gate: ReportGate = field(default_factory=ReportGate)


@dataclass(eq=False)
class Call:
    id: str
    aggregate: Aggregate
    egress: Aggregate
    path: tuple
    mean_rate: float
    admitted_ns: int
    state: str = "pending"
    sent_bytes: int = 0
    last_ns: int = 0


class Simulation:
    """`lateness_ms` delays timers and reports at random, and `stall_ms` holds up the senders now and then."""

    def __init__(
        self, behaviour="cl", *, supportable=10_000_000, ingresses=1, seed=1, capacity=None, aligned=True,
        lateness_ms=2, stall_ms=0, depths=(None, None), traffic="voice", round_trips_ms=(0,),
        detours=None, **options,
    ):  # fmt: skip
        self.random = random.Random(seed)
        self.policy = policy_for(behaviour, **options)
        self.lateness_ns, self.stall_ns = lateness_ms * MS, stall_ms * MS
        self.now_ns = self.stalled_until_ns = 0
        self.link = Link(self, supportable, capacity, ("300ms", "200ms") if traffic == "video" else depths)
        self.loss = 0
        self.calls, self.aggregates, self.refusals = {}, [], Counter()
        self.agenda, self.serial = [], count()
        self.lossy_ns = []
        """When a report left some aggregate with the alarm `path_loss`."""
        for number in range(ingresses):
            flows = AdmittedFlows(self.usage)
            point = DecisionPoint(0, self.policy, flows, str(number), detours or Detours(), self.random)
            aggregate = Aggregate(point, round_trips_ms[number % len(round_trips_ms)] * MS)
            point.round_trip_ns = aggregate.round_trip_ns
            self.aggregates.append(aggregate)
            due_ns = self.policy.interval_ns if aligned else self.random.randrange(50 * MS, 150 * MS)
            self.at(due_ns, self.end_interval, aggregate, due_ns)
            self.at(0, self.read_sent, aggregate, 0)
        if stall_ms:
            self.at(0, self.stall)

    def at(self, time_ns, action, *arguments):
        heapq.heappush(self.agenda, (time_ns, next(self.serial), action, arguments))

    def run(self, duration_ns):
        end_ns = self.now_ns + duration_ns
        while self.agenda and self.agenda[0][0] <= end_ns:
            self.now_ns, _, action, arguments = heapq.heappop(self.agenda)
            action(*arguments)
        self.now_ns = end_ns

    def late(self):
        return self.random.randrange(self.lateness_ns)

    def usage(self, flow_id):
        call = self.calls[flow_id]
        return Usage(call.sent_bytes, self.now_ns - call.admitted_ns, self.now_ns - call.last_ns)

    # Calls

    def start_call(
        self, aggregate=None, kind="voice", *, declared=None, priority=0, emergency=False, path=None,
        egress=None, after_ns=0, silent=False,
    ):  # fmt: skip
        aggregate = aggregate or self.aggregates[len(self.calls) % len(self.aggregates)]
        source, rate, size, usual_declared = KINDS[kind]
        path = (self.link,) if path is None else path
        flow_id, mean_rate = f"{next(self.serial):012}", sources.mean_rate(source, rate)
        call = self.calls[flow_id] = Call(
            flow_id, aggregate, egress or aggregate, path, mean_rate, self.now_ns
        )
        aggregate.point.flows.add(flow_id, priority, declared or usual_declared, emergency)
        if not silent:
            self.at(self.now_ns + after_ns, self.begin, call, sources.bursts(source, rate, size, self.random))
        return call

    def start_calls(self, number, *arguments, **options):
        return [self.start_call(*arguments, **options) for _ in range(number)]

    def begin(self, call, bursts):
        if call.state == "pending":
            self.set_state(call, "sending")
            self.plan(call, bursts, self.now_ns)

    def set_state(self, call, state):
        for link in call.path:
            link.load += call.mean_rate * ((state == "sending") - (call.state == "sending"))
        call.state = state

    def hang_up(self, call):
        if call.state != "terminated":
            call.aggregate.point.flows.discard(call.id)
            self.set_state(call, "completed")

    def reroute(self, calls, *path):
        for call in calls:
            state = call.state
            self.set_state(call, "moving")
            call.path = path
            self.set_state(call, state)

    def ended(self, calls=None):
        return sum(call.state == "terminated" for call in (self.calls.values() if calls is None else calls))

    def request(self, aggregate=None, **call):
        """The call, if it is admitted."""
        aggregate = aggregate or self.random.choice(self.aggregates)
        point = aggregate.point
        refusal = point.refusal(self.now_ns, CALL_RATE)
        if not refusal and self.policy.probes and not point.on_probe(self.now_ns, self.link.passes_probe()):
            refusal = "probe_marked"
        if refusal:
            self.refusals[refusal] += 1
            return None
        admitted = self.start_call(aggregate, **call)
        point.on_admitted(self.now_ns, admitted.id)
        return admitted

    def request_calls(self, per_second, holding_seconds):
        if call := self.request():
            self.at(
                self.now_ns + round(self.random.expovariate(1 / holding_seconds) * SECOND), self.hang_up, call
            )
        gap_ns = round(self.random.expovariate(per_second) * SECOND)
        self.at(self.now_ns + gap_ns, self.request_calls, per_second, holding_seconds)

    # Packets

    def stall(self):
        self.stalled_until_ns = self.now_ns + self.random.randrange(self.stall_ns)
        self.at(self.stalled_until_ns + self.random.randrange(400 * MS), self.stall)

    def plan(self, call, bursts, due_ns):
        wait_seconds, sizes = next(bursts)
        due_ns += int(wait_seconds * SECOND)
        self.at(
            max(due_ns + int(self.random.random() * 5 * MS), self.now_ns),
            self.send,
            call,
            bursts,
            due_ns,
            sizes,
        )

    def send(self, call, bursts, due_ns, sizes):
        if call.state != "sending":
            return
        if self.now_ns < self.stalled_until_ns:
            self.at(self.stalled_until_ns, self.send, call, bursts, due_ns, sizes)
            return
        self.plan(call, bursts, due_ns)
        call.last_ns = self.now_ns
        for size in sizes:
            call.sent_bytes += size
            call.aggregate.sent_bytes += size
            mark = None if self.loss and self.random.random() < self.loss else NM
            for link in call.path:
                mark = None if mark is None else link.carry(size, mark)
            if mark is not None:
                call.egress.received[mark] += size
            if mark == ETM:
                call.egress.marked[call] = None

    # Edges

    def read_sent(self, aggregate, due_ns):
        aggregate.point.sent.record(self.now_ns, aggregate.sent_bytes)
        aggregate.point.on_time(self.now_ns)
        due_ns += self.policy.interval_ns
        self.at(due_ns + self.late(), self.read_sent, aggregate, due_ns)

    def end_interval(self, aggregate, due_ns):
        duration_ns = self.now_ns - aggregate.interval_start_ns
        aggregate.total_bytes += sum(aggregate.received)
        rates = [rate_of(size, duration_ns) for size in aggregate.received]
        report = Measurement(duration_ns, *rates, total_bytes=aggregate.total_bytes)
        if aggregate.gate.should_report(self.now_ns, report.cle, self.policy.suppression):
            marked = self.random.sample(list(aggregate.marked), min(len(aggregate.marked), MAX_MARKED_FLOWS))
            ended_ns = self.now_ns + aggregate.round_trip_ns
            self.at(ended_ns + self.late(), self.deliver, aggregate, report, ended_ns, marked)
        aggregate.received, aggregate.marked, aggregate.interval_start_ns = [0, 0, 0], {}, self.now_ns
        due_ns += self.policy.interval_ns
        self.at(due_ns + self.late(), self.end_interval, aggregate, due_ns)

    def deliver(self, aggregate, report, ended_ns, marked):
        point = aggregate.point
        point.sent.record(self.now_ns, aggregate.sent_bytes)
        for call in marked:
            call.aggregate.point.flows.note_marked(self.now_ns, [call.id])
        if decided := point.on_report(self.now_ns, report, ended_ns).round:
            for flow_id in decided.flow_ids:
                self.set_state(self.calls[flow_id], "terminated")
        if point.delivery.is_lossy:
            self.lossy_ns.append(self.now_ns)

    # Experiments

    def fill(self, load, kind="voice", **call):
        """Calls that would bring the link to `load` times its supportable rate, as yet on another path."""
        source, rate, *_ = KINDS[kind]
        number = round(load * self.link.supportable / sources.mean_rate(source, rate))
        return self.start_calls(number, kind=kind, path=(), **call)

    def fail_over(self, calls, *path, settle_ns=300 * MS, watch_ns=2 * SECOND):
        """Move calls to `path` at a random moment. Gives the seconds until its overload is over."""
        path = path or (self.link,)
        self.run(settle_ns + self.random.randrange(100 * MS))
        self.reroute(calls, *path)
        failed_ns, seconds = self.now_ns, float("inf")
        while self.now_ns - failed_ns < watch_ns:
            self.run(10 * MS)
            if all(link.shortfall >= 0 for link in path):
                seconds = min(seconds, (self.now_ns - failed_ns) / SECOND)
        return seconds

    def recover(self, load=2, kind="voice", settle_ns=300 * MS, watch_ns=2 * SECOND, **call):
        """The seconds to recover from a sudden overload, and the over-termination."""
        seconds = self.fail_over(self.fill(load, kind, **call), settle_ns=settle_ns, watch_ns=watch_ns)
        return seconds, self.link.shortfall

    def over_admission(self, holding_seconds, watch_seconds):
        """The mean load above the admissible rate, as a share of it, at five times the demand."""
        fitting = self.link.admissible // CALL_RATE
        for call in self.start_calls(fitting - 5):
            self.at(round(self.random.expovariate(1 / holding_seconds) * SECOND), self.hang_up, call)
        self.request_calls(5 * fitting / holding_seconds, holding_seconds)
        self.run(3 * SECOND)
        loads = []
        for _ in range(watch_seconds * 10):
            self.run(100 * MS)
            loads.append(self.link.load)
        return sum(loads) / len(loads) / self.link.admissible - 1
