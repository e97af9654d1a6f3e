"""The settings of one load of the boundary programs.

The programs never see settings change: a new generation is filled, and then takes the old one's place.
"""

from collections.abc import Collection, Iterable, Mapping
from functools import reduce
from operator import or_

from pcn._dataplane.bpf import Map
from pcn._dataplane.edge.interface import ALARM_NUMBERS, EdgeConfig, Prefix
from pcn._dataplane.edge.structs import (
    DSCP_IN_CLASS,
    DSCP_LEARNT,
    THIS_NODE,
    U64,
    EdgeDevice,
    EdgeDirectDevices,
    EdgeFlow,
    EdgePrefix,
    EdgeRule,
    EdgeSettings,
    pack_address,
    peer_id,
    set_policer,
)
from pcn._rules.boundary import Policies, Rule, boundary_tables, decapsulation, probe_ds
from pcn._rules.domain import DomainSettings
from pcn._rules.section import parse

ENTER, LEAVE, INJECT = "pcn_edge_enter", "pcn_edge_leave", "pcn_edge_inject"

_LEAST_NEWCOMERS_BITS = 24_000
"""The least that newcomers can send at once. Otherwise it is a second's worth."""
_VERSION_BITS = 32
_LARGEST_PACKET_BYTES = 65535


def fill(maps: Mapping[str, Map], config: EdgeConfig) -> None:
    """Before the programs are attached, so that a new peer's first packet is counted."""
    maps["edge_setup"].set(0, bytes(_settings(config)))
    _write_addresses(maps, config)
    allowance = EdgeFlow()
    set_policer(allowance, config.newcomers_bps, max(config.newcomers_bps, _LEAST_NEWCOMERS_BITS) * 10**9)
    maps["edge_newcomers"].set(0, bytes(allowance))
    for key in _peer_keys(config) - set(maps["edge_peers"]):
        maps["edge_peers"].set(key, b"")


def forget_other_peers(maps: Mapping[str, Map], config: EdgeConfig) -> None:
    for key in set(maps["edge_peers"]) - _peer_keys(config):
        maps["edge_peers"].delete(key)


def write_devices(maps: Mapping[str, Map], devices: Mapping[int, EdgeDevice]) -> None:
    """By ifindex. The others stay as they are."""
    direct = maps["edge_sides"].view(EdgeDirectDevices).by_ifindex
    for ifindex, entry in devices.items():
        maps["edge_devices"].set(ifindex, bytes(entry))
        if ifindex < len(direct):
            direct[ifindex] = entry


def forget_other_devices(maps: Mapping[str, Map], ifindexes: Collection[int]) -> None:
    direct = maps["edge_sides"].view(EdgeDirectDevices).by_ifindex
    for ifindex in {int.from_bytes(key, "little") for key in maps["edge_devices"]}.difference(ifindexes):
        maps["edge_devices"].delete(ifindex)
        if ifindex < len(direct):
            direct[ifindex].routed_as = 0


def _peer_keys(config: EdgeConfig) -> set[bytes]:
    return {U64.pack(peer_id(name)) for name in config.peers}


def _settings(config: EdgeConfig) -> EdgeSettings:
    keys = {"encoding": config.encoding, "marking": config.marking, "dscp": config.dscp}
    domain = parse(DomainSettings, {**keys, "dscp_m": config.dscp_m or None})
    policies = Policies(config.lookalikes, config.unadmitted, config.over_rate, config.exit_dscp)
    settings = EdgeSettings(
        tunnel_mtu=config.tunnel_mtu or _LARGEST_PACKET_BYTES, probe_ds=probe_ds(domain) or 0
    )
    for name, table in boundary_tables(domain, policies)._asdict().items():
        getattr(settings, name)[:] = _kernel_rules(table)
    settings.decapsulation[:] = _kernel_rules(decapsulation(i, o) for i in range(4) for o in range(4))
    settings.has_link_peers = any(peer.is_link for peer in config.peers.values())
    settings.learns = bool(config.learnt_dscps or config.learnt_ports)
    for dscp in (*config.dscp, *config.dscp_m):
        settings.dscp_roles[dscp] = DSCP_IN_CLASS
    for dscp in config.learnt_dscps:
        settings.dscp_roles[dscp] |= DSCP_LEARNT
    chosen = reduce(or_, (2**ports.stop - 2**ports.start for ports in config.learnt_ports), 0)
    settings.learnt_ports[:] = chosen.to_bytes(len(settings.learnt_ports), "little")
    if config.tunnel_address:
        settings.tunnel_address[:] = pack_address(config.tunnel_address)
        settings.tunnel_version = config.tunnel_address.version
    return settings


def _kernel_rules(rules: Iterable[Rule]) -> list[EdgeRule]:
    return [EdgeRule(r.ds, r.drop, ALARM_NUMBERS[r.alarm] if r.alarm else 0, r.mark) for r in rules]


def _write_addresses(maps: Mapping[str, Map], config: EdgeConfig) -> None:
    for prefix in config.prefixes:
        maps["edge_prefixes"].set(_prefix_key(prefix), U64.pack(THIS_NODE))
    if config.tunnel_address:
        maps["edge_end_owners"].set(pack_address(config.tunnel_address), U64.pack(THIS_NODE))
    for name, peer in config.peers.items():
        owner = U64.pack(peer_id(name))
        for prefix in peer.prefixes:
            maps["edge_prefixes"].set(_prefix_key(prefix), owner)
        if peer.is_link:
            maps["edge_link_peers"].set(owner, b"")
        far_end = peer.tunnel_address
        if far_end and config.tunnel_address and far_end.version == config.tunnel_address.version:
            maps["edge_far_ends"].set(owner, pack_address(far_end))
            maps["edge_end_owners"].set(pack_address(far_end), owner)


def _prefix_key(prefix: Prefix) -> bytes:
    key = EdgePrefix(_VERSION_BITS + prefix.prefixlen, prefix.version)
    key.address[:] = pack_address(prefix.network_address)
    return bytes(key)
