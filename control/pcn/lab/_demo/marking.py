"""The first act: load steps past the two rates of one link, and the receiver counts the marks."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple

from rich.console import Console
from rich.live import Live

from pcn.lab import Count, Lab, LabError
from pcn.lab._demo.marking_table import MarkingReport, StepResult, marking_table
from pcn.lab._demo.prediction import Split

MBIT = 10**6
LINK = "wan"
DS_BYTES = {"not_marked": 0xBA, "threshold_marked": 0xB9, "excess_marked": 0xBB}  # EF, 3-in-1
PACKET_BYTES = 1000
# Deeper than the default, so that a sender which a busy machine holds up is not taken for a burst.
BUCKETS = {"threshold": {"depth": "100ms", "mark_below": "50ms"}, "excess": {"depth": "100ms"}}
# The prediction is for a steady state, so measuring starts when the buckets have drained or refilled.
SETTLE_SECONDS = 0.4
REFRESH_SECONDS = 0.3
REFRESHES = 3


class Step(NamedTuple):
    offered_bps: int
    threshold_bps: int = 4 * MBIT
    excess_bps: int = 6 * MBIT


STEPS = (
    Step(2 * MBIT),
    Step(5 * MBIT),
    Step(8 * MBIT),
    Step(10 * MBIT),
    Step(10 * MBIT, 12 * MBIT, 16 * MBIT),
)

INTRODUCTION = """\
[bold]A link warns that it is filling up, before any queue builds[/]

  sender ---> router (eBPF marker, set over REST) ---> receiver

Above the [yellow]threshold rate[/] the router marks every packet. Above the [red]excess rate[/]
it gives the excess a second mark. In the last row the rates are raised.

Mbit/s as the receiver sees them, with what RFC 5670 predicts in brackets:
"""


class MarkingRig:
    """Three hosts, with a pcnd on the router."""

    def __init__(self, lab: Lab, *pcnd_arguments: str) -> None:
        self.line = lab.line()
        self._sink = self.line.receiver.receive_udp()
        self.daemon = self.line.router.start_pcnd(*pcnd_arguments)
        self.sent_packets = 0

    def set_rates(self, step: Step) -> None:
        rates = {"threshold": step.threshold_bps, "excess": step.excess_bps}
        self.daemon.client.put_link(LINK, {name: BUCKETS[name] | {"rate": rates[name]} for name in rates})

    @contextlib.contextmanager
    def offering(self, rate_bps: int) -> Iterator[None]:
        flow = self.line.sender.send_udp(
            self.line.wan.b.ipv4,
            self._sink.port,
            ds=DS_BYTES["not_marked"],
            rate_bps=rate_bps,
            size_bytes=PACKET_BYTES,
            seconds=60,
        )
        try:
            yield
        finally:
            self.sent_packets += flow.stop().packets

    def run(self, step: Step) -> Iterator[StepResult]:
        """Set the link, offer the load, and yield the result so far at each refresh."""
        self.set_rates(step)
        with self.offering(step.offered_bps):
            time.sleep(SETTLE_SECONDS)
            before, start = self._sink.counts(), time.monotonic()
            for _ in range(REFRESHES):
                time.sleep(REFRESH_SECONDS)
                yield _result(step, before, self._sink.counts(), time.monotonic() - start)

    def received_packets(self) -> int:
        with contextlib.suppress(LabError):  # A loss belongs in the report.
            self._sink.wait_for(self.sent_packets, timeout_seconds=2)
        return self._sink.total().packets


def _result(step: Step, before: dict[int, Count], after: dict[int, Count], seconds: float) -> StepResult:
    arrived = {mark: after.get(ds, Count()) - before.get(ds, Count()) for mark, ds in DS_BYTES.items()}
    measured = Split(**{mark: round(8 * count.bytes / seconds) for mark, count in arrived.items()})
    return StepResult(
        threshold_rate=step.threshold_bps,
        excess_rate=step.excess_bps,
        offered=measured.total,
        measured=measured,
        predicted=Split.predicted(measured.total, step.threshold_bps, step.excess_bps),
    )


def play(console: Console) -> MarkingReport:
    results: list[StepResult] = []
    with Lab() as lab:
        with console.status("Starting three hosts and pcnd"):
            rig = MarkingRig(lab)
        console.print(INTRODUCTION)
        with Live(marking_table([]), console=console, auto_refresh=False, transient=True) as live:
            for step in STEPS:
                for result in rig.run(step):
                    live.update(marking_table([*results, result]), refresh=True)
                results.append(result)
        received = rig.received_packets()
    console.print(marking_table(results))
    console.print(f"\n{rig.sent_packets:,} packets sent, {rig.sent_packets - received:,} lost.")
    return MarkingReport(steps=results, sent_packets=rig.sent_packets, received_packets=received)
