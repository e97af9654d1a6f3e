"""The settings of one load of the boundary programs.

The programs never see settings change: a new generation is filled, and then takes the old one's place.
"""

from collections.abc import Iterable, Mapping

from pcn._dataplane.bpf import Map
from pcn._dataplane.edge.interface import ALARM_NUMBERS, EdgeConfig, Prefix
from pcn._dataplane.edge.structs import (
    THIS_NODE,
    U64,
    EdgePrefix,
    EdgeRule,
    EdgeSettings,
    pack_address,
    peer_id,
)
from pcn._rules.boundary import Policies, Rule, boundary_tables, decapsulation, probe_ds
from pcn._rules.domain import DomainSettings
from pcn._rules.section import parse

ENTER, LEAVE, INJECT = "pcn_edge_enter", "pcn_edge_leave", "pcn_edge_inject"

_VERSION_BITS = 32
_LARGEST_PACKET_BYTES = 65535


def fill(maps: Mapping[str, Map], config: EdgeConfig) -> None:
    """Before the programs are attached, so that a new peer's first packet is counted."""
    maps["edge_setup"].set(0, bytes(_settings(config)))
    _write_addresses(maps, config)
    for key in _peer_keys(config) - set(maps["edge_peers"]):
        maps["edge_peers"].set(key, b"")


def forget_other_peers(maps: Mapping[str, Map], config: EdgeConfig) -> None:
    for key in set(maps["edge_peers"]) - _peer_keys(config):
        maps["edge_peers"].delete(key)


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
        far_end = peer.tunnel_address
        if far_end and config.tunnel_address and far_end.version == config.tunnel_address.version:
            maps["edge_far_ends"].set(owner, pack_address(far_end))
            maps["edge_end_owners"].set(pack_address(far_end), owner)


def _prefix_key(prefix: Prefix) -> bytes:
    key = EdgePrefix(_VERSION_BITS + prefix.prefixlen, prefix.version)
    key.address[:] = pack_address(prefix.network_address)
    return bytes(key)
