"""What the edge's loop owns. Other threads may read `setup`, and nothing else."""

import asyncio
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pcn._dataplane.edge.flow_key import Address
from pcn._dataplane.edge.interface import EgressFlow, PeerCounters
from pcn._dataplane.edge.maps import EdgeMaps
from pcn._node.alarms import Alarms
from pcn._node.edge.flows import FlowTable
from pcn._node.edge.reconciler import Reconciler
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.setup import Setup
from pcn._node.edge.signalling import Signalling
from pcn._node.store import Store
from pcn._rules.edge.decision import DecisionPoint
from pcn._rules.edge.detours import Detours
from pcn._rules.edge.measurement import ReportGate
from pcn._rules.edge.persistence import MarkingWatch
from pcn._rules.edge.report_order import ReportOrder


class Reading(NamedTuple):
    time_ns: int
    counters: dict[str, PeerCounters]


@dataclass
class Peer:
    point: DecisionPoint
    signalling: Signalling
    """Never used if the peer has a link in place of a url."""
    order: ReportOrder = field(default_factory=ReportOrder)
    gate: ReportGate = field(default_factory=ReportGate)
    marking: MarkingWatch = field(default_factory=MarkingWatch)
    tally: Counter[str] = field(default_factory=Counter)
    refusal: str | None = None
    """The code of the latest refusal."""
    refused_ns: int = 0


class EdgeState:
    def __init__(
        self, setup: Setup, maps: EdgeMaps, store: Store, publish: Callable[..., object], alarms: Alarms
    ) -> None:
        self.setup, self.maps, self.publish, self.alarms = setup, maps, publish, alarms
        self.peers: dict[str, Peer] = {}
        self.detours = Detours()
        self.must_place_flows = asyncio.Event()
        self.table = FlowTable(self.withdraw)
        self.reconciler = Reconciler(self.table, maps, store, publish, alarms)

    def count(self, name: str, counter: str) -> None:
        if peer := self.peers.get(name):
            peer.tally[counter] += 1

    def route(self, src: Address | None, dst: Address) -> str:
        """Raises SettingsError if there is no way."""
        return self.choose(self.setup.route(src, dst))

    def choose(self, twins: tuple[str, ...]) -> str:
        """Of a site's edges, one that works. Without the tunnel routing chooses, so any may refuse."""

        def unfitness(name: str) -> tuple[bool, bool, bool, float]:
            point = self.peers[name].point
            is_worse = point.refuses_flows == self.setup.tunnels_to(name)
            load = point.flows.declared_rate if self.setup.tunnels_to(name) else 0
            return point.latest is None, point.delivery.is_lossy, is_worse, load

        return min(twins, key=unfitness) if len(twins) > 1 else twins[0]

    def wish(self, record: FlowRecord, flow: EgressFlow | None) -> None:
        """What its egress is to restore, whichever of a site's edges that is."""
        for name in (record.peer, *self.setup.twins.get(record.peer, ())):
            if peer := self.peers.get(name):
                peer.signalling.wish(record.key, flow)

    def note_refusal(self, name: str, code: str) -> None:
        if peer := self.peers.get(name):
            peer.refusal, peer.refused_ns = code, time.monotonic_ns()

    def withdraw(self, record: FlowRecord) -> None:
        self.wish(record, None)
