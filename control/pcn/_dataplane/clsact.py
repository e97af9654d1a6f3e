"""Attaching as a classic tc filter: on kernels from before tcx (6.6), and where tcx would take too long."""

import errno
import struct
from typing import NamedTuple

from pcn._dataplane import netlink, tc
from pcn._dataplane.bpf import Program
from pcn._dataplane.bpf_link import PROGRAM_PREFIX
from pcn._errors import ConflictError, KernelError
from pcn._rules.link import Hook

PARENTS: dict[Hook, int] = {"tc-ingress": 0xFFFF_FFF2, "tc-egress": 0xFFFF_FFF3}

# Early, so that few filters can end the chain first, but not 1, which most tools take.
_FIRST_PRIORITY = 10
_ORDERS, _PRIORITIES = 3, 2**16
_HANDLE = 0x5670
_QDISC = tc.Entry("clsact", handle=0xFFFF_0000, parent=tc.INGRESS)
_TCA_BPF_FD, _TCA_BPF_NAME, _TCA_BPF_FLAGS, _TCA_BPF_ID = 6, 7, 8, 11
_DIRECT_ACTION = 1


class Filter(NamedTuple):
    chain: int
    priority: int
    handle: int
    kind: str
    name: str
    program_id: int

    @property
    def is_ours(self) -> bool:
        return self.handle == _HANDLE and self.name.startswith(PROGRAM_PREFIX)


def filters(hook: Hook, ifindex: int) -> list[Filter]:
    """In the order in which they run. One with no handle only heads its priority."""
    found = []
    for entry in tc.listed(tc.Table.FILTER, ifindex, PARENTS[hook]):
        options = netlink.attributes(entry.options) if entry.kind == "bpf" else {}
        name = netlink.text(options.get(_TCA_BPF_NAME, b""))
        program_id = netlink.number(options.get(_TCA_BPF_ID, b""))
        found.append(Filter(entry.chain, entry.priority, entry.handle, entry.kind, name, program_id))
    return found


def find(program_name: str, hook: Hook, ifindex: int) -> Filter | None:
    return next((f for f in filters(hook, ifindex) if f.is_ours and f.name == program_name), None)


def ahead(program: Program, hook: Hook, ifindex: int) -> list[str] | None:
    """Other projects' filters that run before the program, or None if it is not there."""
    others: dict[int, str] = {}
    for found in filters(hook, ifindex):
        if found.is_ours and found.program_id == program.id:
            return list(others.values())
        if found.handle and not found.chain and not found.is_ours:
            others[found.priority] = f"{found.name or found.kind} (tc priority {found.priority})"
    return None


def _qdisc_kind(ifindex: int) -> str | None:
    found = tc.qdisc_at(ifindex, _QDISC.parent)
    return found.kind if found else None


def lacks_qdisc(hook: Hook, ifindex: int) -> bool:
    kind = _qdisc_kind(ifindex)
    # An ingress qdisc would take the filter too, and run it in the wrong direction.
    if kind == "ingress" and hook == "tc-egress":
        raise ConflictError("its ingress qdisc has no egress hook; replace that with a clsact qdisc")
    return kind is None


def _filter(hook: Hook, priority: int, options: bytes = b"") -> tc.Entry:
    return tc.Entry("bpf", _HANDLE, PARENTS[hook], options, priority, tc.ETH_P_ALL)


def add_qdisc(ifindex: int) -> None:
    tc.put(tc.Table.QDISC, ifindex, _QDISC, "add a clsact qdisc", netlink.EXCLUSIVE)


def _free_priority(hook: Hook, present: list[Filter], order: int) -> int:
    """Before other projects' filters if there is room, and on the right side of this project's other."""
    taken, own = {f.priority for f in present}, {f.priority for f in present if f.is_ours}
    foreign, wanted = min(taken - own, default=_PRIORITIES), _FIRST_PRIORITY * (order + 1)
    if _ORDERS < foreign <= wanted:
        wanted = foreign - _ORDERS + order
    # The edge is the first at egress and the last at ingress.
    is_first = order == (0 if hook == "tc-egress" else 1)
    allowed = range(1, min(own, default=_PRIORITIES)) if is_first else range(max(own, default=1), _PRIORITIES)
    free = (priority for priority in allowed[: wanted + len(taken) + 1] if priority not in taken)
    if (priority := min(free, key=lambda each: (abs(each - wanted), each), default=None)) is None:
        raise ConflictError(f"no tc priority is free at {hook}; move the filters there to 100 or more")
    return priority


def attach(program: Program, hook: Hook, ifindex: int, order: int) -> None:
    """Add the filter, or put the program into the one that an earlier process left, with no gap."""
    if present := find(program.name, hook, ifindex):
        if present.program_id == program.id:
            return
        priority = present.priority
    else:
        priority = _free_priority(hook, filters(hook, ifindex), order)
    options = {
        _TCA_BPF_FD: struct.pack("I", program.fd),
        _TCA_BPF_NAME: program.name.encode() + b"\0",
        _TCA_BPF_FLAGS: struct.pack("I", _DIRECT_ACTION),
    }
    entry = _filter(hook, priority, netlink.pack(options))
    tc.put(tc.Table.FILTER, ifindex, entry, f"add a tc filter at {hook}")


def detach(program_name: str, hook: Hook, ifindex: int) -> None:
    if found := find(program_name, hook, ifindex):
        tc.delete(tc.Table.FILTER, ifindex, _filter(hook, found.priority), f"remove a tc filter at {hook}")


def remove_qdisc_if_unused(ifindex: int) -> bool:
    """Returns whether the interface is now without one."""
    try:
        if _qdisc_kind(ifindex) == "clsact":
            if any(filters(hook, ifindex) for hook in PARENTS):
                return False
            tc.delete(tc.Table.QDISC, ifindex, _QDISC, "remove a clsact qdisc")
    except KernelError as error:
        if error.errno != errno.ENODEV:
            raise
    return True
