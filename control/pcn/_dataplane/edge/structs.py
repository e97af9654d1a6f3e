"""The layouts of bpf/edge/types.h. A test holds each against the compiled object."""

import hashlib
import struct
from ctypes import Structure, c_uint8, c_uint32, c_uint64
from ipaddress import IPv4Address, IPv6Address

from pcn._dataplane.edge.interface import PROTOCOLS_WITH_PORTS, Address, FlowKey
from pcn._errors import Problem, SettingsError
from pcn._rules.boundary import BoundaryTables

SENT, RECEIVED, HOST_PAIR = 0, 1, 2
"""Kinds of entry in the flow table. HOST_PAIR is a flag on either of the others."""

THIS_NODE = 0
DSCP_IN_CLASS, DSCP_LEARNT = 1, 2

INSIDE, BOTH, OUTSIDE = 0, 1, 2
"""A device's side of the boundary."""

FLOW_KEY = struct.Struct("!16s16sHHBBBx")
"""Packed without ctypes, which would take several times as long for every admission."""

U64 = struct.Struct("Q")

NANOBITS_PER_BYTE = 8 * 10**9
# With these limits the policer's product of time and rate stays within 64 bits.
_GREATEST_BURST_NANOBITS, _GREATEST_PACKET_NANOBITS = 2**62, 2**20 * NANOBITS_PER_BYTE


class EdgeFlow(Structure):
    _fields_ = (
        ("lock", c_uint32),
        ("terminated", c_uint8),
        ("ecn", c_uint8),
        ("restores_dscp", c_uint8),
        ("dscp", c_uint8),
        ("peer", c_uint64),
        ("rate_bps", c_uint64),
        ("burst_nanobits", c_uint64),
        ("refill_ns", c_uint64),
        ("spent_nanobits", c_uint64),
        ("updated_ns", c_uint64),
        ("id", c_uint64),
        ("packets", c_uint64),
        ("bytes", c_uint64),
        ("policed", c_uint64),
        ("is_learnt", c_uint64),
    )


class EdgeStray(Structure):
    _fields_ = (
        ("first_ns", c_uint64),
        ("since_ns", c_uint64),
        ("last_ns", c_uint64),
        ("bytes", c_uint64),
        ("packets", c_uint32),
        ("ds", c_uint8),
        ("is_candidate", c_uint8),
    )


class EdgeUnawaited(Structure):
    _fields_ = (("bits", c_uint8 * (2**20 // 8)),)


class EdgePrefix(Structure):
    _fields_ = (("length", c_uint32), ("version", c_uint32), ("address", c_uint8 * 16))


class EdgeDevice(Structure):
    _fields_ = (
        ("routed_as", c_uint32),
        ("side", c_uint8),
        ("has_ethernet", c_uint8),
        ("is_in_vrf", c_uint8),
        ("hides_the_way", c_uint8),
    )


class EdgeTally(Structure):
    _fields_ = (("packets", c_uint64), ("bytes", c_uint64))


class EdgePeer(Structure):
    _fields_ = (("sent", EdgeTally), ("dropped", EdgeTally), ("received", EdgeTally * 3))


class EdgeProbe(Structure):
    _fields_ = (("peer", c_uint64), ("marked", c_uint64))


class EdgeRule(Structure):
    _fields_ = (("ds", c_uint8), ("drop", c_uint8), ("alarm", c_uint8), ("mark", c_uint8))


class EdgeSettings(Structure):
    _fields_ = (
        *((table, EdgeRule * 256) for table in BoundaryTables._fields),
        ("decapsulation", EdgeRule * 16),
        ("tunnel_address", c_uint8 * 16),
        ("tunnel_mtu", c_uint32),
        ("tunnel_version", c_uint8),
        ("probe_ds", c_uint8),
        ("has_link_peers", c_uint8),
        ("learns", c_uint8),
        ("dscp_roles", c_uint8 * 64),
        ("learnt_ports", c_uint8 * (65536 // 8)),
    )


class EdgeClock(Structure):
    _fields_ = (("now_ns", c_uint64),)


def set_policer(entry: EdgeFlow, rate_bps: int, burst_nanobits: int) -> None:
    entry.rate_bps, entry.burst_nanobits = rate_bps, min(burst_nanobits, _GREATEST_BURST_NANOBITS)
    entry.refill_ns = (entry.burst_nanobits + _GREATEST_PACKET_NANOBITS) // max(rate_bps, 1) + 1


def peer_id(name: str) -> int:
    """A hash of the name, so that it means the same peer after any restart with no table to keep."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) | 1


def pack_address(address: Address) -> bytes:
    return address.packed.ljust(16, b"\0")


def pack_key(key: FlowKey, kind: int) -> bytes:
    if key.src.version != key.dst.version:
        raise SettingsError([Problem("dst", f"must be an IPv{key.src.version} address, as src is")])
    ports = (key.src_port, key.dst_port) if key.protocol in PROTOCOLS_WITH_PORTS else (0, 0)
    return FLOW_KEY.pack(key.src.packed, key.dst.packed, *ports, key.protocol, key.src.version, kind)


def unpack_key(packed: bytes) -> FlowKey:
    src, dst, src_port, dst_port, protocol, version, _ = FLOW_KEY.unpack(packed)
    if version == 4:
        return FlowKey(IPv4Address(src[:4]), IPv4Address(dst[:4]), protocol, src_port, dst_port)
    return FlowKey(IPv6Address(src), IPv6Address(dst), protocol, src_port, dst_port)


def kind_of(packed: bytes) -> int:
    kind: int = FLOW_KEY.unpack(packed)[-1]
    return kind


def filter_bit(packed: bytes) -> int:
    """Where a key's destination falls in EdgeUnawaited."""
    a, b, c, d = struct.unpack_from("4I", packed, 16)
    return int((a ^ b ^ c ^ d) * 0x9E3779B1 % 2**32 >> 12)


def host_pair_of(packed: bytes) -> bytes:
    src, dst, _, _, protocol, version, kind = FLOW_KEY.unpack(packed)
    return FLOW_KEY.pack(src, dst, 0, 0, protocol, version, kind | HOST_PAIR)
