"""Reads what queues an interface's output, whoever set it up."""

import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from pcn._dataplane import clsact, netlink, queue, tc, u32
from pcn._dataplane.ethtool import speed_of
from pcn._dataplane.interfaces import DeviceDetails, device_details
from pcn._dataplane.tc import Entry, Table
from pcn._rules.scheduler import DSCP_MASK, DsFilter, QueueClass, Scheduler

_VERSIONS: dict[int, tuple[int, ...]] = {tc.ETH_P_ALL: (4, 6), 0x0800: (4,), 0x86DD: (6,)}
_DS_SHIFTS = {4: 16, 6: 20}
_UDP_KEYS = {4: u32.Key(8, 17 << 16, 0xFF << 16), 6: u32.Key(4, 17 << 8, 0xFF << 8)}
_ONE_QUEUE = (
    "pfifo",
    "bfifo",
    "pfifo_head_drop",
    "pfifo_fast",
    "fq_codel",
    "fq",
    "sfq",
    "codel",
    "pie",
    "red",
)
_STACKED = ("vlan", "macvlan", "ipvlan")
_MAX_STACKED = 8

_TCA_ACT_KIND, _TCA_ACT_OPTIONS, _TCA_MIRRED_PARMS, _TCA_MATCHALL_ACT, _EGRESS_REDIRECT = 1, 2, 2, 2, 1
_TCA_FLOWER_CLASSID, _TCA_FLOWER_KEY_IP_TOS, _TCA_FLOWER_KEY_IP_TOS_MASK = 1, 73, 74
_TCA_CAKE_BASE_RATE64, _TCA_CAKE_DIFFSERV_MODE, _CAKE_DIFFSERV3, _CAKE_DIFFSERV4, _CAKE_BESTEFFORT = (
    2,
    3,
    0,
    1,
    3,
)
_CAKE_VOICE = {_CAKE_DIFFSERV3: (44, 46, 48, 56), _CAKE_DIFFSERV4: (32, 40, 44, 46, 48, 56)}
_NETEM_OPTIONS_BYTES, _TCA_NETEM_RATE, _TCA_NETEM_RATE64 = 24, 6, 8

_Unread = Literal["not by DSCP", "unreadable"]


def read_scheduler(device: DeviceDetails) -> Scheduler:
    """Of the first device on the packets' way out that has a queue."""
    speed = speed_of(device)
    for _ in range(_MAX_STACKED):
        if (ifb := _redirected_to(device)) and (root := _root(ifb)) and root.handle:
            return _read(ifb, root, Scheduler(ifb.name, speed=speed))
        if root := _root(device):
            return _read(device, root, Scheduler(device.name, speed=speed))
        if device.kind not in _STACKED or not (lower := device.lower and device_details(device.lower)):
            break
        device = lower
    return Scheduler(device.name, speed=speed)


def _root(device: DeviceDetails) -> Entry | None:
    root = tc.qdisc_at(device.ifindex, tc.ROOT)
    return root if root and root.kind not in ("noqueue", "noop") else None


def _redirected_to(device: DeviceDetails) -> DeviceDetails | None:
    for entry in tc.listed(Table.FILTER, device.ifindex, clsact.PARENTS["tc-egress"]):
        actions = u32.actions(entry.options) if entry.kind == "u32" else b""
        if entry.kind == "matchall":
            actions = netlink.attributes(entry.options).get(_TCA_MATCHALL_ACT, b"")
        for action in map(netlink.attributes, netlink.attributes(actions).values()):
            if netlink.text(action.get(_TCA_ACT_KIND, b"")) == "mirred":
                parameters = netlink.attributes(action[_TCA_ACT_OPTIONS])[_TCA_MIRRED_PARMS]
                what, ifindex = struct.unpack_from("20xiI", parameters)
                target = device_details(ifindex) if what == _EGRESS_REDIRECT and ifindex else None
                if target and target.kind == "ifb":
                    return target
    return None


def _read(device: DeviceDetails, qdisc: Entry, above: Scheduler) -> Scheduler:
    found = replace(above, kind=qdisc.kind, handle=_name(qdisc.handle) if qdisc.handle else "")
    if qdisc.kind in ("tbf", "netem"):
        found = _limited(found, _tbf_rate(qdisc) if qdisc.kind == "tbf" else _netem_rate(qdisc))
        child = tc.qdisc_at(device.ifindex, qdisc.handle | 1)
        return (
            _read(device, child, found) if child and child.handle and child.kind not in _ONE_QUEUE else found
        )
    if qdisc.kind == "cake":
        return _cake(qdisc, found)
    if qdisc.kind == "htb":
        return _htb(device, qdisc, found)
    if qdisc.kind == "prio":
        bands, ordinary = struct.unpack_from("iB", qdisc.options)
        classes = {_name(qdisc.handle | band + 1): QueueClass(band) for band in range(bands)}
        found = replace(found, classes=classes, default=_name(qdisc.handle | ordinary + 1))
        return _with_filters(device, qdisc, found)
    is_plain = qdisc.kind in _ONE_QUEUE or not qdisc.handle
    return found if is_plain else replace(found, other_filters="unreadable")


def _name(handle: int) -> str:
    major, minor = divmod(handle, 1 << 16)
    return f"{major:x}:{minor:x}" if minor else f"{major:x}:"


def _limited(found: Scheduler, rate: int | None) -> Scheduler:
    return replace(found, shaper=min(filter(None, (found.shaper, rate)), default=None))


def _rate(spec: bytes, wide: bytes | None) -> int:
    return 8 * (netlink.number(wide) if wide else int(queue.RATE_SPEC.unpack_from(spec)[2]))


def _tbf_rate(qdisc: Entry) -> int:
    fields = netlink.attributes(qdisc.options)
    return _rate(fields[queue.TCA_TBF_PARMS], fields.get(queue.TCA_TBF_RATE64))


def _netem_rate(qdisc: Entry) -> int:
    fields = netlink.attributes(qdisc.options[_NETEM_OPTIONS_BYTES:])
    return 8 * netlink.number(fields.get(_TCA_NETEM_RATE64) or fields.get(_TCA_NETEM_RATE, b"")[:4])


def _cake(qdisc: Entry, found: Scheduler) -> Scheduler:
    fields = netlink.attributes(qdisc.options)
    rate = 8 * netlink.number(fields.get(_TCA_CAKE_BASE_RATE64, b""))
    mode = netlink.number(fields.get(_TCA_CAKE_DIFFSERV_MODE, b""))
    found = _limited(found, rate)
    if mode not in _CAKE_VOICE:
        return found if mode == _CAKE_BESTEFFORT else replace(found, other_filters="unreadable")
    # Its voice tin goes first up to a quarter of the line, and diffserv4's video tin up to a half.
    classes = {
        "voice": QueueClass(0, None, rate // 4),
        "video": QueueClass(1, None, rate // 2),
        "": QueueClass(2),
    }
    tins = dict.fromkeys(_CAKE_VOICE[mode], "voice")
    if mode == _CAKE_DIFFSERV4:
        tins |= dict.fromkeys((16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38), "video")
    filters = tuple(DsFilter((4, 6), dscp << 2, DSCP_MASK, tin) for dscp, tin in tins.items())
    return replace(found, classes=classes, filters=filters)


def _htb(device: DeviceDetails, qdisc: Entry, found: Scheduler) -> Scheduler:
    entries = [
        each for each in tc.listed(Table.CLASS, device.ifindex) if each.handle >> 16 == qdisc.handle >> 16
    ]
    parents = {each.handle: each.parent for each in entries}
    classes = {}
    for entry in entries:
        fields = netlink.attributes(entry.options)
        assured, ceiling, priority = struct.unpack_from("12s12s16xI", fields[queue.TCA_HTB_PARMS])
        classes[entry.handle] = QueueClass(
            priority,
            _rate(assured, fields.get(queue.TCA_HTB_RATE64)),
            _rate(ceiling, fields.get(queue.TCA_HTB_CEIL64)),
        )
    inner = set(parents.values())
    # A class with no parent has nobody to borrow from.
    tops = {handle: classes[handle].assured or 0 for handle, parent in parents.items() if parent == tc.ROOT}
    leaves = {
        _name(handle): each._replace(ceiling=tops.get(handle, each.ceiling))
        for handle, each in classes.items()
        if handle not in inner
    }
    (default,) = struct.unpack_from("8xI", netlink.attributes(qdisc.options)[queue.TCA_HTB_INIT])
    default_name = _name(qdisc.handle | default & 0xFFFF)
    if default_name in leaves:  # Else what no filter picks is not shaped at all.
        found = _limited(found, sum(tops.values()))
    found = _with_filters(device, qdisc, replace(found, classes=leaves, default=default_name))
    # With no filter, only a firewall rule or a socket's priority can have sent packets to another class.
    if not found.taken_priorities and any(
        e.sent and _name(e.handle) in leaves.keys() - {default_name} for e in entries
    ):
        return replace(found, other_filters="not by DSCP")
    return found


def _with_filters(device: DeviceDetails, qdisc: Entry, found: Scheduler) -> Scheduler:
    entries = tc.listed(Table.FILTER, device.ifindex, qdisc.handle)
    read = [each for entry in entries if entry.handle and not entry.chain for each in _read_filter(entry)]
    filters = tuple(each for each in read if isinstance(each, DsFilter))
    found = replace(found, filters=filters, taken_priorities=frozenset(entry.priority for entry in entries))
    # A filter that names an inner class hands the packet to that class's own filters.
    if "unreadable" in read or any(each.class_id not in found.classes for each in filters):
        return replace(found, other_filters="unreadable")
    return replace(found, other_filters="not by DSCP" if "not by DSCP" in read else "none")


def _read_filter(entry: Entry) -> Iterator[DsFilter | _Unread]:
    versions = _VERSIONS.get(entry.protocol, ())
    if entry.kind == "u32":
        if match := u32.unpack(entry.options):
            for version in versions:
                yield from _read_u32(match, version)
    elif entry.kind == "flower":
        fields = netlink.attributes(entry.options)
        if mask := netlink.number(fields.get(_TCA_FLOWER_KEY_IP_TOS_MASK, b"")):
            class_id = _name(netlink.number(fields.get(_TCA_FLOWER_CLASSID, b"")))
            yield DsFilter(versions, fields[_TCA_FLOWER_KEY_IP_TOS][0] & mask, mask, class_id)
        else:
            yield "not by DSCP"
    else:
        yield "not by DSCP" if entry.kind == "fw" else "unreadable"


def _read_u32(match: u32.Match, version: int) -> Iterator[DsFilter | _Unread]:
    shift, value, mask = _DS_SHIFTS[version], 0, 0
    is_partial = match.reads_mark
    for key in match.keys:
        if key.offset == 0:
            if (key.value ^ version << 28) & key.mask & 0xF000_0000:
                return
            value, mask = value | key.value >> shift & 0xFF, mask | key.mask >> shift & 0xFF
        elif key.mask and key != _UDP_KEYS[version]:
            is_partial = True
    if match.leads_on:
        yield "unreadable"
    elif is_partial and not mask:
        yield "not by DSCP"
    elif match.class_id:
        yield DsFilter((version,), value & mask, mask, _name(match.class_id))
