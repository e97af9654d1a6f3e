"""One marker under one kind of traffic, and the proof that the traffic was what it claims to be."""

import statistics
from contextlib import ExitStack
from typing import NamedTuple

from bench.harness.frames import ETHERNET_BYTES, FRAME_BYTES, ethernet, ipv4_packet, ipv6_packet
from bench.harness.options import BenchError
from bench.harness.repeater import SLICE_PACKETS, Repeater, Run
from bench.harness.subjects import UNREACHABLE, Rates, Subject

IP_BYTES = FRAME_BYTES - ETHERNET_BYTES
RUN_NS = 24_000_000

# Were the header not restored, a run would mark two packets at most.
_LEAST_SHARE = 0.05


class Case(NamedTuple):
    frame: bytes
    counter: str
    """Where most of its packets belong."""

    def rates(self, offered_bps: float) -> Rates:
        """Follow the marker's own speed, so that a slow one and a fast one mark the same share."""
        return Rates(
            int(offered_bps / 8) if self.counter.endswith("marked") else UNREACHABLE.threshold_bps,
            int(offered_bps / 4) if self.counter == "excess_marked" else UNREACHABLE.excess_bps,
        )


CASES = {
    "non-pcn": Case(ethernet(ipv4_packet(IP_BYTES, ds=0)), "other"),
    "under": Case(ethernet(ipv4_packet(IP_BYTES)), "unchanged"),
    "threshold": Case(ethernet(ipv4_packet(IP_BYTES)), "threshold_marked"),
    "excess": Case(ethernet(ipv4_packet(IP_BYTES)), "excess_marked"),
    "ipv6": Case(ethernet(ipv6_packet(IP_BYTES)), "excess_marked"),
    "vlan": Case(ethernet(ipv4_packet(IP_BYTES - 4), vlan=7), "excess_marked"),
}


class Trial:
    """Takes over `subject`, which `cleanup` closes."""

    def __init__(self, cleanup: ExitStack, subject: Subject, case: str, threads: int = 1) -> None:
        self.subject, self.case = subject, CASES[case]
        self.repeaters = [Repeater(subject.hook, subject.program) for _ in range(threads)]
        for loaded in (subject.loaded, *(repeater.loaded for repeater in self.repeaters)):
            cleanup.callback(loaded.close)
        subject.set_rates(UNREACHABLE)
        self.slices = 64
        packet_ns = self.run().steady_ns
        self.slices = max(8, round(RUN_NS / packet_ns / SLICE_PACKETS))
        self._offered_bps = IP_BYTES * 8e9 / packet_ns
        self._start(self._offered_bps)

    def _start(self, offered_bps: float) -> None:
        self.subject.set_rates(self.case.rates(offered_bps))
        self._counted_before = self.subject.packets()
        for repeater in self.repeaters:
            repeater.subject_packets = 0

    def run(self, thread: int = 0, times_longer: int = 1) -> Run:
        return self.repeaters[thread].run(self.case.frame, self.slices * times_longer)

    def bare_empty_ns(self) -> float:
        """The empty program's cost with no wrapper, most of which is the test run's own loop."""
        empty = self.repeaters[0].empty
        return statistics.median(empty.test_run(self.case.frame, repeat=20_000).mean_ns for _ in range(9))

    def prove(self) -> float:
        """Check the counters against what was sent. Returns the share of packets in the case's counter."""
        share = self._share()
        if share < _LEAST_SHARE:  # A busy machine may have offered less than the rates.
            self._start(self._offered_bps / 100)
            self.run()
            if self._share() < _LEAST_SHARE:
                raise BenchError(
                    f"{self.subject.program.name} counted too few packets as {self.case.counter}"
                )
        return share

    def _share(self) -> float:
        sent = sum(repeater.subject_packets for repeater in self.repeaters)
        counted = self.subject.packets() - self._counted_before
        if counted.total() != sent:
            raise BenchError(
                f"{self.subject.program.name} was sent {sent} packets, but counted {dict(counted)}"
            )
        return counted[self.case.counter] / sent
