"""A whole domain with default settings, measured at its receivers: which calls it refuses and ends.

Usage: sudo python -m bench.domain [CASE...] [--behaviour cl|sm|psdm] [--runs N] [--jobs N]
"""

import argparse
import math
import sys
from concurrent.futures import ThreadPoolExecutor
from statistics import fmean

from bench.harness import output
from bench.harness.domain_cases import CASES, DOMAINS, Figure
from bench.harness.results import Cell, Table, Target
from pcn._errors import PcnError
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.outcome import Narrator
from pcn.lab._scenario.requirements import check_machine
from pcn.lab._scenario.result import Result
from pcn.lab._scenario.runner import play

_METHOD = (
    "Each figure is the mean of {runs} runs under {first}, and of {other_runs} under any other behaviour. "
    "Targets are for CL. 'Too many' is how far under the supportable rate (SR) the load settles. The calls' "
    "sender was at worst {late_ms} ms late. Alarms other than for terminated flows: {alarms}."
)


def run(name: str, behaviour: str, seed: int) -> Result:
    print(f"running {name}, {behaviour}, seed {seed}", file=sys.stderr, flush=True)
    table = CASES[name].scenario | {"domain": DOMAINS[behaviour], "seed": seed}
    return play(parse_scenario(table), name, Narrator())


def measure(names: list[str], runs: dict[str, int], jobs: int) -> Table:
    """`runs` has their number for each behaviour."""
    plan = [(name, kind, seed) for name in names for kind, count in runs.items() for seed in range(count)]
    with ThreadPoolExecutor(jobs) as pool:
        results = dict(zip(plan, pool.map(run, *zip(*plan, strict=True)), strict=True))

    def mean(name: str, figure: Figure, behaviour: str) -> float:
        return fmean(figure.read(results[name, behaviour, seed]) for seed in range(runs[behaviour]))

    (first, first_runs), *others = runs.items()
    alarms = {f"{alarm} ({key[0]})" for key, result in results.items() for alarm in result.alarms}
    method = _METHOD.format(
        runs=first_runs,
        first=first.upper(),
        other_runs=others[0][1] if others else 0,
        late_ms=round(1000 * max(result.longest_sender_delay_seconds for result in results.values())),
        alarms=", ".join(sorted(alarm for alarm in alarms if "terminated_flow" not in alarm)) or "none",
    )
    table = Table("Decisions", method, ["Case", "Figure", "At most", *map(str.upper, runs)])
    for name in names:
        for number, figure in enumerate(CASES[name].figures):
            means = {behaviour: mean(name, figure, behaviour) for behaviour in runs}
            cells: list[Cell] = [value if value < math.inf else "never" for value in means.values()]
            limit = None if figure.most is None else f"{figure.most:g}"
            table.rows.append(["" if number else CASES[name].title, figure.title, limit, *cells])
            if figure.most is not None and "cl" in means:
                table.targets.append(Target(f"{name}: {figure.title}", means["cl"], "at most", figure.most))
    return table


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m bench.domain",
        description="Measure a whole domain at its receivers, and print a Markdown table. A missed target is "
        "reported, and is not an error.",
        epilog="Example: sudo python -m bench.domain voice --behaviour sm --runs 5",
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: {' '.join(CASES)}")
    parser.add_argument("--behaviour", action="append", choices=list(DOMAINS), help="can be repeated")
    parser.add_argument("--runs", type=int, default=5, help="under the first behaviour; default: %(default)s")
    parser.add_argument("--other-runs", type=int, default=1, help="under the others; default: %(default)s")
    parser.add_argument(
        "--jobs", type=int, default=1, help="labs at once, which disturb each other; default: 1"
    )
    given = parser.parse_args()
    if min(given.runs, given.other_runs, given.jobs) < 1 or set(given.cases) - CASES.keys():
        parser.error(f"the numbers are at least 1, and a CASE is one of {', '.join(CASES)}")
    check_machine("run the benchmark")
    first, *others = dict.fromkeys(given.behaviour or DOMAINS)
    runs = {first: given.runs} | dict.fromkeys(others, given.other_runs)
    machine = output.describe_machine()
    table = measure(given.cases or list(CASES), runs, given.jobs)
    print(*map(output.as_markdown, [table, *output.summary(machine, [table])]), sep="\n")


if __name__ == "__main__":
    try:
        main()
    except PcnError as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
