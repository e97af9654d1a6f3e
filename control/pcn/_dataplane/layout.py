"""The structs of bpf/link.h and bpf/injection.h. A test holds them against the object's BTF."""

from ctypes import Structure, c_int64, c_uint8, c_uint16, c_uint32, c_uint64

from pcn._rules.counters import COUNTER_NAMES, ODDITY_NAMES
from pcn._rules.link import Hook

PIN_FORMAT = 2
"""Raise it when a struct changes size, or a program could go wrong on what another version left in it."""

STATE_MAPS = ("links", "ledger", "far_links", "buckets", "lanes", "injection")
"""Those that are pinned. Each load has the others to itself."""

LINK_SLOTS = 2048
SETTINGS_SLOTS = 4096
DIRECT_IFINDEXES = 65536
IFB_SLOTS = 65536
TOKEN_SHIFT = 12
TOKENS_PER_BYTE = 8 * 10**9 >> TOKEN_SHIFT
HOOK_NUMBERS: dict[Hook, int] = {"tc-egress": 0, "tc-ingress": 1, "xdp": 2}
PROGRAM_NAMES: dict[Hook, str] = {
    "tc-egress": "pcn_tc_egress",
    "tc-ingress": "pcn_tc_ingress",
    "xdp": "pcn_xdp",
}


class BucketSettings(Structure):
    _fields_ = (("rate", c_uint64), ("longest_gap", c_uint64), ("depth", c_int64))


class LinkSettings(Structure):
    _fields_ = (
        ("slot", c_uint32),
        ("next", c_uint32),
        ("overhead_bytes", c_uint32),
        ("has_ethernet", c_uint16),
        ("index", c_uint16),
        ("version", c_uint64),
        ("classic", c_uint32),
        ("count_only", c_uint32),
        ("largest_packet_bytes", c_uint64),
        ("calm_slack_bytes", c_uint64),
        ("slack_ns", c_uint64),
        ("forget_ns", c_uint64),
        ("threshold_room", c_int64),
        ("dropper", BucketSettings),
        ("threshold", BucketSettings),
        ("excess", BucketSettings),
        ("reserved", c_uint8 * 48),
        ("role", c_uint8 * 256),
        ("marked", c_uint8 * 256 * 2),
    )


class Bucket(Structure):
    _fields_ = (("deficit", c_int64), ("spare_nanobits", c_uint64))


class LinkBuckets(Structure):
    _fields_ = (
        ("lock", c_uint32),
        ("congestion", c_uint32),
        ("version", c_uint64),
        ("refilled_ns", c_uint64),
        ("dropper", Bucket),
        ("threshold", Bucket),
        ("excess", Bucket),
        ("pace_ns", c_uint64),
        ("batched_until_ns", c_uint64),
        ("reported_bytes", c_uint64),
        ("planned_ns", c_uint64),
        ("planned_bytes", c_uint64),
        ("steady_bytes", c_uint64),
        ("slack_bytes", c_uint64),
        ("padding", c_uint8 * 64),
    )


class Count(Structure):
    _fields_ = (("packets", c_uint64), ("bytes", c_uint64))


_TALLIES = (("counts", Count * len(COUNTER_NAMES)), ("oddities", c_uint64 * len(ODDITY_NAMES)))


class Lane(Structure):
    _fields_ = (
        *_TALLIES,
        ("stamp", c_uint64),
        ("left_bytes", c_int64),
        ("random", c_uint64),
        ("excess_skipped_bytes", c_uint64),
        ("share_bytes", c_int64),
        ("settled_ns", c_uint64),
        ("settled_packets", c_uint64),
        ("settled_excess_bytes", c_uint64),
        ("settled_link_bytes", c_uint64),
        ("recent_own_bytes", c_uint64),
        ("recent_link_bytes", c_uint64),
        ("cpu_pace_ns", c_uint64),
        ("not_pcn_bytes", c_uint64),
    )


class DeviceKey(Structure):
    _fields_ = (("hook", c_uint32), ("ifindex", c_uint32))


class LinkTable(Structure):
    _fields_ = (
        ("plans", c_uint32 * LINK_SLOTS),
        ("settings", LinkSettings * SETTINGS_SLOTS),
        ("by_ifindex", c_uint32 * DIRECT_IFINDEXES * len(HOOK_NUMBERS)),
    )


class LedgerEntry(Structure):
    _fields_ = (("owner", c_uint8 * 16), *_TALLIES)


class Ledger(Structure):
    _fields_ = (("entries", LedgerEntry * LINK_SLOTS),)


class Injected(Structure):
    _fields_ = (
        ("now_ns", c_uint64),
        ("frame_length", c_uint32),
        ("lane_offset", c_uint32),
        ("locks", c_uint64),
    )
