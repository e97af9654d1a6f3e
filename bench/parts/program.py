"""The cost of the program alone, by test runs: this project's two paths beside a textbook marker."""

from collections.abc import Callable
from contextlib import ExitStack

from bench.harness import jit
from bench.harness.cpus import pinned
from bench.harness.options import Options
from bench.harness.results import Cell, Spread, Table, Target, interleave
from bench.harness.subjects import HOOKS, Product, Subject, Textbook
from bench.harness.trial import CASES, Trial

VARIANTS: dict[str, Callable[[str], Subject]] = {
    "textbook": Textbook,
    "per-packet": lambda hook: Product(hook, batching=False),
    "batched": lambda hook: Product(hook, batching=True),
}

_LINES_GBPS, _LINE_FRAMES_BYTES, _PREAMBLE_AND_GAP_BYTES = (10, 25, 100), (64, 200), 20

_METHOD = (
    "Test runs of 64-byte frames on one pinned CPU, with the production object and the real clock. A wrapper "
    "restores the header after each packet, and times the empty program just before and after the marker. "
    "`threshold` offers 8 times the threshold rate; `excess`, `ipv6` and `vlan` also offer 4 times the "
    "excess rate. The last column is the least share, among the variants, that the counters show as the "
    "case names it. A packet that arrived already marked would count as unchanged."
)


def run(options: Options) -> list[Table]:
    variants = {name: VARIANTS[name] for name in options.variants or VARIANTS}
    if options.against:
        other = str(options.against.resolve()).removesuffix(".bpf.o")
        variants["against"] = lambda hook: Product(hook, batching=True, source=other)
    sizes = Table(
        "Program size",
        "Every path of the program as the kernel holds it, after the verifier has removed dead code.",
        ["Program", "Hook", "BPF instructions", "JIT bytes"],
    )
    cores = Table(
        "Cores for line rate (extrapolated)",
        "The line's packets a second, times what the batched marker adds with both meters marking. No "
        "network card was measured, and the driver and forwarding need cores of their own. A frame's size "
        "includes its checksum, and takes 20 bytes more on the wire.",
        ["Hook", "Frame bytes", *(f"{gigabits} GbE" for gigabits in _LINES_GBPS)],
    )
    with pinned():
        costs = [_time_hook(hook, variants, options, sizes, cores) for hook in options.hooks or HOOKS]
    return [*costs, sizes, cores] if cores.rows else [*costs, sizes]


def _time_hook(
    hook: str, variants: dict[str, Callable[[str], Subject]], options: Options, sizes: Table, cores: Table
) -> Table:
    cases = options.cases or list(CASES)
    with ExitStack() as cleanup:
        trials = {
            (case, name): Trial(cleanup, make(hook), case)
            for case in cases
            for name, make in variants.items()
        }
        runs = interleave({key: trial.run for key, trial in trials.items()}, options.rounds_or(21))
        shares = {key: trial.prove() for key, trial in trials.items()}
        first = next(iter(trials.values()))
        empty = first.repeaters[0].empty
        empty_ns = first.bare_empty_ns()
        programs = {name: trials[cases[0], name].subject.program for name in variants}
        for name, program in {"empty": empty, **programs}.items():
            sizes.rows.append([name, hook, *jit.sizes(program)])

    added = {key: Spread.of([run.added_ns for run in samples]) for key, samples in runs.items()}
    peers = [name for name in variants if name != "batched" and "batched" in variants]
    table = Table(
        f"Program cost at {hook}: ns a packet added to the empty program's {empty_ns:.0f}",
        _METHOD,
        ["Case", *variants, *(f"batched / {name}" for name in peers), "As named, %"],
        targets=_targets(hook, {key: spread.median for key, spread in added.items()}),
    )
    for case in cases:
        costs: list[Cell] = [added[case, name] for name in variants]
        ratios = [added[case, "batched"].median / added[case, name].median for name in peers]
        table.rows.append([case, *costs, *ratios, 100 * min(shares[case, name] for name in variants)])
    if marking := added.get(("excess", "batched")):
        for frame_bytes in _LINE_FRAMES_BYTES:
            wire_bits = 8 * (frame_bytes + _PREAMBLE_AND_GAP_BYTES)
            cores.rows.append(
                [hook, frame_bytes, *(marking.median * rate / wire_bits for rate in _LINES_GBPS)]
            )
    return table


def _targets(hook: str, added: dict[tuple[str, str], float]) -> list[Target]:
    marking = ("excess", "batched")
    ratios = {
        "batched / textbook, both meters marking": (marking, ("excess", "textbook"), 1 / 5),
        "batched / per-packet, both meters marking": (marking, ("excess", "per-packet"), 1 / 4),
        "per-packet / textbook, both meters marking": (("excess", "per-packet"), ("excess", "textbook"), 1),
    }
    return [
        Target(f"Added cost at {hook}: {name}", added[ours] / added[theirs], "at most", limit)
        for name, (ours, theirs, limit) in ratios.items()
        if ours in added and theirs in added
    ]
