"""What signalling alone costs pcnd, with peers that report and with peers that are down."""

import asyncio
import time

from bench.harness.hub import Hub
from bench.harness.options import BenchError, Options
from bench.harness.results import Spread, Table, Target
from pcn.lab import Lab

_METHOD = (
    "CPU time of all threads, in the kernel too, with no flows. A peer that reports sends and takes ten "
    "reports a second. A dead one refuses connections, and has been declared lost."
)
# By then the rules have their full history, the dead are lost, and retries have backed off.
_REPORTING_SETTLES_SECONDS, _DEAD_SETTLE_SECONDS = 4, 16


def _percent(hub: Hub, settling_seconds: float, options: Options) -> Spread:
    time.sleep(0 if options.quick else settling_seconds)
    shares, span_seconds = [], 0.2 if options.quick else 4
    for _ in range(options.rounds_or(3)):
        before = hub.cpu_seconds()
        time.sleep(span_seconds)
        shares.append(100 * (hub.cpu_seconds() - before) / span_seconds)
    return Spread.of(shares)


def run(options: Options) -> list[Table]:
    reporting, dead = (4, 4) if options.quick else (100, 1000)
    table = Table("pcnd and its peers: % of one CPU", _METHOD, ["Peers", "Share"])
    with Lab() as lab:
        hub = Hub(lab, 1, reporting)
        of_reporting = hub.play(lambda: asyncio.to_thread(_percent, hub, _REPORTING_SETTLES_SECONDS, options))
        if not all(each.counters.reports_sent for each in hub.daemon.client.aggregates()):
            raise BenchError("pcnd did not report to every peer")
    with Lab() as lab:
        of_dead = _percent(Hub(lab, 1, dead), _DEAD_SETTLE_SECONDS, options)
    for name, share in ((f"{reporting:,} reporting", of_reporting), (f"{dead:,} dead", of_dead)):
        table.rows.append([name, share])
        table.targets.append(Target(f"pcnd with {name} peers, % of a CPU", share.median, "at most", 10))
    return [table]
