"""Load steps past the two rates of one link, and the receiver counts the marks."""

import contextlib
import time
from collections.abc import Iterator
from typing import NamedTuple, Self

from pydantic import BaseModel

from pcn.lab import Count, Lab, LabError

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


class Split(BaseModel):
    """A load by its marks, in bit/s."""

    not_marked: int
    threshold_marked: int
    excess_marked: int

    @property
    def total(self) -> int:
        return self.not_marked + self.threshold_marked + self.excess_marked

    @classmethod
    def predicted(cls, offered_bps: int, threshold_bps: int, excess_bps: int) -> Self:
        """Above the threshold rate every packet is marked. The excess mark wins, on the excess alone."""
        if offered_bps <= threshold_bps:
            return cls(not_marked=offered_bps, threshold_marked=0, excess_marked=0)
        over_bps = max(0, offered_bps - excess_bps)
        return cls(not_marked=0, threshold_marked=offered_bps - over_bps, excess_marked=over_bps)


class StepResult(BaseModel):
    """Rates in bit/s."""

    threshold_rate: int
    excess_rate: int
    offered: int
    measured: Split
    predicted: Split


class MarkingReport(BaseModel):
    steps: list[StepResult]
    sent_packets: int
    received_packets: int


class MarkingRig:
    """Three hosts, with a pcnd on the router."""

    def __init__(self, lab: Lab) -> None:
        self.line = lab.line()
        self._sink = self.line.receiver.receive_udp()
        self.daemon = self.line.router.start_pcnd()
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
