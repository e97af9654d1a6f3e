"""Fast traffic in simulated time, and what the batched program and the exact model make of it."""

import itertools
import random
from collections import Counter
from dataclasses import dataclass, field

from pcn._rules.marker_model import ModelMarker
from pcn._rules.settings import parse_settings
from tests.conformance.markers import ETM, NM, START_NS, frame

GIGABIT = 10**9


@dataclass(frozen=True)
class Stream:
    """`load` is a multiple of the excess rate. A CPU or DS byte that is listed twice gets twice the share."""

    excess_bps: int = GIGABIT
    load: float = 1.5
    packets: int = 80_000
    sizes: tuple[int, ...] = (64, 200, 400)
    cpus: tuple[int, ...] = (0,)
    ds_bytes: tuple[int, ...] = (NM,)
    periodic: bool = False
    burst_packets: int = 0
    pause_ns: int = 0
    """Between bursts."""
    idle_from: int | None = None
    """The packet from which only CPU 0 sends."""
    swings: tuple[tuple[float, int], ...] = ()
    """In place of `load`: loads that take turns, each with its number of packets."""
    link: dict = field(default_factory=dict)

    @property
    def table(self):
        meters = {"threshold": {"rate": self.excess_bps * 3 // 4}, "excess": {"rate": self.excess_bps}}
        return {"links": {"wan": meters | self.link}}

    def __iter__(self):
        chance, now_ns = random.Random(7), START_NS
        swings = itertools.cycle(self.swings or [(self.load, self.packets)])
        loads = itertools.chain.from_iterable(itertools.starmap(itertools.repeat, swings))
        gap_at_rate_ns = 8e9 * sum(self.sizes) / len(self.sizes) / self.excess_bps
        for number, load in zip(range(self.packets), loads, strict=False):
            gap_ns = gap_at_rate_ns / load
            now_ns += gap_ns if self.periodic else 2 * gap_ns * chance.random()
            size, cpu, ds = (
                options[number % len(options)] if self.periodic else chance.choice(options)
                for options in (self.sizes, self.cpus, self.ds_bytes)
            )
            if self.burst_packets and number % self.burst_packets == 0:
                now_ns += self.pause_ns
            if self.idle_from is None or number < self.idle_from or cpu == 0:
                yield int(now_ns), size, ds, cpu, number % 8


class Outcome:
    def __init__(self, marker, stream):
        model = ModelMarker(parse_settings(stream.table), "wan")
        self._fates = Counter()
        self.differing_packets = 0
        locks = []
        for now_ns, size, ds, cpu, flow in stream:
            locks.append(marker.injected.locks)
            left = marker.process(frame(ds, size), now_ns, cpu=cpu)
            self.differing_packets += left != model.process(frame(ds, size), now_ns)
            self._fates[size, cpu, flow, left is not None and left[15] == ETM] += 1
        last = locks[-len(locks) // 4 :]
        self.locked_share = (last[-1] - last[0]) / len(last)
        """Of the last quarter of the packets."""
        self.bytes, self.exact_bytes = (
            Counter({name: count.bytes for name, count in each.counters()}) for each in (marker, model)
        )

    @property
    def error(self):
        """The largest difference in any counter's bytes, as a share of the offered bytes."""
        assert self.bytes.total() == self.exact_bytes.total()
        differences = (abs(self.bytes[name] - exact) for name, exact in self.exact_bytes.items())
        return max(differences) / self.bytes.total()

    def bias(self, by):
        """How far the excess-marked share of any `size`, `cpu` or `flow` is from the mean, relatively."""
        column = ("size", "cpu", "flow").index(by)
        sent, marked = Counter(), Counter()
        for fate, packets in self._fates.items():
            sent[fate[column]] += packets
            marked[fate[column]] += packets * fate[-1]
        return max(abs(marked[group] / sent[group] * sent.total() / marked.total() - 1) for group in sent)
