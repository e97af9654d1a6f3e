"""The whole marker beside DPDK's two-rate meter alone."""

import os
import statistics
import subprocess
from collections.abc import Callable
from contextlib import ExitStack

from bench.harness.cpus import CPUS, pinned
from bench.harness.options import BenchError, Options
from bench.harness.peers import BUILT, dpdk_meter, run_tool
from bench.harness.results import Spread, Table, Target, interleave
from bench.harness.subjects import UNREACHABLE, Product, Rates
from bench.harness.trial import CASES, IP_BYTES, Trial

_OURS = "this project at xdp: parse, both meters, mark, count"
_EACH = "rte_meter, a clock read for each packet"
_BURST = "rte_meter, a clock read for 32 packets"
_MOST = {_EACH: 1, _BURST: 1.5}


class _Meter:
    """A running peers/rte_meter.c. It opens no device, and keeps its files in the temporary directory."""

    def __init__(self, cleanup: ExitStack) -> None:
        arguments = f"--lcores 0@{CPUS[0]} -m 16 --no-huge --no-pci --no-shconf --no-telemetry --log-level 1"
        self._process = subprocess.Popen(
            [str(dpdk_meter()), *arguments.split()],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env={**os.environ, "RUNTIME_DIRECTORY": str(BUILT)},
        )
        cleanup.enter_context(self._process)

    def _run(self, burst: int, rates: Rates) -> tuple[float, float]:
        """A packet's cost in ns, and the share of packets over the peak rate."""
        assert self._process.stdin and self._process.stdout
        print(burst, IP_BYTES, *(rate // 8 for rate in rates), file=self._process.stdin, flush=True)
        if not (answer := self._process.stdout.readline()):
            raise BenchError(f"DPDK's meter ended with status {self._process.wait()}")
        red, *slices_ns = map(float, answer.split())
        return statistics.median(slices_ns[len(slices_ns) // 2 :]), red

    def overloaded(self, burst: int) -> Callable[[], float]:
        rates = CASES["excess"].rates(IP_BYTES * 8e9 / self._run(burst, UNREACHABLE)[0])
        if not any(self._run(burst, rates)[1] for _ in range(5)):
            raise BenchError("DPDK's meter found no packet over its peak rate")
        return lambda: self._run(burst, rates)[0]


def run(options: Options) -> list[Table]:
    with pinned(), ExitStack() as cleanup:
        meter, ours = _Meter(cleanup), Trial(cleanup, Product("xdp", batching=True), "excess")
        trials = {
            _OURS: lambda: ours.run().added_ns,
            _EACH: meter.overloaded(1),
            _BURST: meter.overloaded(32),
        }
        samples = interleave(trials, options.rounds_or(61))
        ours.prove()
    costs = {name: Spread.of(values) for name, values in samples.items()}
    ratios = {name: costs[_OURS].median / cost.median for name, cost in costs.items()}
    version = run_tool("pkg-config", "--modversion", "libdpdk").strip()
    table = Table(
        f"Beside DPDK {version}",
        "DPDK's figures are for `rte_meter_trtcm_color_blind_check` alone, in a loop in user space, with no "
        "parsing, marking or sharing between CPUs. This project's is all that it adds to the empty program. "
        "Each is offered 4 times its higher rate, on the same CPU.",
        ["Variant", "ns a packet", "This project / it"],
        [[name, cost, ratios[name]] for name, cost in costs.items()],
        [
            Target(f"Added cost at xdp / {name}", ratios[name], "at most", most)
            for name, most in _MOST.items()
        ],
    )
    return [table]
