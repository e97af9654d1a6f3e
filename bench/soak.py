"""Two edges under traffic, flow churn and rate changes, watched for leaks: `python -m bench.soak`."""

import argparse
import re
import statistics
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from bench.harness.churn import Churn
from bench.harness.output import as_json, as_markdown, describe_machine, summary
from bench.harness.results import Cell, Table, Target
from pcn import PcnError
from pcn.lab import Lab

_SAMPLES = 60
_ROWS = 10
_ALLOWED_GROWTH = {"megabytes": 2, "descriptors": 2}
_METHOD = (
    "Two boundary nodes, each a pcnd. Ten flows of 200 kbit/s cross both throughout, and the ingress's link "
    "swings between marking them and not. As fast as pcnd answers, a flow is admitted and another released "
    "or left to expire, a rate is changed, a link is added or removed, and a new connection reads the "
    "status, the metrics and an event. Growth is the median of the last third of the run less that of the "
    "middle third."
)


@dataclass(frozen=True)
class Usage:
    megabytes: float
    descriptors: int
    threads: int

    @classmethod
    def of(cls, pid: int) -> "Usage":
        process = Path(f"/proc/{pid}")
        kibibytes = int((process / "status").read_text().partition("VmRSS:")[2].split()[0])
        return cls(
            kibibytes * 1024 / 1e6, *(len(list((process / each).iterdir())) for each in ("fd", "task"))
        )


def growth(samples: list[float]) -> float:
    """The first third is left out, since caches and the event history fill then."""
    third = len(samples) // 3
    return statistics.median(samples[-third:]) - statistics.median(samples[third:-third])


def soak(seconds: float, delay_ms: float = 0) -> Table:
    title = f"Soak of {seconds:g} s, with a round trip of {delay_ms:g} ms"
    table = Table(title, _METHOD, ["Seconds", "Flows admitted", "Rate changes"])
    with Lab() as lab:
        churn = Churn(lab, seconds, delay_ms / 1000)
        usages: dict[str, list[Usage]] = {name: [] for name in churn.daemons}
        table.columns += [f"{name} {unit}" for name in usages for unit in ("MB", "descriptors", "threads")]
        start = time.monotonic()
        for sample in range(1, _SAMPLES + 1):
            while time.monotonic() < start + seconds * sample / _SAMPLES:
                churn.step()
            row: list[Cell] = [round(time.monotonic() - start), churn.admitted, churn.rate_changes]
            for name, daemon in churn.daemons.items():
                usages[name].append(Usage.of(daemon.pid))
                row += asdict(usages[name][-1]).values()
            if sample % (_SAMPLES // _ROWS) == 0:
                table.rows.append(row)
                now = (
                    f"{name} {each[-1].megabytes:.1f} MB, {each[-1].descriptors} fds"
                    for name, each in usages.items()
                )
                print(f"{row[0]} s:", "; ".join(now), file=sys.stderr)
        table.targets.append(Target("packets lost", churn.stop_traffic(), "at most", 0))
        for name, each in usages.items():
            for unit, limit in _ALLOWED_GROWTH.items():
                grown = growth([getattr(usage, unit) for usage in each])
                table.targets.append(Target(f"{name}: growth in {unit}", grown, "at most", limit))
            tracebacks = churn.daemons[name].log.count("Traceback")
            table.targets.append(Target(f"{name}: unexpected errors", tracebacks, "at most", 0))
            # The log has every alarm, even one that soon cleared.
            alarms = re.findall(r"\balarm \w+: .*", churn.daemons[name].log)
            print(*(f"{name}: {alarm}\n" for alarm in alarms[:_ROWS]), sep="", end="", file=sys.stderr)
            table.targets.append(Target(f"{name}: alarms", len(alarms), "at most", 0))
    return table


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench.soak", description=__doc__)
    parser.add_argument("--seconds", type=float, default=600, help="default: 600; a short run never settles")
    parser.add_argument("--delay", type=float, default=80, help="the round trip in ms; default: 80")
    parser.add_argument("--json", action="store_true", help="print JSON, not Markdown")
    arguments, machine = parser.parse_args(), describe_machine()
    if not 1 <= arguments.seconds <= 10**7:
        parser.error("--seconds is from 1 to 10000000")
    if not 0 <= arguments.delay <= 1000:
        parser.error("--delay is from 0 to 1000")
    try:
        table = soak(arguments.seconds, arguments.delay)
    except PcnError as error:
        parser.exit(1, f"soak: {error}\n")
    is_flat = all(target.met for target in table.targets)
    if arguments.json:
        print(as_json(machine, {"soak": [table]}), end="")
    else:
        print(*map(as_markdown, [table, *summary(machine, [table])]), sep="\n")
        print(
            "Verdict:",
            "flat, with no loss or alarm." if is_flat else "NOT flat, or there was loss or an alarm.",
        )
    return 0 if is_flat else 1


if __name__ == "__main__":
    sys.exit(main())
