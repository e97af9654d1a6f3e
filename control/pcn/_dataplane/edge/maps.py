"""The flows and counters of a boundary node in the kernel: all that outlives a change of settings."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping

from pcn._dataplane.bpf import LOCKED, Map
from pcn._dataplane.edge.flow_key import HOST_PAIR, KIND, RECEIVED, FlowKey, filter_bit, host_pair_of
from pcn._dataplane.edge.interface import (
    ALARM_NUMBERS,
    MAX_FLOW_RATE_BPS,
    Count,
    EdgeConfig,
    EgressFlow,
    FlowTraffic,
    IngressFlow,
    PeerCounters,
    ProbeArrival,
    Stray,
)
from pcn._dataplane.edge.probes import ProbeSender
from pcn._dataplane.edge.structs import (
    FLOW_FIELDS,
    NANOBITS_PER_BYTE,
    U64,
    EdgeFlow,
    EdgeProbe,
    EdgeStray,
    EdgeUnawaited,
    peer_id,
    set_policer,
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


class EdgeMaps:
    """Has handles of its own, so a new load never holds it up. Calls must not overlap.

    A write that has failed may be repeated. It sets no limits: those are the flow table's.
    """

    def __init__(self, maps: Mapping[str, Map], config: EdgeConfig, probes: ProbeSender) -> None:
        self._maps = {name: Map(os.dup(maps[name].fd)) for name in STATE_MAPS}
        self._flows = self._maps["edge_flows"]
        self._pairs: dict[bytes, tuple[int, int]] = {}
        """Two hosts' flows and their total rate, to which a fragment that overtakes its ports is held."""
        self._last_read: dict[str, tuple[bytes | None, PeerCounters]] = {}
        self._unawaited = self._maps["edge_unawaited"].view(EdgeUnawaited).bits
        self._pairs_by_bit = Counter[int]()
        self._probes = probes
        self.follow(config)

    def follow(self, config: EdgeConfig) -> None:
        self._config = config
        self._peer_names = {peer_id(name): name for name in config.peers}
        self._last_read = dict.fromkeys(config.peers, (None, PeerCounters()))

    def close(self) -> None:
        self._probes.close()
        for handle in self._maps.values():
            handle.close()

    def adopt(self) -> Iterator[tuple[FlowKey, IngressFlow | EgressFlow]]:
        """Take over the entries that an earlier process has left. Read them all before any other call."""
        pairs, found_bps, examples = self._pairs, {}, {}
        pairs.clear()
        for key, value in self._flows.items():
            fields = FLOW_FIELDS.unpack(value)
            _, terminated, ecn, restores_dscp, dscp, peer, rate_bps = fields[:7]
            if key[KIND] & HOST_PAIR:
                found_bps[key] = rate_bps
                continue
            flows, total_bps = pairs.get(pair := host_pair_of(key), (0, 0))
            pairs[pair] = flows + 1, total_bps if terminated else total_bps + rate_bps
            flow_key = FlowKey.from_kernel(key)
            if not (flows and terminated):
                examples[pair] = key
            if key[KIND] == RECEIVED:
                yield flow_key, EgressFlow(ecn > 0, dscp if restores_dscp else None)
            else:
                name, flow_id, is_learnt = self._peer_names.get(peer, ""), fields[11], fields[15] > 0
                yield flow_key, IngressFlow(name, rate_bps, ecn > 0, terminated > 0, flow_id, None, is_learnt)
        # That process may have died between writing a flow and writing its pair.
        for pair, (_, total_bps) in pairs.items():
            if found_bps.pop(pair, None) != total_bps:
                self._write_pair(pair, self._read(examples[pair]))
        for pair in found_bps:
            self._write_pair(pair, None)
        self._pairs_by_bit = Counter(map(filter_bit, pairs))
        bits = bytearray(b"\xff" * len(self._unawaited))
        for bit in self._pairs_by_bit:
            bits[bit // 8] &= ~(1 << bit % 8)
        memoryview(self._unawaited).cast("B")[:] = bits

    def set_flow(self, key: FlowKey, flow: IngressFlow | None) -> None:
        """Add or replace a flow that this node sends, or with None remove it."""
        before, entry = self._read(key), None
        if flow:
            is_same = before and before.id == flow.id
            entry = EdgeFlow.from_buffer_copy(before) if before and is_same else EdgeFlow()
            entry.id, entry.is_learnt = flow.id, flow.is_learnt
            entry.peer, entry.ecn, entry.terminated = peer_id(flow.peer), flow.ecn, flow.terminated
            set_policer(entry, flow.rate_bps, self._burst_nanobits(flow.rate_bps, flow.burst_bytes))
        self._write(key, before, entry)

    def move_flow(self, old: FlowKey, new: FlowKey) -> None:
        """Carry a flow's counts to its new key, ahead of `set_flow` for both."""
        if old != new and (entry := self._read(old)):
            self._write(new, self._read(new), entry)

    def set_egress_flow(self, key: FlowKey, flow: EgressFlow | None) -> None:
        entry = flow and EdgeFlow(ecn=flow.ecn, restores_dscp=flow.dscp is not None, dscp=flow.dscp or 0)
        self._write(packed := key.of_kind(RECEIVED), self._read(packed), entry)

    def traffic(self, key: FlowKey) -> FlowTraffic:
        entry = self._read(key) or EdgeFlow()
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

    def _write(self, key: bytes, before: EdgeFlow | None, entry: EdgeFlow | None) -> None:
        if entry:
            self._flows.set(key, bytes(entry))
        else:
            self._flows.delete(key)
        had, total_bps = self._pairs.pop(pair := host_pair_of(key), (0, 0))
        if (flows := had + bool(entry) - bool(before)) > 0:
            self._pairs[pair] = flows, total_bps + _admitted_bps(entry) - _admitted_bps(before)
        if change := (flows > 0) - (had > 0):
            self._count_pair(filter_bit(pair), change)
        self._write_pair(pair, entry)

    def _count_pair(self, bit: int, change: int) -> None:
        self._pairs_by_bit[bit] += change
        self._unawaited[bit // 8] &= ~(1 << bit % 8)
        if not self._pairs_by_bit[bit]:
            del self._pairs_by_bit[bit]
            self._unawaited[bit // 8] |= 1 << bit % 8

    def _write_pair(self, key: bytes, latest: EdgeFlow | None) -> None:
        """It goes the way of the latest admitted flow. `latest` is used up."""
        if key not in self._pairs:
            self._flows.delete(key)
            return
        entry = latest if latest and not latest.terminated else self._read(key) or latest or EdgeFlow()
        rate_bps = min(self._pairs[key][1], MAX_FLOW_RATE_BPS)
        entry.terminated, entry.spent_nanobits = not rate_bps, 0
        set_policer(entry, rate_bps, self._burst_nanobits(rate_bps))
        self._flows.set(key, bytes(entry))

    def counters(self) -> dict[str, PeerCounters]:
        """Of every configured peer."""
        values, last_read = dict(self._maps["edge_peers"].items()), self._last_read
        for number, name in self._peer_names.items():
            if (value := values.get(U64.pack(number))) != last_read[name][0]:
                last_read[name] = value, _peer_counters(value)
        return {name: counters for name, (_, counters) in last_read.items()}

    def counters_of(self, peer: str) -> PeerCounters:
        return _peer_counters(self._maps["edge_peers"].get(U64.pack(peer_id(peer))))

    def alarm_counts(self) -> dict[AlarmKind, int]:
        """Cumulative packets for each name in ALARMS."""
        alarms = self._maps["edge_alarms"]
        return {name: _sum_over_cpus(alarms.get(number), 1)[0] for name, number in ALARM_NUMBERS.items()}

    def drain_excess_marked(self) -> dict[str, list[FlowKey]]:
        """By peer, the flows with an excess-marked packet since the last call: the latest 4,096 at most."""
        marked = defaultdict(list)
        for key, value in self._maps["edge_marked"].items(remove=True):
            if name := self._peer_names.get(U64.unpack(value)[0]):
                marked[name].append(FlowKey.from_kernel(key))
        return dict(marked)

    def drain_strays(self, most: int) -> list[Stray]:
        """Streams of no flow. Each is given once it has lasted 30 ms, and then every second."""
        strays = []
        for key, value in self._maps["edge_notices"].items(remove=True, most=most):
            seen = EdgeStray.from_buffer_copy(value)
            seconds = max(seen.last_ns - seen.since_ns, 1) / 1e9
            rates = 8 * seen.bytes / seconds, seen.packets / seconds
            age_ns = seen.last_ns - seen.first_ns
            strays.append(
                Stray(FlowKey.from_kernel(key), seen.ds >> 2, bool(seen.is_candidate), age_ns, *rates)
            )
        return strays

    def send_probe(self, key: FlowKey, peer: str, probe_id: int) -> None:
        """Send one PSDM probe along the path that the flow would take. `probe_id` is 64 random bits."""
        self._probes.send(key, self._config.dscp[0], probe_id, peer_id(peer))

    def drain_probes(self) -> list[ProbeArrival]:
        """The probes that have arrived since the last call."""
        arrivals = []
        for key, value in self._maps["edge_probes_in"].items(remove=True):
            probe = EdgeProbe.from_buffer_copy(value)
            if name := self._peer_names.get(probe.peer):
                arrivals.append(ProbeArrival(name, U64.unpack(key)[0], bool(probe.marked)))
        return arrivals


def _admitted_bps(entry: EdgeFlow | None) -> int:
    return entry.rate_bps if entry and not entry.terminated else 0


def _sum_over_cpus(value: bytes | None, words: int) -> list[int]:
    copies = memoryview(value or b"").cast("Q").tolist()
    return [sum(copies[word::words]) for word in range(words)]


def _peer_counters(value: bytes | None) -> PeerCounters:
    totals = _sum_over_cpus(value, _WORDS_PER_PEER)
    return PeerCounters(*map(Count, totals[::2], totals[1::2]))
