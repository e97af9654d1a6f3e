"""The layouts of bpf/edge/types.h. A test holds each against the compiled object."""

import hashlib
import struct
from ctypes import Structure, c_uint8, c_uint32, c_uint64
from functools import lru_cache

from pcn._dataplane.edge.flow_key import Address
from pcn._rules.boundary import BoundaryTables

THIS_NODE = 0
DSCP_IN_CLASS, DSCP_LEARNT = 1, 2

INSIDE, BOTH, OUTSIDE = 0, 1, 2
"""A device's side of the boundary."""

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


FLOW_FIELDS = struct.Struct("I4B11Q")
"""EdgeFlow again, for reading many: ctypes would take several times as long."""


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


class EdgeDirectDevices(Structure):
    _fields_ = (("by_ifindex", EdgeDevice * 8192),)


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


@lru_cache(2048)
def peer_id(name: str) -> int:
    """A hash of the name, so that it means the same peer after any restart with no table to keep."""
    return int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest()) | 1


def pack_address(address: Address) -> bytes:
    return address.packed.ljust(16, b"\0")
