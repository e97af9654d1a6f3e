"""This project's queue in the kernel. It is known by its handle, and changed in place with no packet lost.

htb 5670:  class :1   the shaped line
               :10    signalling     bfifo
               :20    calls          bfifo
               :30    best effort    tbf, then fq_codel or the tbf's own bfifo
"""

import errno
import struct
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from pcn._dataplane import netlink, tc, u32
from pcn._dataplane.interfaces import DeviceDetails, device_details
from pcn._dataplane.tc import Entry, Table
from pcn._errors import KernelError
from pcn._rules.queue import ETHERNET_HEADER_BYTES, SIGNALLING_DSCP, QueuePlan, Share

HANDLE = 0x5670_0000
_LINE, _SIGNALLING, _CALLS, _BEST_EFFORT = (HANDLE | minor for minor in (0x1, 0x10, 0x20, 0x30))
_LEAF_HANDLES = {_SIGNALLING: 0x5671_0000, _CALLS: 0x5672_0000, _BEST_EFFORT: 0x5673_0000}
_FAIR = Entry("fq_codel", 0x5674_0000, _LEAF_HANDLES[_BEST_EFFORT] | 1)
_FILTER_PRIORITY = 10

RATE_SPEC = struct.Struct("xBH4xI")  # link layer, overhead, bytes a second
TCA_HTB_PARMS, TCA_HTB_INIT, TCA_HTB_RATE64, TCA_HTB_CEIL64 = 1, 2, 6, 7
TCA_TBF_PARMS, TCA_TBF_RATE64, _TCA_TBF_BURST = 1, 4, 6
_TCA_FQ_CODEL_TARGET, _TCA_FQ_CODEL_INTERVAL = 1, 3
_HTB_VERSION, _LINKLAYER_ETHERNET, _NS_PER_TICK, _U32_MAX = 3, 1, 64, 2**32 - 1

# What best effort sends at once waits in the modem, ahead of the calls. Calls may all send together.
_BURST_SECONDS, _CALLS_BURST_SECONDS = 0.002, 0.02
_FIFO_SECONDS, _FIFO_MIN_FRAMES = 0.05, 8
_CODEL_TARGET_SECONDS, _CODEL_INTERVAL_SECONDS = 0.005, 0.1
_LINK_HEADER_ROOM_BYTES = 64
_TAKES_NO_TIME = 10**17  # bytes a second


def is_installed(ifindex: int) -> bool:
    root = tc.qdisc_at(ifindex, tc.ROOT)
    return root is not None and (root.kind, root.handle) == ("htb", HANDLE)


def foreign_qdisc(ifindex: int) -> Entry | None:
    """One that someone configured. The kernel's defaults have no handle, though one below them may."""
    if is_installed(ifindex):
        return None
    return next((q for q in tc.listed(Table.QDISC, ifindex) if q.handle and q.parent != tc.INGRESS), None)


def install(device: DeviceDetails, plan: QueuePlan) -> None:
    """Add whatever is missing, and set the rest. The kernel refuses if the root qdisc is someone else's."""

    def put(table: Table, entry: Entry, flags: int = 0) -> None:
        tc.put(table, device.ifindex, entry, f"set up {entry.kind} on {device.name}", flags)

    if not is_installed(device.ifindex):
        defaults = netlink.pack(
            {TCA_HTB_INIT: struct.pack("5I", _HTB_VERSION, 10, _BEST_EFFORT ^ HANDLE, 0, 0)}
        )
        put(Table.QDISC, Entry("htb", HANDLE, tc.ROOT, defaults), netlink.EXCLUSIVE)
    frame_bytes = device.mtu + _LINK_HEADER_ROOM_BYTES
    overhead_bytes = max(0, plan.overhead_bytes - (ETHERNET_HEADER_BYTES if device.has_ethernet else 0))
    classes = (
        (_LINE, HANDLE, Share(plan.rate, plan.rate), 0, _BURST_SECONDS),
        (_SIGNALLING, _LINE, plan.signalling, 0, _CALLS_BURST_SECONDS),
        (_CALLS, _LINE, plan.calls, 1, _CALLS_BURST_SECONDS),
        (_BEST_EFFORT, _LINE, plan.best_effort, 2, _BURST_SECONDS),
    )
    for class_id, parent, share, priority, burst_seconds in classes:
        options = _htb_class(share, priority, burst_seconds, overhead_bytes, frame_bytes)
        put(Table.CLASS, Entry("htb", class_id, parent, options))
    limit_bytes = min(_U32_MAX, max(_FIFO_MIN_FRAMES * frame_bytes, int(plan.rate / 8 * _FIFO_SECONDS)))
    for class_id, handle in _LEAF_HANDLES.items():
        leaf = Entry("bfifo", handle, class_id, struct.pack("I", limit_bytes))
        if class_id == _BEST_EFFORT:
            leaf = leaf._replace(kind="tbf", options=_segmenter(plan.rate, frame_bytes, limit_bytes))
        put(Table.QDISC, leaf, netlink.REPLACE)
    try:
        put(Table.QDISC, _FAIR._replace(options=_codel(plan.rate, frame_bytes)), netlink.REPLACE)
    except KernelError as error:
        if error.errno != errno.ENOENT:  # This kernel has no fq_codel.
            raise
    wanted, present = list(_matches(plan)), _filters(device.ifindex)
    for match in wanted:
        if match not in present.values():
            put(Table.FILTER, Entry("u32", 0, HANDLE, u32.pack(match), _FILTER_PRIORITY, tc.ETH_P_ALL))
    for entry, match in present.items():
        if match not in wanted:
            tc.delete(Table.FILTER, device.ifindex, entry, f"remove a filter from {device.name}")


def _rate_spec(bytes_per_second: int, overhead_bytes: int = 0) -> bytes:
    return RATE_SPEC.pack(_LINKLAYER_ETHERNET, overhead_bytes, min(bytes_per_second, _U32_MAX))


def _htb_class(share: Share, priority: int, burst_seconds: float, overhead_bytes: int, quantum: int) -> bytes:
    assured, ceiling = share.assured // 8, share.ceiling // 8
    ticks = int(burst_seconds * 1e9 / _NS_PER_TICK)
    parameters = _rate_spec(assured, overhead_bytes) + _rate_spec(ceiling, overhead_bytes)
    parameters += struct.pack("5I", ticks, ticks, quantum, 0, priority)
    wide = {TCA_HTB_RATE64: struct.pack("Q", assured), TCA_HTB_CEIL64: struct.pack("Q", ceiling)}
    return netlink.pack({TCA_HTB_PARMS: parameters} | wide)


def _segmenter(rate: int, frame_bytes: int, limit_bytes: int) -> bytes:
    """A tbf that never delays, but cuts up GSO packets: HTB sends 64 kB whole, 130 ms at 4 Mbit/s."""
    largest_bytes = max(frame_bytes, int(rate / 8 * _BURST_SECONDS / 2))
    parameters = _rate_spec(_TAKES_NO_TIME) + bytes(RATE_SPEC.size) + struct.pack("3I", limit_bytes, 0, 0)
    return netlink.pack(
        {
            TCA_TBF_PARMS: parameters,
            TCA_TBF_RATE64: struct.pack("Q", _TAKES_NO_TIME),
            _TCA_TBF_BURST: struct.pack("I", largest_bytes),
        }
    )


def _codel(rate: int, frame_bytes: int) -> bytes:
    """On a slow line the target must leave time for a whole frame (RFC 8290, 5.2.2)."""
    target = max(_CODEL_TARGET_SECONDS, 1.5 * 8 * frame_bytes / rate)
    times = {
        _TCA_FQ_CODEL_TARGET: min(target, 1),
        _TCA_FQ_CODEL_INTERVAL: min(target, 1) + _CODEL_INTERVAL_SECONDS - _CODEL_TARGET_SECONDS,
    }
    return netlink.pack({kind: struct.pack("I", int(seconds * 1e6)) for kind, seconds in times.items()})


def _matches(plan: QueuePlan) -> Iterator[u32.Match]:
    """By the header's first bits and not by the frame's type, which a VLAN tag would hide."""
    pppoe, ppp_type = u32.Key(0, 0x1100_0000, 0xFFFF_0000), 0xFFFF
    for dscp, class_id in ({SIGNALLING_DSCP: _SIGNALLING} | dict.fromkeys(plan.dscps, _CALLS)).items():
        ipv4, ipv6 = (
            u32.Key(0, 4 << 28 | dscp << 18, 0xF0FC_0000),
            u32.Key(0, 6 << 28 | dscp << 22, 0xFFC0_0000),
        )
        for key, in_ppp in ((ipv4, 0x21), (ipv6, 0x57)):
            yield u32.Match((key,), class_id)
            yield u32.Match((pppoe, u32.Key(4, in_ppp, ppp_type), key._replace(offset=8)), class_id)
    # Without ARP, neighbour discovery and PPP's echoes, a flood of best effort would take the next hop away.
    yield u32.Match((u32.Key(0, 0x0001_0800, 0xFFFF_FFFF),), _SIGNALLING)
    icmpv6_on_link = (u32.Key(0, 6 << 28, 0xF000_0000), u32.Key(4, 0x3AFF, 0xFFFF))
    yield u32.Match((*icmpv6_on_link, u32.Key(40, 0x8000_0000, 0x8000_0000)), _SIGNALLING)
    yield u32.Match((pppoe, u32.Key(4, 0xC021, ppp_type)), _SIGNALLING)


def _filters(ifindex: int) -> dict[Entry, u32.Match]:
    """Filters that an operator adds at other priorities stay."""
    return {
        entry._replace(options=b""): match
        for entry in tc.listed(Table.FILTER, ifindex, HANDLE)
        if (entry.kind, entry.priority) == ("u32", _FILTER_PRIORITY) and (match := u32.unpack(entry.options))
    }


def fingerprint(ifindex: int) -> object:
    """Differs once anyone has changed or removed any part."""
    if not is_installed(ifindex):
        return None
    leaves = [tc.qdisc_at(ifindex, parent) for parent in (*_LEAF_HANDLES, _FAIR.parent)]
    parts = [*tc.listed(Table.CLASS, ifindex), *filter(None, leaves)]
    return {part._replace(sent=0, dropped=0) for part in parts}, _filters(ifindex)


def calls_dropped(ifindex: int) -> int:
    leaf = tc.qdisc_at(ifindex, _CALLS)
    return leaf.dropped if leaf else 0


def remove(ifindex: int) -> bool:
    """Returns whether there was one. The kernel puts its default back."""
    if found := bool(device_details(ifindex)) and is_installed(ifindex):
        tc.delete(Table.QDISC, ifindex, Entry("htb", HANDLE, tc.ROOT), "remove the queue")
    return found


class QueueRecords:
    """The interfaces that were given a queue from one pin directory, so that a successor can remove it."""

    def __init__(self, namespace_directory: Path) -> None:
        self._directory = namespace_directory / "queues"

    def ifindexes(self) -> set[int]:
        return {int(path.name) for path in self._directory.glob("*")}

    def add(self, ifindex: int) -> None:
        (self._directory / str(ifindex)).mkdir(parents=True, exist_ok=True)

    def remove_queue(self, ifindex: int) -> None:
        remove(ifindex)
        with suppress(FileNotFoundError):
            (self._directory / str(ifindex)).rmdir()
