"""One pcnd with 100 peers and 100,000 flows: admissions a second, termination rounds, memory and a crash."""

import asyncio
import json
import statistics
import time
from contextlib import ExitStack

from bench.harness.hub import CALLERS, FLOW_BPS, MEDIA_PORT, Hub
from bench.harness.options import BenchError, Options
from bench.harness.played_peers import INTERVAL_NS, Caller
from bench.harness.results import Spread, Table, Target
from pcn._rules.edge.decision import DecisionPoint
from pcn._rules.edge.measurement import Measurement
from pcn._rules.edge.policy import Policy
from pcn._rules.edge.selection import AdmittedFlows
from pcn.lab import Lab

STAGES = 4
METHOD = (
    f"A real pcnd; a second process plays its peers and {CALLERS} callers, over veth. Each peer sends and "
    "takes ten reports a second throughout, all at the same moment. An admission is a POST, answered once "
    "the flow is in the kernel and on disk. For a round, all flows to one peer send twice what its path "
    "supports. The flow after the last must be refused as `full`, and every flow must survive SIGKILL."
)

_PACKET_BYTES, _HEADER_BYTES = 200, 28
_BURSTS_PER_INTERVAL = 20


def decide_alone_ms(policy: Policy, flows: int) -> float:
    """The worst case for the rules: one aggregate has every flow, and half of them must go."""
    admitted = AdmittedFlows()
    for number in range(flows):
        admitted.add(f"{number:016x}", number % 4, FLOW_BPS)
    point, sent_bps = DecisionPoint(0, policy, admitted), flows * FLOW_BPS
    for tick in range(10):
        point.sent.record(now_ns := tick * INTERVAL_NS, tick * sent_bps // 80)
        report = Measurement(INTERVAL_NS, 0, sent_bps / 2, sent_bps / 2 * bool(tick))
        started = time.perf_counter()
        if point.on_report(now_ns, report, now_ns).round:
            break
    took_ms = 1000 * (time.perf_counter() - started)
    if len(admitted) > 0.55 * flows:
        raise BenchError(f"the round left {len(admitted):,} of {flows:,} flows")
    return took_ms


async def fill(hub: Hub, table: Table) -> None:
    memory, started, cpu_before = [hub.resident_mb()], time.perf_counter(), hub.cpu_seconds()
    for stage in range(STAGES):
        await hub.admit(range(stage * hub.flows // STAGES, (stage + 1) * hub.flows // STAGES))
        memory.append(hub.resident_mb())
    seconds, cpu_seconds = time.perf_counter() - started, hub.cpu_seconds() - cpu_before
    await hub.admit(range(hub.flows, hub.flows + 1))
    table.rows += [
        ["Admissions a second", hub.flows / seconds],
        ["Meanwhile, pcnd's share of one CPU, %", 100 * cpu_seconds / seconds],
        ["Resident MB with no flows, and after each quarter", ", ".join(f"{mb:.0f}" for mb in memory)],
    ]
    halves = (memory[-1] - memory[STAGES // 2]) / (memory[STAGES // 2] - memory[0])
    table.targets += [
        Target("admissions a second", hub.flows / seconds, "at least", 1500),
        Target("memory for the second half of the flows, over the first", halves, "at most", 1.25),
    ]


async def send(hub: Hub, peer: int) -> None:
    """Until cancelled: a packet of each of the peer's flows in every interval, evenly spread."""
    ends = [hub.ends(number) for number in range(peer, hub.flows, hub.peers)]
    payload, started, sent = bytes(_PACKET_BYTES - _HEADER_BYTES), time.monotonic_ns(), 0
    with ExitStack() as cleanup:
        sockets = {port: cleanup.enter_context(hub.host.socket()) for port in dict(ends)}
        for port, each in sockets.items():
            each.bind((hub.link.a.ipv4, port))
        while True:
            await asyncio.sleep(INTERVAL_NS / _BURSTS_PER_INTERVAL / 1e9)
            due = (time.monotonic_ns() - started) * len(ends) // INTERVAL_NS
            for number in range(sent, due):
                port, dst = ends[number % len(ends)]
                sockets[port].sendto(payload, (dst, MEDIA_PORT))
            hub.played.received_bytes[f"p{peer}"] += (due - sent) * _PACKET_BYTES
            sent = due


async def next_round(events: Caller) -> tuple[float, int]:
    while await events.reader.readuntil() != b"event: TERM\n":
        pass
    return time.perf_counter(), json.loads((await events.reader.readline()).removeprefix(b"data:"))["flows"]


async def overload(hub: Hub, peer: int) -> tuple[float, int]:
    """The ms from the report that decides a round to its TERM event, and the flows that it ended."""
    played, events, asker = hub.played, await hub.connect("admin"), await hub.connect("admin")
    events.send("GET", "/v1/events")
    sending, announced = asyncio.create_task(send(hub, peer)), asyncio.create_task(next_round(events))
    await asyncio.sleep(0.5)
    played.marked_report_times = asyncio.Queue()
    played.supportable_bps[f"p{peer}"] = hub.flows / hub.peers * _PACKET_BYTES * 8e9 / INTERVAL_NS / 2
    rounds = 0
    try:
        async with asyncio.timeout(20):
            while not rounds:  # pcnd answers only after it has acted on the report.
                reported_at = await played.marked_report_times.get()
                asker.send("GET", f"/v1/aggregates/p{peer}")
                rounds = json.loads((await asker.answer())[1])["counters"]["termination_rounds"]
            announced_at, ended = await announced
    except TimeoutError:
        raise BenchError(f"an overload towards p{peer} led to no termination") from None
    sending.cancel()
    played.supportable_bps.clear()
    for caller in (events, asker):
        caller.writer.close()
    await asyncio.sleep(0.5)  # For this round's flows to be stored and announced.
    return 1000 * (announced_at - reported_at), ended


async def measure(hub: Hub, round_count: int, table: Table) -> None:
    hub.played.report_gaps.clear()
    await fill(hub, table)
    rounds = [await overload(hub, n * hub.peers // round_count) for n in range(round_count)]
    round_ms, ended = Spread.of([ms for ms, _ in rounds]), statistics.median_low(n for _, n in rounds)
    gaps_ms = sorted(1000 * gap for gap in hub.played.report_gaps)
    table.rows += [
        [f"A round that ends {ended:,} flows: ms from the report to TERM", round_ms],
        ["Throughout, ms between its reports: 99th percentile", gaps_ms[len(gaps_ms) * 99 // 100]],
        ["Throughout, ms between its reports: longest", gaps_ms[-1]],
    ]
    table.targets += [
        Target("a termination round through pcnd, ms", round_ms.median, "at most", 100),
        Target("the longest time between reports meanwhile, ms", gaps_ms[-1], "at most", 200),
    ]


def crash(hub: Hub, times: int, table: Table) -> None:
    took_seconds = []
    for _ in range(times):
        hub.daemon.kill()
        started = time.perf_counter()
        hub.daemon.restart()
        took_seconds.append(time.perf_counter() - started)
    seconds, resident_mb = Spread.of(took_seconds), hub.resident_mb()
    table.rows += [["Seconds to serve again after SIGKILL", seconds], ["Resident MB then", resident_mb]]
    table.targets += [
        Target("seconds to serve all flows again after SIGKILL", seconds.median, "at most", 2),
        Target("resident memory then, MB", resident_mb, "at most", 150),
    ]
    if (kept := sum(1 for _ in hub.daemon.client.flows(page_size=10_000))) != hub.flows:
        raise BenchError(f"only {kept:,} flows survived the crash")


def run(options: Options) -> list[Table]:
    flows, peers = (1000, 10) if options.quick else (100_000, 100)
    rounds = options.rounds_or(5)
    table = Table(f"{flows:,} flows and {peers} peers", METHOD, ["Measure", "Value"])
    with Lab() as lab:
        hub = Hub(lab, flows, peers)
        hub.play(lambda: measure(hub, min(rounds, peers), table))
        crash(hub, rounds, table)
    assert hub.settings.edge is not None
    policy = hub.settings.edge.policy(hub.settings.domain)
    alone_ms = Spread.of([decide_alone_ms(policy, flows) for _ in range(rounds)])
    table.rows.append(["Choosing half of all flows in one aggregate, ms (the rules alone)", alone_ms])
    table.targets.append(Target("the largest termination round decided, ms", alone_ms.median, "at most", 100))
    return [table]
