"""A boundary node at work: ingress, egress and decision point on one loop, and the programs beneath them."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from pcn._dataplane.edge.programs import EdgePrograms
from pcn._errors import PcnError
from pcn._node.alarms import Alarms
from pcn._node.edge.decision_point import DecisionPoints
from pcn._node.edge.egress import Egress
from pcn._node.edge.ingress import Ingress
from pcn._node.edge.learning import Learner
from pcn._node.edge.loop import EdgeLoop
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.setup import Setup
from pcn._node.edge.signalling import Signalling
from pcn._node.edge.state import EdgeState, Peer, Reading
from pcn._node.edge.symptoms import Symptoms
from pcn._node.peer_credentials import PeerCredentials
from pcn._node.store import Store
from pcn._rules.alarm_kinds import AlarmKind, Faults
from pcn._rules.counters import Counters
from pcn._rules.edge.messages import PeerMessage, Report
from pcn._rules.settings import Settings
from pcn._rules.units import NS_PER_SECOND

_ALARMS_OF_A_PEER = (
    "peer_lost",
    "path_loss",
    "peer_mismatch",
    "reports_undelivered",
    "exit_not_agreed",
    "flows_unmatched",
    "tunnel_needed",
)
_LEARNING_SECONDS, _STRAYS_SECONDS, _STRAYS_AT_ONCE = 0.02, 0.2, 64

ReadLink = Callable[[str], Counters | None]


def wait_until_interval_ends_ns(wall_ns: int, interval_ns: int) -> int:
    """Intervals end on multiples of the wall clock, so nodes that keep time measure the same traffic.

    Ingresses that share a bottleneck then act together, each on its own share of the overload.
    """
    wait_ns = interval_ns - wall_ns % interval_ns
    return wait_ns if wait_ns >= interval_ns // 2 else wait_ns + interval_ns


class Edge:
    """Its own methods are for other threads. Those of its parts are reached through `loop.submit`."""

    def __init__(self, state: EdgeState, credentials: PeerCredentials, read_link: ReadLink) -> None:
        self._state, self._credentials = state, credentials
        self._symptoms = Symptoms(state)
        self.ingress, self.egress, self.points = (
            Ingress(state),
            Egress(state),
            DecisionPoints(state, read_link),
        )
        self._learner = Learner(state, self.ingress.admission)
        self.loop = EdgeLoop(partial(state.alarms.report, "edge_fault"))
        self.loop.submit(self._start).result()

    def _start(self) -> None:
        self._follow(self._state.setup, is_first=True)
        jobs = {
            "measurement": self._measure,
            "flow table": self._state.reconciler.follow_table,
            "state file": self._state.reconciler.save_some,
            "expiry": self.ingress.expire,
            "ingress routes": self.ingress.follow_routes,
            "egress routes": self.egress.follow_routes,
            "packet alarms": self._symptoms.look_at_packets,
            "peer alarms": self._symptoms.look_at_peers,
            "stray alarms": self._symptoms.look_at_strays,
            "strays": self._take_strays,
            "learnt flows": self._learner.scan,
        }
        for name, turn in jobs.items():
            self.loop.repeat(name, turn)

    def follow(self, setup: Setup) -> None:
        self.loop.submit(self._follow, setup).result()

    def _follow(self, setup: Setup, is_first: bool = False) -> None:
        state = self._state
        routes_changed = is_first or not setup.routes_as(state.setup)
        before, state.setup = state.setup, setup
        state.maps.follow(setup.plane_config)
        kept = {
            name
            for name, peer in setup.peers.items()
            if name in state.peers and peer.link == before.peers[name].link
        }
        for name in state.peers.keys() - kept:
            state.peers.pop(name).signalling.close()
            state.detours.forget(name)
            for kind in _ALARMS_OF_A_PEER:
                state.alarms.clear(kind, name)
        earlier, state.peers = state.peers, {}
        for name, wanted in setup.peers.items():
            peer = state.peers[name] = earlier.get(name) or Peer(
                self.points.new_point(name),
                Signalling(wanted.url or "", setup.heading(name), self._credentials, state.alarms),
            )
            peer.signalling.follow(wanted.url or "", setup.heading(name))
        self.points.follow(before)
        self.ingress.admission.follow()
        if routes_changed:
            state.must_place_flows.set()
        self.egress.follow(routes_changed)

    async def _measure(self) -> None:
        state = self._state
        await asyncio.sleep(
            wait_until_interval_ends_ns(time.time_ns(), state.setup.interval_ns) / NS_PER_SECOND
        )
        reading = Reading(time.monotonic_ns(), state.maps.counters())
        self.points.on_reading(reading)
        self.egress.end_interval(reading)

    async def _take_strays(self) -> None:
        await asyncio.sleep(_LEARNING_SECONDS if self._state.setup.edge.auto else _STRAYS_SECONDS)
        for stray in self._state.maps.drain_strays(_STRAYS_AT_ONCE):
            if not self._learner.take(stray):
                self._symptoms.take(stray)

    def check_heading(self, message: PeerMessage) -> None:
        """Refuse a message from a stranger, meant for another node, or made under other settings."""
        setup, alarms = self._state.setup, self._state.alarms
        try:
            setup.check_heading(message)
        except PcnError as error:
            # Strangers share one subject, so that made-up names cannot fill the list of alarms.
            is_known = message.sender in setup.peers
            kind: AlarmKind = "peer_mismatch" if is_known else "unknown_peer"
            subject = message.sender if is_known else setup.edge.name
            alarms.report(kind, subject, f"a peer's messages are ignored: {error}")
            if isinstance(message, Report):
                self.loop.post("decision", partial(self._state.count, message.sender, "reports_ignored"))
            raise
        alarms.clear("peer_mismatch", message.sender)

    def close(self) -> None:
        """The kernel goes on carrying the admitted flows."""

        async def finish() -> None:
            for peer in self._state.peers.values():
                peer.signalling.close()
            await self._state.reconciler.finish()

        self.loop.close(finish)
        self._state.maps.close()


class EdgeRole:
    """Starts, changes and stops the edge. A change is `prepare`, which can fail, then `commit` or `abandon`.

    Programs load on the caller's thread, so measurement goes on meanwhile. Calls must not overlap.
    """

    def __init__(
        self,
        programs: EdgePrograms,
        store: Store,
        publish: Callable[..., object],
        alarms: Alarms,
        credentials: PeerCredentials,
        read_link: ReadLink,
    ) -> None:
        self.edge: Edge | None = None
        self._programs, self._store, self._credentials = programs, store, credentials
        self._publish, self._alarms, self._read_link = publish, alarms, read_link
        self._setup: Setup | None = None
        self._starting: EdgeState | None = None
        self._faults: Faults = {}

    def prepare(self, settings: Settings, has_stored_flows: bool) -> None:
        setup = self._setup = Setup(settings, settings.edge) if settings.edge else None
        rows = self._store.load_flows() if setup and has_stored_flows and not self.edge else []
        stored = [FlowRecord.from_stored(*row) for row in rows]
        self._programs.prepare(setup.plane_config if setup else None)
        if setup and not self.edge:
            state = EdgeState(setup, self._programs.open_maps(), self._store, self._publish, self._alarms)
            self._starting = state
            state.table.restore(stored, *state.maps.adopt())

    def commit(self) -> None:
        starting, self._starting = self._starting, None
        if starting:
            starting.reconciler.write_some(len(starting.table.unwritten))
            self.edge = Edge(starting, self._credentials, self._read_link)
        elif self.edge and self._setup:
            self.edge.follow(self._setup)
        elif self.edge:
            self._stop()
            with suppress(PcnError):  # Whatever it stored while stopping. A later [edge] would not read them.
                self._store.forget_flows()
        self._programs.commit()
        self.report_faults()

    def abandon(self) -> None:
        if self._starting:
            self._starting.maps.close()
        self._starting = None
        self._programs.abandon()

    def interfaces_changed(self) -> None:
        self._programs.interfaces_changed()
        self.report_faults()

    def report_faults(self) -> None:
        before, self._faults = self._faults, self._programs.faults()
        for alarm in before.keys() - self._faults.keys():
            self._alarms.clear(*alarm)
        for alarm, message in self._faults.items():
            self._alarms.report(*alarm, message)

    def _stop(self) -> None:
        edge, self.edge = self.edge, None
        if edge:
            edge.close()

    def close(self) -> None:
        self._stop()
        self._programs.close()
