"""Many CPUs on one link, and a thousand links."""

import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from functools import partial

from bench.harness.cpus import pinned
from bench.harness.frames import FRAME_BYTES, ethernet, ipv4_packet
from bench.harness.options import BenchError, Options
from bench.harness.peers import bpf_object
from bench.harness.repeater import Repeater, Run, median_ns
from bench.harness.results import Spread, Table, Target, interleave
from bench.harness.subjects import LINK, UNREACHABLE, Product, Rates, Textbook
from bench.harness.together import HAS_TWO_CPUS, contended, on_two_cpus
from bench.harness.trial import Trial
from pcn import Node
from pcn._dataplane.offline import OfflineMarker
from pcn.lab import Lab

_HOOK = "tc"
_LINKS, _QUICK_LINKS = 1000, 20
_BURST_PACKETS = 64
_TEXTBOOK = "one link, the textbook marker"
_CPUS, _PACKETS_PER_CPU_SECOND, _VOICE_BYTES = 64, 80_000, 200
_LONG = 4  # times a usual run


def run(options: Options) -> list[Table]:
    tables = [_two_cpus(options)] if HAS_TWO_CPUS else []
    links = _QUICK_LINKS if options.quick else _LINKS
    return [*tables, _many_cpus(options), _many_links(options, links), _attaching(links)]


def _mpps(run: Callable[[int], Run]) -> tuple[float, float] | None:
    """On one CPU and on two; None if the two never ran at the same time."""
    with pinned():
        alone = run(0)
    first, second = (each.subject[len(each.subject) // 4 :] for each in on_two_cpus(run))
    shared = contended(first, second), contended(second, first)
    return (1000 / alone.steady_ns, sum(1000 / median_ns(each) for each in shared)) if all(shared) else None


def _two_cpus(options: Options) -> Table:
    with ExitStack() as cleanup:
        trials = {
            "batched, not marking": Trial(cleanup, Product(_HOOK, batching=True), "under", threads=2),
            "batched, marking": Trial(cleanup, Product(_HOOK, batching=True), "excess", threads=2),
            "per-packet, marking": Trial(cleanup, Product(_HOOK, batching=False), "excess", threads=2),
            "textbook, marking": Trial(cleanup, Textbook(_HOOK), "excess", threads=2),
        }
        idlers = [Repeater(_HOOK), Repeater(_HOOK)]
        for idler in idlers:
            cleanup.callback(idler.loaded.close)
        runs: dict[str, Callable[[int], Run]] = {
            "empty": lambda cpu: idlers[cpu].run(bytes(FRAME_BYTES), 400)
        }
        runs |= {name: partial(trial.run, times_longer=_LONG) for name, trial in trials.items()}
        samples = interleave({name: partial(_mpps, run) for name, run in runs.items()}, options.rounds_or(15))
        for trial in trials.values():
            trial.prove()
    table = Table(
        "Two CPUs on one link: million packets a second",
        "Test runs at tc, the wrapper's cost included. Only the moments in which both CPUs were at work "
        "count. The empty program shares nothing, so its ratio is what the machine allows.",
        ["Variant", "One CPU", "Two CPUs", "Two / one"],
    )
    for name, rounds in samples.items():
        if not (pairs := [pair for pair in rounds if pair]):
            table.rows.append([f"{name} (the CPUs were never both free)", None, None, None])
            continue
        ratio = Spread.of([two / one for one, two in pairs])
        table.rows.append([name, *map(Spread.of, zip(*pairs, strict=True)), ratio])
        if name.startswith("batched"):
            table.targets.append(Target(f"Two CPUs / one, {name}", ratio.median, "at least", 1.8))
    return table


def _locked_share(load: float, packets: int) -> float:
    """Of the second half of the packets, by when the buckets have drained."""
    excess_bps = round(_CPUS * _PACKETS_PER_CPU_SECOND * _VOICE_BYTES * 8 / load)
    settings, frame = Rates(excess_bps * 4 // 5, excess_bps).settings(), ethernet(ipv4_packet(_VOICE_BYTES))
    chance, now_ns, locks = random.Random(1), 1e9, [0]
    with pinned(), closing(OfflineMarker(settings, LINK)) as marker:
        for _ in range(2):
            for _ in range(packets // 2):
                now_ns += chance.expovariate(_CPUS * _PACKETS_PER_CPU_SECOND / 1e9)
                marker.process(frame, int(now_ns), cpu=chance.randrange(_CPUS))
            locks.append(marker.injected.locks)
    return (locks[2] - locks[1]) / (packets // 2)


def _many_cpus(options: Options) -> Table:
    packets = 2000 if options.quick else 800_000
    shares = {"not marking": _locked_share(0.6, packets), "marking": _locked_share(2, packets)}
    return Table(
        f"{_CPUS} CPUs on one link, at {_PACKETS_PER_CPU_SECOND:,} packets a second each",
        f"One real CPU plays the lanes of all, with the injected clock and packets of {_VOICE_BYTES} bytes.",
        ["Traffic", "Share of packets that take the lock"],
        [[*row] for row in shares.items()],
        [Target(f"{_CPUS} CPUs, {name}: share locked", s, "at most", 1 / 8) for name, s in shares.items()],
    )


def _spread_trial(cleanup: ExitStack, links: int, busy_links: int, burst_packets: int) -> Trial:
    product = Product(_HOOK, batching=True, links=links, source=bpf_object("spread"))
    trial = Trial(cleanup, product, "under")
    trial.repeaters[0].spread(busy_links, burst_packets)
    trial.run(times_longer=_LONG)
    if (reached := sum(link.total() > 0 for link in product.packets_by_link())) != busy_links:
        raise BenchError(f"the packets reached {reached} links, not {busy_links}")
    return trial


def _many_links(options: Options, links: int) -> Table:
    shapes = {
        "one link": (1, 1, 1),
        f"{links:,} links, all traffic on one": (links, 1, 1),
        f"{links:,} links in turn, {_BURST_PACKETS} packets each": (links, links, _BURST_PACKETS),
        f"{links:,} links in turn, one packet each": (links, links, 1),
    }
    with pinned(), ExitStack() as cleanup:
        trials = {name: _spread_trial(cleanup, *shape) for name, shape in shapes.items()}
        trials[_TEXTBOOK] = Trial(cleanup, Textbook(_HOOK), "under")
        runs = interleave({name: trial.run for name, trial in trials.items()}, options.rounds_or(41))
        for trial in trials.values():
            trial.prove()
        empty_ns = trials["one link"].bare_empty_ns()
    table = Table(
        f"{links:,} links: ns a packet",
        "Test runs at tc of traffic under both rates. The marker is built to read its "
        "interface from a field that the wrapper sets, and each link's counters prove the spread. The "
        "whole cost includes the empty program's.",
        ["Variant", "Added", "Added / textbook's", "Whole / one link's"],
    )
    added = {name: Spread.of([run.added_ns for run in samples]) for name, samples in runs.items()}
    for name, cost in added.items():
        ratio = (empty_ns + cost.median) / (empty_ns + added["one link"].median)
        of_textbook = cost.median / added[_TEXTBOOK].median
        table.rows.append([name, cost, of_textbook, ratio])
        if "in turn" in name:
            table.targets.append(Target(f"Added cost / textbook: {name}", of_textbook, "at most", 1 / 3))
        elif not name.startswith("one link"):
            table.targets.append(Target(f"Cost a packet / one link's: {name}", ratio, "at most", 1.1))
    return table


def _attach(links: int) -> tuple[float, str]:
    names = [f"v{number}" for number in range(links)]
    settings = {"links": dict.fromkeys(names, UNREACHABLE.as_link())}
    with Lab() as lab:
        router, commands, pin_dir = lab.host("router"), lab.directory / "links", lab.pin_dir()
        commands.write_text("".join(f"link add {name} up type veth peer name {name}p\n" for name in names))
        router.run("ip", "-batch", commands, timeout_seconds=120)
        with router.enter():
            start = time.perf_counter()
            with Node(settings, state_dir=lab.directory / "state", pin_dir=pin_dir) as node:
                seconds = time.perf_counter() - start
                modes = Counter(node.link_stats(name).mode for name in names)
    if modes[None]:
        raise BenchError(f"{modes[None]} of {links} links are not attached")
    return seconds, ", ".join(f"{count:,} by {mode}" for mode, count in modes.items())


def _attaching(links: int) -> Table:
    seconds, modes = _attach(links)
    return Table(
        f"Attaching {links:,} links",
        "One run of `pcn.Node(settings)`, which checks and stores the settings, loads the program, and "
        "attaches and pins it at tc egress on each veth.",
        ["Links", "Seconds"],
        [[modes, seconds]],
        [Target(f"Seconds to attach {links:,} links", seconds, "at most", 5)],
    )
