"""A whole domain under load: over-admission, recovery from a failure, over-termination and loss.

Usage: sudo python -m bench.domain [ROW...] [--behaviour cl|sm|psdm] [--runs N] [--quick]
"""

import argparse
import math
import sys
from statistics import fmean
from typing import Any, NamedTuple

from bench.harness import output
from bench.harness.results import Cell, Table, Target
from pcn._errors import PcnError
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.outcome import Narrator
from pcn.lab._scenario.requirements import check_machine
from pcn.lab._scenario.result import Result
from pcn.lab._scenario.runner import play

DOMAINS = {"cl": {}, "sm": {"marking": "excess"}, "psdm": {"encoding": "psdm"}}
ADMISSIBLE_CALLS = 125
DEMAND = 5
HOLD_SECONDS = 60
CLE_LIMIT = 0.05
# The failure sends 22 Mbit/s at the backup link.
CAPACITIES = {"not dropping": "30 Mbit/s", "dropping": "14 Mbit/s"}


class Plan(NamedTuple):
    behaviours: list[str]
    runs: int
    quick: bool


def _run(name: str, table: dict[str, Any]) -> Result:
    print(f"running {name}", file=sys.stderr, flush=True)
    return play(parse_scenario(table), name, Narrator())


def _percent_over(rate: float, limit: int | None) -> float:
    assert limit is not None
    return 100 * (rate / limit - 1)


def _delay_ms(results: list[Result]) -> int:
    return round(1000 * max(result.longest_sender_delay_seconds for result in results))


def admission(plan: Plan) -> Table:
    warm_up, duration = (2, 5) if plan.quick else (5, 50)
    table = Table(
        "Over-admission at five times the demand",
        f"Admissible rate 10 Mbit/s, or {ADMISSIBLE_CALLS} calls of 80 kbit/s. Poisson arrivals, and "
        f"exponential holding times with a mean of {HOLD_SECONDS} s. The link starts nearly full, and "
        f"the load at the receivers is taken from second {warm_up} to second {duration}.",
        ["Behaviour", "Asked", "Refused", "Terminated", "Mean, % over", "Peak, % over", "Sender late, ms"],
    )
    calls = {
        "count": ADMISSIBLE_CALLS - 10,
        "per_second": DEMAND * ADMISSIBLE_CALLS / HOLD_SECONDS,
        "rising_to": None,
        "hold": f"{HOLD_SECONDS}s",
    }
    for behaviour in plan.behaviours:
        changes = {"domain": DOMAINS[behaviour], "edge": {"cle_limit": CLE_LIMIT}, "calls": {"voice": calls}}
        scenario = {"based_on": "rising-demand", "duration": f"{duration}s", **changes}
        result = _run(f"admission, {behaviour}", scenario)
        link, counts, name = result.links["trunk"], result.calls["voice"], behaviour.upper()
        loads = link.received[round(warm_up / result.step_seconds) :]
        mean, peak = (_percent_over(load, link.admissible) for load in (fmean(loads), max(loads)))
        table.rows.append(
            [name, counts.asked, counts.refused, counts.terminated, mean, peak, _delay_ms([result])]
        )
        if behaviour == "sm":
            implied = 100 * CLE_LIMIT / (1 - CLE_LIMIT)
            measure = f"Over-admission, SM: points from the {implied:.1f}% of its CLE limit"
            table.targets.append(Target(measure, abs(mean - implied), "at most", 2))
        else:
            table.targets.append(Target(f"Over-admission, {name}, %", mean, "at most", 2))
    return table


def _fail_link(name: str, capacity: str, runs: int, changes: dict[str, Any]) -> list[Result]:
    scenario = {"based_on": "link-failure", "links": {"backup": {"capacity": capacity}}, **changes}
    return [_run(f"failure, {name}", scenario | {"seed": seed}) for seed in range(runs)]


def _add_failures(table: Table, name: str, link: str, results: list[Result]) -> None:
    limit = results[0].links["backup"].supportable
    phases = [result.phases[-1] for result in results]
    loads = [phase.links["backup"] for phase in phases]
    recovery = max(load.recovery_seconds or math.inf for load in loads)
    shortfalls = [-_percent_over(load.settled, limit) for load in loads]
    lost = sum(phase.survivors_lost_packets for phase in phases)
    sent = sum(phase.survivors_sent_packets for phase in phases)
    jump = 1 + _percent_over(min(load.peak for load in loads), limit) / 100
    ending: list[Cell] = [recovery, fmean(shortfalls), max(shortfalls)] if results[0].domain else [None] * 3
    loss = f"{lost:,} of {sent:,}" + (f" ({lost / sent:.1%})" if lost else "")
    table.rows.append([name, link, jump, *ending, loss, _delay_ms(results)])
    if results[0].domain:
        case = f"{name}, {link}"
        table.targets += [
            Target(f"Recovery, {case}, s", recovery, "at most", 1),
            Target(f"Over-termination, {case}, %", max(shortfalls), "at most", 10 if name == "SM" else 3),
            Target(f"Survivors' lost packets, {case}", lost, "at most", 0),
        ]


def failure(plan: Plan) -> Table:
    table = Table(
        "A failure doubles the load",
        "Aggregates of 170 and 105 calls of 80 kbit/s meet on a link whose supportable rate (SR) is "
        f"11 Mbit/s, and whose capacity is {' or '.join(CAPACITIES.values())}. Runs of each case: "
        f"{plan.runs}. Recovery is the slowest, and the targets judge the worst. Over-termination is how far "
        "under SR the received load is from 2 to 4 s after the failure. Loss counts from recovery, or with "
        "PCN off from the failure.",
        [
            *("Behaviour", "Link", "Load / SR", "Recovery, s", "Over-termination, %", "Worst, %"),
            *("Survivors' packets lost", "Sender late, ms"),
        ],
    )
    for behaviour in plan.behaviours:
        for link, capacity in CAPACITIES.items():
            results = _fail_link(f"{behaviour}, {link}", capacity, plan.runs, {"domain": DOMAINS[behaviour]})
            _add_failures(table, behaviour.upper(), link, results)
    _add_failures(
        table, "PCN off", "dropping", _fail_link("PCN off", CAPACITIES["dropping"], 1, {"pcn": False})
    )
    return table


def series(plan: Plan) -> Table:
    table = Table(
        "Two bottlenecks in series",
        "The scenario two-bottlenecks, run once. Over-termination is in % of the supportable rate.",
        ["Behaviour", "Recovery, s", "First link, %", "Second link, %", "Sender late, ms"],
    )
    for behaviour in plan.behaviours:
        result = _run(f"series, {behaviour}", {"based_on": "two-bottlenecks", "domain": DOMAINS[behaviour]})
        loads = result.phases[-1].links
        recovery = max(load.recovery_seconds or math.inf for load in loads.values())
        shortfalls = [-_percent_over(load.settled, result.links[n].supportable) for n, load in loads.items()]
        table.rows.append([behaviour.upper(), recovery, *shortfalls, _delay_ms([result])])
    return table


ROWS = {"admission": admission, "failure": failure, "series": series}


def main() -> None:
    parser = argparse.ArgumentParser(
        prog="python -m bench.domain",
        description="Measure a whole domain at its receivers, and print Markdown tables. A missed target is "
        "reported, and is not an error.",
        epilog="Example: sudo python -m bench.domain failure --behaviour sm --runs 5",
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"default: {' '.join(ROWS)}")
    parser.add_argument("--behaviour", action="append", choices=list(DOMAINS), help="can be repeated")
    parser.add_argument("--runs", type=int, default=3, help="of each failure; default: %(default)s")
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    given = parser.parse_args()
    if given.runs < 1 or set(given.rows) - ROWS.keys():
        parser.error(f"--runs is at least 1, and a ROW is one of {', '.join(ROWS)}")
    check_machine("run the benchmark")
    plan = Plan(given.behaviour or list(DOMAINS), 1 if given.quick else given.runs, given.quick)
    machine, tables = output.describe_machine(), []
    for row in given.rows or ROWS:
        tables.append(ROWS[row](plan))
        print(output.as_markdown(tables[-1]), flush=True)
    print(*map(output.as_markdown, output.summary(machine, tables)), sep="\n")


if __name__ == "__main__":
    try:
        main()
    except PcnError as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
