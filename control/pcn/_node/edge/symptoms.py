"""Turns what the boundary programs have counted into alarms."""

import asyncio
import time

from pcn._dataplane.edge.interface import ALARMS
from pcn._node.edge.state import EdgeState

_PACKETS_SECONDS, _MARKING_SECONDS = 0.2, 1.0


class Symptoms:
    """Each method is one turn of a job."""

    def __init__(self, state: EdgeState) -> None:
        self._state = state
        self._counts = state.maps.alarm_counts()

    async def look_at_packets(self) -> None:
        await asyncio.sleep(_PACKETS_SECONDS)
        before, self._counts = self._counts, self._state.maps.alarm_counts()
        edge = self._state.setup.edge
        for kind, count in self._counts.items():
            if count > before[kind] and (edge.tunnel_ecn_alarms or not kind.startswith("tunnel_ecn_")):
                self._state.alarms.report(kind, edge.name, ALARMS[kind])

    async def look_at_marking(self) -> None:
        await asyncio.sleep(_MARKING_SECONDS)
        state, now_ns = self._state, time.monotonic_ns()
        for name, counted in state.maps.counters().items():
            marked = {mark: getattr(counted, mark).bytes for mark in ("excess_marked", "threshold_marked")}
            if finding := state.peers[name].marking.take(now_ns, marked, state.setup.domain.behaviour):
                message = (
                    f"traffic from {name} has arrived {finding}; a link on its path is short of capacity, "
                    f"or {name} is not acting on this node's reports"
                )
                state.alarms.report("persistent_marking", name, message)
