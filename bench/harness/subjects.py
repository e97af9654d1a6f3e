"""The markers that test runs time, each loaded as in production and attached nowhere."""

import struct
from collections import Counter
from typing import NamedTuple, Protocol

from bench.harness.peers import bpf_object
from pcn._dataplane import layout
from pcn._dataplane.bpf import Program
from pcn._dataplane.interfaces import Device
from pcn._dataplane.loader import Loaded, LoadRequest, load
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._rules.link import Hook
from pcn._rules.link_plan import LinkPlan, plan_link
from pcn._rules.meters import TOKENS_PER_BYTE
from pcn._rules.settings import Settings, parse_settings

LOOPBACK_INDEX = 1
"""A test run claims to be on this device."""

HOOKS: dict[str, Hook] = {"xdp": "xdp", "tc": "tc-egress"}
LINK = "wan"


class Rates(NamedTuple):
    """Of one link with both meters and the default depths."""

    threshold_bps: int
    excess_bps: int

    def as_link(self) -> dict[str, object]:
        return {"threshold": {"rate": self.threshold_bps}, "excess": {"rate": self.excess_bps}}

    def settings(self, **link: object) -> Settings:
        return parse_settings({"links": {LINK: link | self.as_link()}})

    def plan(self, **link: object) -> LinkPlan:
        return plan_link(self.settings(**link), LINK)


UNREACHABLE = Rates(40 * 10**9, 50 * 10**9)


class Subject(Protocol):
    hook: str
    loaded: Loaded
    program: Program

    def set_rates(self, rates: Rates) -> None: ...

    def packets(self) -> Counter[str]:
        """By the names of the product's counters."""


class Product:
    """Its links are on consecutive interfaces."""

    def __init__(
        self,
        hook: str,
        batching: bool,
        links: int = 1,
        source: str = "marker",
        first_ifindex: int = LOOPBACK_INDEX,
        watch: bool = False,
    ) -> None:
        name = layout.PROGRAM_NAMES[HOOKS[hook]]
        self.hook, self._link = hook, {"batching": batching, "watch": watch}
        self.loaded = load(LoadRequest(source, programs=[name]))
        self.program = self.loaded.programs[name]
        self._maps = MarkerMaps(self.loaded.maps)
        self._devices = [Device(f"link{i}", first_ifindex + i, True) for i in range(links)]

    def set_rates(self, rates: Rates) -> None:
        plan = rates.plan(**self._link)
        self._maps.put_in_force({d.name: Placed(plan, HOOKS[self.hook], d) for d in self._devices})

    def packets_by_link(self) -> list[Counter[str]]:
        links = (self._maps.tallies.read(device.name)[0] for device in self._devices)
        return [Counter({name: count.packets for name, count in counters}) for counters in links]

    def packets(self) -> Counter[str]:
        return sum(self.packets_by_link(), Counter())


class Textbook:
    _COUNTERS = ("other", "threshold_marked", "unchanged", "excess_marked")

    def __init__(self, hook: str) -> None:
        self.hook = hook
        self.loaded = load(LoadRequest(bpf_object("textbook"), programs=[f"textbook_{hook}"]))
        (self.program,) = self.loaded.programs.values()

    def set_rates(self, rates: Rates) -> None:
        plan = rates.plan()
        assert plan.threshold and plan.excess
        link = bytes(16)
        for bucket in (plan.threshold, plan.excess):
            link += struct.pack("qqq", bucket.rate, *[bucket.depth_bytes * TOKENS_PER_BYTE] * 2)
        link += struct.pack("q", plan.threshold.mark_below_bytes * TOKENS_PER_BYTE)
        self.loaded.maps["links"].set(LOOPBACK_INDEX, link)

    def packets(self) -> Counter[str]:
        counts: Counter[str] = Counter()
        for key, name in enumerate(self._COUNTERS):
            for packets, _ in struct.iter_unpack("QQ", self.loaded.maps["counts"].get(key) or b""):
                counts[name] += packets
        return counts
