"""What the edge's loop owns. Other threads may read `setup`, and nothing else."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from pcn._dataplane.edge.interface import PeerCounters
from pcn._dataplane.edge.maps import EdgeMaps
from pcn._node.alarms import Alarms
from pcn._node.edge.flows import FlowTable
from pcn._node.edge.reconciler import Reconciler
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.setup import Setup
from pcn._node.edge.signalling import Signalling
from pcn._node.store import Store
from pcn._rules.edge.decision import DecisionPoint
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
        self.table = FlowTable(self.withdraw)
        self.reconciler = Reconciler(self.table, maps, store, publish, alarms)

    def count(self, name: str, counter: str) -> None:
        if peer := self.peers.get(name):
            peer.tally[counter] += 1

    def withdraw(self, record: FlowRecord) -> None:
        """Its egress has nothing more to restore."""
        if peer := self.peers.get(record.peer):
            peer.signalling.wish(record.key, None)
