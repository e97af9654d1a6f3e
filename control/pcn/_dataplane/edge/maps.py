"""The flows and counters of a boundary node in the kernel: all that outlives a change of settings."""

import os
import struct
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import islice

from pcn._dataplane.bpf import LOCKED, Map
from pcn._dataplane.edge.interface import (
    ALARM_NUMBERS,
    MAX_FLOW_RATE_BPS,
    Count,
    EdgeConfig,
    EgressFlow,
    FlowKey,
    FlowTraffic,
    IngressFlow,
    PeerCounters,
    ProbeArrival,
    Stray,
)
from pcn._dataplane.edge.probes import ProbeSender
from pcn._dataplane.edge.structs import (
    HOST_PAIR,
    NANOBITS_PER_BYTE,
    RECEIVED,
    SENT,
    U64,
    EdgeFlow,
    EdgeProbe,
    EdgeStray,
    EdgeUnawaited,
    filter_bit,
    host_pair_of,
    kind_of,
    pack_key,
    peer_id,
    set_policer,
    unpack_key,
)
from pcn._rules.alarm_kinds import AlarmKind

STATE_MAPS = (
    "edge_flows",
    "edge_peers",
    "edge_alarms",
    "edge_marked",
    "edge_datagrams",
    "edge_path_mtus",
    "edge_probes_out",
    "edge_probes_in",
    "edge_unawaited",
    "edge_strays",
    "edge_notices",
)

_WORDS_PER_PEER = 2 * len(PeerCounters._fields)
_LEAST_BURST_NANOBITS = 3000 * NANOBITS_PER_BYTE
# A flow this fast may be video, whose key frames take up to a second's worth of its rate.
_LEAST_VIDEO_BPS, _KEY_FRAME_NS, _KEY_FRAME_NANOBITS = 200_000, 10**9, 2_000_000 * NANOBITS_PER_BYTE


@dataclass(slots=True)
class _HostPair:
    """The flows between two hosts. A fragment that overtakes its ports is policed to their sum."""

    latest: EdgeFlow
    rates_bps: dict[bytes, int] = field(default_factory=dict)
    total_bps: int = 0


class EdgeMaps:
    """Has handles of its own, so a new load never holds it up. Calls must not overlap.

    A write that has failed may be repeated. It sets no limits: those are the flow table's.
    """

    def __init__(self, maps: Mapping[str, Map], config: EdgeConfig, probes: ProbeSender) -> None:
        self._maps = {name: Map(os.dup(maps[name].fd)) for name in STATE_MAPS}
        self._flows = self._maps["edge_flows"]
        self._pairs: defaultdict[bytes, _HostPair] = defaultdict(lambda: _HostPair(EdgeFlow()))
        self._unawaited = self._maps["edge_unawaited"].view(EdgeUnawaited).bits
        self._pairs_by_bit = Counter[int]()
        self._probes = probes
        self.follow(config)

    def follow(self, config: EdgeConfig) -> None:
        self._config = config
        self._peer_names = {peer_id(name): name for name in config.peers}

    def close(self) -> None:
        self._probes.close()
        for handle in self._maps.values():
            handle.close()

    def adopt(self) -> tuple[dict[FlowKey, IngressFlow], dict[FlowKey, EgressFlow]]:
        """Take over the entries that are there, which an earlier process may have left."""
        sent, received, pairs = {}, {}, set()
        for key in list(self._flows):
            pairs.add(host_pair_of(key))
            if (kind := kind_of(key)) & HOST_PAIR or not (entry := self._read(key)):
                continue
            self._note(key, entry)
            if kind == RECEIVED:
                dscp = entry.dscp if entry.restores_dscp else None
                received[unpack_key(key)] = EgressFlow(bool(entry.ecn), dscp)
            else:
                peer = self._peer_names.get(entry.peer, "")
                flags = bool(entry.ecn), bool(entry.terminated)
                sent[unpack_key(key)] = IngressFlow(
                    peer, entry.rate_bps, *flags, entry.id, is_learnt=bool(entry.is_learnt)
                )
        for pair in pairs:  # That process may have died between writing a flow and writing its pair.
            self._write_pair(pair)
        bits = bytearray(b"\xff" * len(self._unawaited))
        for bit in self._pairs_by_bit:
            bits[bit // 8] &= ~(1 << bit % 8)
        self._unawaited[:] = bits
        return sent, received

    def set_flow(self, key: FlowKey, flow: IngressFlow | None) -> None:
        """Add or replace a flow that this node sends, or with None remove it."""
        packed, entry = pack_key(key, SENT), None
        if flow:
            entry = self._read(packed)
            if entry is None or entry.id != flow.id:
                entry = EdgeFlow(id=flow.id, is_learnt=flow.is_learnt)
            entry.peer, entry.ecn, entry.terminated = peer_id(flow.peer), flow.ecn, flow.terminated
            set_policer(entry, flow.rate_bps, self._burst_nanobits(flow.rate_bps, flow.burst_bytes))
        self._write(packed, entry)

    def move_flow(self, old: FlowKey, new: FlowKey) -> None:
        """Carry a flow's counts to its new key, ahead of `set_flow` for both."""
        if old != new and (entry := self._read(pack_key(old, SENT))):
            self._write(pack_key(new, SENT), entry)

    def set_egress_flow(self, key: FlowKey, flow: EgressFlow | None) -> None:
        entry = flow and EdgeFlow(ecn=flow.ecn, restores_dscp=flow.dscp is not None, dscp=flow.dscp or 0)
        self._write(pack_key(key, RECEIVED), entry)

    def traffic(self, key: FlowKey) -> FlowTraffic:
        entry = self._read(pack_key(key, SENT)) or EdgeFlow()
        return FlowTraffic(entry.packets, entry.bytes, entry.policed, entry.updated_ns)

    def _read(self, key: bytes) -> EdgeFlow | None:
        value = self._flows.get(key, LOCKED)
        return EdgeFlow.from_buffer_copy(value) if value else None

    def _burst_nanobits(self, rate_bps: int, burst_bytes: int | None = None) -> int:
        ahead = rate_bps * self._config.jitter_ns
        if burst_bytes:
            return ahead + burst_bytes * NANOBITS_PER_BYTE
        if rate_bps >= _LEAST_VIDEO_BPS and self._config.jitter_ns >= EdgeConfig.jitter_ns:  # Less is meant.
            return max(ahead, min(rate_bps * _KEY_FRAME_NS, _KEY_FRAME_NANOBITS))
        return max(ahead, _LEAST_BURST_NANOBITS)

    def _write(self, key: bytes, entry: EdgeFlow | None) -> None:
        if entry:
            self._flows.set(key, bytes(entry))
        else:
            self._flows.delete(key)
        self._write_pair(self._note(key, entry))

    def _note(self, key: bytes, entry: EdgeFlow | None) -> bytes:
        """Gives the key of its pair."""
        if (pair_key := host_pair_of(key)) not in self._pairs:
            self._count_pair(pair_key, 1)
        pair = self._pairs[pair_key]
        pair.total_bps -= pair.rates_bps.pop(key, 0)
        if entry:
            pair.rates_bps[key] = 0 if entry.terminated else entry.rate_bps
            pair.total_bps += pair.rates_bps[key]
            if not entry.terminated:
                pair.latest = entry
        return pair_key

    def _count_pair(self, key: bytes, change: int) -> None:
        if kind_of(key) == SENT | HOST_PAIR:
            self._pairs_by_bit[bit := filter_bit(key)] += change
            self._unawaited[bit // 8] &= ~(1 << bit % 8)
            if not self._pairs_by_bit[bit]:
                del self._pairs_by_bit[bit]
                self._unawaited[bit // 8] |= 1 << bit % 8

    def _write_pair(self, key: bytes) -> None:
        if (pair := self._pairs.get(key)) is None or not pair.rates_bps:
            if self._pairs.pop(key, None):
                self._count_pair(key, -1)
            self._flows.delete(key)
            return
        entry = EdgeFlow.from_buffer_copy(pair.latest)
        entry.terminated, entry.spent_nanobits = not pair.total_bps, 0
        rate_bps = min(pair.total_bps, MAX_FLOW_RATE_BPS)
        set_policer(entry, rate_bps, self._burst_nanobits(rate_bps))
        self._flows.set(key, bytes(entry))

    def counters(self) -> dict[str, PeerCounters]:
        """Of every configured peer."""
        counters = {}
        for number, name in self._peer_names.items():
            totals = _sum_over_cpus(self._maps["edge_peers"].get(U64.pack(number)), _WORDS_PER_PEER)
            counters[name] = PeerCounters(*map(Count, totals[::2], totals[1::2]))
        return counters

    def alarm_counts(self) -> dict[AlarmKind, int]:
        """Cumulative packets for each name in ALARMS."""
        alarms = self._maps["edge_alarms"]
        return {name: _sum_over_cpus(alarms.get(number), 1)[0] for name, number in ALARM_NUMBERS.items()}

    def drain_excess_marked(self) -> dict[str, list[FlowKey]]:
        """By peer, the flows with an excess-marked packet since the last call: the latest 4,096 at most."""
        marked = defaultdict(list)
        for key, value in _drain(self._maps["edge_marked"]):
            if name := self._peer_names.get(U64.unpack(value)[0]):
                marked[name].append(unpack_key(key))
        return dict(marked)

    def drain_strays(self, most: int) -> list[Stray]:
        """Streams of no flow. Each is given once it has lasted 30 ms, and then every second."""
        strays = []
        for key, value in _drain(self._maps["edge_notices"], most):
            seen = EdgeStray.from_buffer_copy(value)
            seconds = max(seen.last_ns - seen.since_ns, 1) / 1e9
            rates = 8 * seen.bytes / seconds, seen.packets / seconds
            age_ns = seen.last_ns - seen.first_ns
            strays.append(Stray(unpack_key(key), seen.ds >> 2, bool(seen.is_candidate), age_ns, *rates))
        return strays

    def send_probe(self, key: FlowKey, peer: str, probe_id: int) -> None:
        """Send one PSDM probe along the path that the flow would take. `probe_id` is 64 random bits."""
        self._probes.send(key, self._config.dscp[0], probe_id, peer_id(peer))

    def drain_probes(self) -> list[ProbeArrival]:
        """The probes that have arrived since the last call."""
        arrivals = []
        for key, value in _drain(self._maps["edge_probes_in"]):
            probe = EdgeProbe.from_buffer_copy(value)
            if name := self._peer_names.get(probe.peer):
                arrivals.append(ProbeArrival(name, U64.unpack(key)[0], bool(probe.marked)))
        return arrivals


def _sum_over_cpus(value: bytes | None, words: int) -> list[int]:
    copies = struct.iter_unpack(f"{words}Q", value or bytes(8 * words))
    return [sum(column) for column in zip(*copies, strict=True)]


def _drain(source: Map, most: int | None = None) -> Iterator[tuple[bytes, bytes]]:
    # An eviction under the walk starts it over, so under heavy traffic it needs a bound.
    for key in set(islice(source, most or source.shape.entries)):
        if (value := source.get(key)) is not None:
            source.delete(key)
            yield key, value
