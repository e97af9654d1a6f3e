"""How long an operator and a dial plan wait for an answer."""

import asyncio
import subprocess
import sys
import time
from pathlib import Path

from bench.harness.hub import Hub
from bench.harness.options import BenchError, Options
from bench.harness.results import Spread, Table, Target
from pcn.lab import Lab

_PEERS = 4
_METHOD = (
    f"An edge with {_PEERS} reporting peers. A command is timed from its launch to its end, and prints to a "
    "pipe. Each GET makes a new TCP connection over veth, and shows the flows-only token."
)


def _seconds(hub: Hub, arguments: list[str], must_show: str, times: int) -> float:
    command = [str(Path(sys.executable).with_name("pcn")), "--socket", str(hub.daemon.socket_path)]
    started = time.perf_counter()
    ran = subprocess.run([*command, *arguments], capture_output=True, text=True)
    took_seconds = time.perf_counter() - started
    if ran.returncode or ran.stdout.count(must_show) < times:
        raise BenchError(f"pcn {' '.join(arguments)} did not show everything: {ran.stderr}")
    return took_seconds


async def _admission_ms(hub: Hub) -> float:
    started = time.perf_counter()
    caller = await hub.connect("flows-only")
    caller.send("GET", f"/v1/admission?dst={hub.ends(0)[1]}")
    status, body = await caller.answer()
    took_ms = 1000 * (time.perf_counter() - started)
    caller.writer.close()
    if status != 200:
        raise BenchError(f"a call on an idle path would be refused: {body.decode()}")
    await asyncio.sleep(0.005)
    return took_ms


async def _measure(hub: Hub, flows: int, rounds: int) -> list[tuple[str, list[float], float]]:
    async def timed(arguments: list[str], must_show: str, times: int) -> list[float]:
        return [await asyncio.to_thread(_seconds, hub, arguments, must_show, times) for _ in range(rounds)]

    await hub.admit(range(flows))
    return [
        ("`pcn status`, seconds", await timed(["status"], "admit", _PEERS), 0.4),
        (f"`pcn flow list` of {flows:,}, seconds", await timed(["flow", "list"], "admitted", flows), 1.5),
        ("`GET /v1/admission`, ms", [await _admission_ms(hub) for _ in range(40 * rounds)], 5),
    ]


def run(options: Options) -> list[Table]:
    flows = 100 if options.quick else 10_000
    with Lab() as lab:
        hub = Hub(lab, flows + 1, _PEERS)
        figures = hub.play(lambda: _measure(hub, flows, options.rounds_or(5)))
    table = Table("Commands and questions", _METHOD, ["Measure", "Value"])
    for name, samples, limit in figures:
        table.rows.append([name, spread := Spread.of(samples)])
        table.targets.append(Target(name, spread.median, "at most", limit))
    return [table]
