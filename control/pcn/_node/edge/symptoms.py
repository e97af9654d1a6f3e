"""Turns what the boundary programs have counted, and what they have failed to match, into alarms."""

import asyncio
import socket
import time
from collections import defaultdict
from collections.abc import Iterator

from pcn._dataplane.edge.interface import ALARMS, Address, FlowKey, Stray
from pcn._dataplane.interfaces import addresses_by_ifindex
from pcn._node.edge.loop import in_slices
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.state import EdgeState
from pcn._node.surroundings import route_faults
from pcn._rules.dscp import dscp_name
from pcn._rules.edge.strays import likely_cause, route_of
from pcn._rules.units import NS_PER_SECOND

_PACKETS_SECONDS, _PEERS_SECONDS = 0.2, 1.0
# Media may begin a moment before its flow is admitted, and outlast it. Signalling sends fewer packets.
_STREAM_NS, _STREAM_PACKETS_PER_SECOND = 2 * NS_PER_SECOND, 8
_NEVER_MEDIA = (socket.IPPROTO_TCP, socket.IPPROTO_ICMP, socket.IPPROTO_ICMPV6)
"""ssh and ping use EF too."""
_STRAYS_EXPLAINED, _FLOWS_COMPARED = 16, 64
# A flow is silent while its phone rings, so silence alone must last longer than that.
_MISROUTED_SECONDS, _UNEXPLAINED_SECONDS = 2, 60

_UNADMITTED = (
    "packets in {dscp} from {route} belong to no flow, so they are not protected. Ask for their flow by "
    "these addresses and ports, as they are after any NAT, or set edge.auto. If they are meant to share the "
    "class, name their DSCP in a link's `competing`"
)
_UNEXPLAINED = (
    "no packet has ever matched a flow to {peer}. If its calls are up, look for NAT on this node, another "
    "interface than edge.inside, or media on other ports than were asked for"
)


class Symptoms:
    """Each coroutine is one turn of a job."""

    def __init__(self, state: EdgeState) -> None:
        self._state = state
        self._counts = state.maps.alarm_counts()
        self._strays: dict[FlowKey, Stray] = {}
        self._explained: set[str] = set()
        self._sent: dict[str, tuple[int, float]] = {}
        """For each peer, its packets, and since when it has had flows that added none."""

    async def look_at_packets(self) -> None:
        await asyncio.sleep(_PACKETS_SECONDS)
        before, self._counts = self._counts, self._state.maps.alarm_counts()
        edge = self._state.setup.edge
        for kind, count in self._counts.items():
            if count > before[kind] and (edge.tunnel_ecn_alarms or not kind.startswith("tunnel_ecn_")):
                self._state.alarms.report(kind, edge.name, ALARMS[kind])

    async def look_at_peers(self) -> None:
        await asyncio.sleep(_PEERS_SECONDS)
        state, now_ns, sent, silent = self._state, time.monotonic_ns(), {}, {}
        for name, counted in state.maps.counters().items():
            marked = {mark: getattr(counted, mark).bytes for mark in ("excess_marked", "threshold_marked")}
            if finding := state.peers[name].marking.take(now_ns, marked, state.setup.domain.behaviour):
                message = (
                    f"traffic from {name} has arrived {finding}; a link on its path is short of capacity, "
                    f"or {name} is not acting on this node's reports"
                )
                state.alarms.report("persistent_marking", name, message)
            if state.peers[name].point.flows:
                packets, now = counted.sent.packets + counted.dropped.packets, time.monotonic()
                sent[name] = (
                    before if (before := self._sent.get(name)) and before[0] == packets else (packets, now)
                )
                if now - sent[name][1] >= _MISROUTED_SECONDS:
                    silent[name] = not packets and now - sent[name][1] >= _UNEXPLAINED_SECONDS
        self._sent = sent
        for name, message in self._explain_silence(silent):
            state.alarms.report("flows_unmatched", name, message)

    def _explain_silence(self, has_never_sent: dict[str, bool]) -> Iterator[tuple[str, str]]:
        table, setup = self._state.table, self._state.setup
        newest = {name: table.by_id[table.admitted[name].newest()].key.dst for name in has_never_sent}
        faults = route_faults(setup.edge, newest) if newest else {}
        for name, is_unexplained in has_never_sent.items():
            if name in faults:
                yield name, f"its flows match no packet: {faults[name]}"
            elif is_unexplained and name not in self._explained:
                yield name, _UNEXPLAINED.format(peer=name)

    def take(self, stray: Stray) -> None:
        is_stream = stray.age_ns >= _STREAM_NS and stray.packets_per_second >= _STREAM_PACKETS_PER_SECOND
        if is_stream and (len(self._strays) < _STRAYS_EXPLAINED or self._is_in_class(stray)):
            self._strays[stray.key] = stray

    def _is_in_class(self, stray: Stray) -> bool:
        return stray.dscp in (*self._state.setup.domain.dscp, *(self._state.setup.domain.dscp_m or ()))

    async def look_at_strays(self) -> None:
        state = self._state
        await asyncio.sleep(_PEERS_SECONDS + len(state.table.by_id) / 20_000)
        strays, self._strays = sorted(self._strays.values(), key=self._is_in_class)[-_STRAYS_EXPLAINED:], {}
        self._explained.clear()
        if not strays:
            return
        silent = await self._silent_flows({stray.key.dst for stray in strays})
        own = (
            {each.ip for addresses in addresses_by_ifindex().values() for each in addresses} if silent else ()
        )
        competing = {
            dscp for link in state.setup.links.values() if link.competing for dscp in link.competing.dscp
        }
        for stray in (stray for stray in strays if not state.table.matching(stray.key)):
            flows = [flow for flow in silent[stray.key.dst] if flow.key.protocol == stray.key.protocol]
            is_in_class = self._is_in_class(stray) and stray.dscp not in competing
            if cause := likely_cause(stray.key, is_in_class, (flow.key for flow in flows), own):
                state.alarms.report("flows_unmatched", flows[0].peer, cause)
                self._explained.add(flows[0].peer)
            elif is_in_class and stray.key.protocol not in _NEVER_MEDIA:
                message = _UNADMITTED.format(dscp=dscp_name(stray.dscp), route=route_of(stray.key))
                state.alarms.report("unadmitted_traffic", state.setup.edge.name, message)

    async def _silent_flows(self, addresses: set[Address]) -> defaultdict[Address, list[FlowRecord]]:
        """To each address, the newest admitted flows that have never matched a packet."""
        silent, compared = defaultdict[Address, list[FlowRecord]](list), dict.fromkeys(addresses, 0)
        async for part in in_slices(list(reversed(self._state.table.by_key.values())), 4096):
            for record in part:
                if (
                    compared.get(record.key.dst, _FLOWS_COMPARED) < _FLOWS_COMPARED
                    and record.state == "admitted"
                ):
                    compared[record.key.dst] += 1
                    if not self._state.maps.traffic(record.key).packets:
                        silent[record.key.dst].append(record)
        return silent
