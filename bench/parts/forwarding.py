"""Forwarding over veth: what each way of marking adds to a bare router."""

import itertools
import statistics
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from typing import NamedTuple

from bench.harness.cpus import CPUS, pinned
from bench.harness.frames import EXCESS_MARKED, NOT_MARKED
from bench.harness.options import BenchError, Options
from bench.harness.repeater import Repeater
from bench.harness.results import Spread, Table, Target, interleave
from bench.harness.rig import BATCH_PACKETS, Rig
from bench.harness.subjects import Rates
from bench.harness.trial import IP_BYTES

# Far below the load, so that the one-second buckets of nftables drain in the first half of a run.
_RATES = Rates(4_000_000, 6_000_000)
_RUN_SECONDS = 0.3
_OURS, _NFTABLES = "this project at tc", "nftables, two `limit` rules"
_WATCH, _INGRESS, _EGRESS = "a watching link", "ingress node, with the marker at tc", "egress node"
_OTHER_IN, _OTHER_OUT = "other traffic through an ingress node", "other traffic through an egress node"
_MANY = "ingress node with the marker, many flows"
_OF_NFTABLES = {_INGRESS: 0.45, _EGRESS: 0.25, _OTHER_IN: 0.2, _OTHER_OUT: 0.2, _WATCH: 0.2}
_BATCHES_AT_ONCE = 200

_METHOD = (
    "64-byte frames from a compiled generator, through a router, to a receiver that drops them, all on one "
    "CPU. Each variant has its own rig, and takes turns with a bare one about every millisecond; the second "
    "bare rig shows the noise. Both meters are overloaded. The last column is from a sample that the "
    "receiver takes after each run. veth copies each packet for XDP, as a network card does not. Many flows "
    "are 100,000, which take turns in a random order."
)


class _Variant(NamedTuple):
    rig: Rig
    arrives_as: int
    """The DS byte that shows it at work."""


class _Run(NamedTuple):
    bare_ns: float
    added_ns: float
    arrived: Counter[int]


def _variants(cleanup: ExitStack, flows: int) -> dict[str, _Variant]:
    variants: dict[str, _Variant] = {}

    def new(name: str, arrives_as: int = EXCESS_MARKED) -> Rig:
        variants[name] = _Variant(Rig(cleanup, IP_BYTES), arrives_as)
        return variants[name].rig

    new("a second bare rig", NOT_MARKED)
    new(_OURS).add_marker(_RATES)
    new(f"{_OURS}, per-packet").add_marker(_RATES, batching=False)
    new(_NFTABLES).add_nftables(_RATES)
    repeater = Repeater("xdp")
    cleanup.callback(repeater.loaded.close)
    new("an empty program at xdp", NOT_MARKED).add_program("xdp", repeater.empty)
    new("this project at xdp").add_marker(_RATES, "xdp")
    (watching := new(_WATCH, NOT_MARKED & ~3)).add_marker(_RATES, watch=True)
    watching.set_traffic(NOT_MARKED & ~3)
    for name, count in ((_INGRESS, 1), (_MANY, flows)):
        (ingress := new(name)).add_marker(_RATES)
        ingress.add_ingress(count)
    new(_EGRESS, NOT_MARKED & ~3).add_egress()
    new(_OTHER_IN, 0).add_ingress_of_others()
    (egress := new(_OTHER_OUT, 0)).add_egress()
    egress.set_traffic(0)
    return variants


def _run(rig: Rig, bare: Rig, seconds: float) -> _Run:
    """The bare rig's turns are short, since a long pause would end the marker's batching."""
    turns = []
    deadline = time.thread_time() + seconds
    while time.thread_time() < deadline:
        # The first batch of a turn finds the caches cold.
        turns.append((statistics.fmean(rig.send_batches(6)[1:]), bare.send_batches(2)[1]))
    with rig.arrivals() as arrivals:
        rig.send_batches(4)
        arrived = Counter(ds for _, ds in itertools.islice(arrivals, 4 * BATCH_PACKETS))
    steady = turns[len(turns) // 2 :]
    added_ns = statistics.median(own_ns - bare_ns for own_ns, bare_ns in steady)
    return _Run(statistics.median(bare_ns for _, bare_ns in steady), added_ns, arrived)


def _two_over_one(rig: Rig) -> float:
    """Of packets a second by the wall clock, so that threads which take turns gain nothing."""

    def send(thread: int) -> None:
        with pinned(CPUS[thread]):
            rig.send_batches(_BATCHES_AT_ONCE, thread)

    def seconds(at_once: int) -> float:
        with ThreadPoolExecutor(at_once) as pool:
            started = time.perf_counter()
            list(pool.map(send, range(2)))
            return time.perf_counter() - started

    return seconds(1) / seconds(2)


def _on_two_cpus(bare: Rig, many: Rig, flows: int, rounds: int) -> Table:
    bare.set_traffic(NOT_MARKED, flows)
    trials = {"bare router": partial(_two_over_one, bare), _MANY: partial(_two_over_one, many)}
    gains = {name: Spread.of(samples) for name, samples in interleave(trials, rounds).items()}
    return Table(
        f"Forwarding {flows:,} flows: packets a second on two CPUs over those on one",
        "Each CPU carries half of the flows. The bare router's ratio is what the machine allows.",
        ["Variant", "Two / one"],
        [[*row] for row in gains.items()],
        [
            Target(
                "Forwarding: many flows, two CPUs / one",
                gains[_MANY].median,
                "at least",
                1.8,
            )
        ],
    )


def run(options: Options) -> list[Table]:
    flows = 1000 if options.quick else 100_000
    with ExitStack() as cleanup:
        with pinned():
            bare, variants = Rig(cleanup, IP_BYTES), _variants(cleanup, flows)
            trials = {
                name: partial(_run, variant.rig, bare, _RUN_SECONDS) for name, variant in variants.items()
            }
            runs = interleave(trials, options.rounds_or(11))
        many = variants[_MANY].rig
        scaling = [_on_two_cpus(bare, many, flows, options.rounds_or(15))] if len(CPUS) > 1 else []

    added = {name: Spread.of([run.added_ns for run in samples]) for name, samples in runs.items()}
    bare_ns = statistics.median(run.bare_ns for samples in runs.values() for run in samples)
    ratios = {name: cost.median / added[_NFTABLES].median for name, cost in added.items()}
    table = Table(
        f"Forwarding over veth: ns a packet added to the bare router's {bare_ns:,.0f}",
        _METHOD,
        ["Variant", "Added", "/ nftables", "Arrives as"],
        targets=[Target("Added cost in forwarding at tc / nftables", ratios[_OURS], "at most", 1 / 4)],
    )
    for name, limit in _OF_NFTABLES.items():
        table.targets.append(Target(f"Forwarding: {name} / nftables", ratios[name], "at most", limit))
    spread = added[_MANY].median / added[_INGRESS].median
    table.targets.append(Target("Forwarding: ingress node, many flows / one", spread, "at most", 1.5))
    for name, (_, ds) in variants.items():
        arrived = sum((run.arrived for run in runs[name]), Counter[int]())
        if not arrived[ds]:
            raise BenchError(
                f"{name}: no packet arrived with DS byte {ds:#x}; the receiver saw {dict(arrived)}"
            )
        table.rows.append([name, added[name], ratios[name], f"{ds:#x}: {arrived[ds] / arrived.total():.0%}"])
    return [table, *scaling]
