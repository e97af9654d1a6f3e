"""The benchmarks' command line. Run it through scripts/bench, which installs what it needs."""

import argparse
import importlib
import os
import sys
from pathlib import Path

from bench.harness import output
from bench.harness.options import BenchError, Options
from bench.harness.results import Table, median_of
from bench.harness.subjects import HOOKS
from bench.harness.trial import CASES
from bench.parts.program import VARIANTS
from pcn._errors import PcnError
from pcn.lab import LabError

USUAL_PARTS = (
    *("program", "dpdk", "forwarding", "scaling", "accuracy", "daemon", "replay"),
    *("flows", "peers", "commands", "sip"),
)
PARTS = (*USUAL_PARTS, "profile")


def _part(name: str) -> str:
    if name not in PARTS:
        raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(PARTS)}")
    return name


def _positive(text: str) -> int:
    if not text.isdecimal() or not int(text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above 0")
    return int(text)


def _object(text: str) -> Path:
    if not text.endswith(".bpf.o") or not Path(text).is_file():
        raise argparse.ArgumentTypeError(f"{text!r} is not a file whose name ends in .bpf.o")
    return Path(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="scripts/bench",
        description="Measure the marker beside its peers, and print Markdown tables. A missed target is "
        "reported, and is not an error.",
        epilog="Example: sudo scripts/bench program --hook xdp --case excess --json results.json",
    )
    add = parser.add_argument
    add("parts", nargs="*", type=_part, metavar="PART", help=f"default: {' '.join(USUAL_PARTS)}; or profile")
    add("--quick", action="store_true", help="only check that the parts run; the figures mean little")
    add("--rounds", type=_positive, help="of each interleaved comparison")
    add("--runs", type=_positive, default=1, help="of each part; a target is judged by its median")
    add("--json", type=Path, metavar="FILE", help="also write the results here")
    add("--markdown", type=Path, metavar="FILE", help="also write the tables here")
    add = parser.add_argument_group("program and profile (the first three can be repeated)").add_argument
    add("--hook", action="append", choices=list(HOOKS))
    add("--case", action="append", choices=list(CASES))
    add("--variant", action="append", choices=list(VARIANTS))
    add("--against", type=_object, metavar="NAME.bpf.o", help="also time another build with the same maps")
    add("--output", type=Path, metavar="DIR", default=Path("build/profile"), help="default: %(default)s")
    return parser


def _show(tables: list[Table]) -> list[Table]:
    for table in tables:
        print(output.as_markdown(table), flush=True)
    return tables


def main() -> None:
    given = _parser().parse_args()
    if os.geteuid() != 0:
        raise BenchError("loading programs needs root; run: sudo scripts/bench")
    for path in filter(None, (given.json, given.markdown)):
        path.touch()  # so that a bad path fails now, and not after the run
    options = Options(
        quick=given.quick,
        hooks=given.hook or [],
        cases=given.case or [],
        variants=given.variant or [],
        rounds=given.rounds,
        against=given.against,
        output=given.output,
    )
    machine = output.describe_machine()
    parts = {}
    for name in given.parts or USUAL_PARTS:
        part = importlib.import_module(f"bench.parts.{name}")
        parts[name] = median_of([_show(part.run(options)) for _ in range(given.runs)])
    tables = [table for part in parts.values() for table in part]
    summary = _show(output.summary(machine, tables))
    if given.json:
        given.json.write_text(output.as_json(machine, parts))
    if given.markdown:
        given.markdown.write_text("\n".join(map(output.as_markdown, summary + tables)))


if __name__ == "__main__":
    try:
        main()
    except (BenchError, LabError, PcnError, OSError) as error:
        sys.exit(f"bench: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
