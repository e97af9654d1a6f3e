"""BPF links, which hold a program on a tcx or XDP hook, and asking the kernel what a hook holds."""

import ctypes
import errno
import platform
import struct
from functools import cache
from typing import Self

from pcn._dataplane import netlink
from pcn._dataplane.bpf import XDP_ATTACH_TYPE, Handle, Program
from pcn._dataplane.interfaces import device_details
from pcn._dataplane.libbpf import checked, libbpf
from pcn._errors import KernelError
from pcn._rules.link import Hook

PROGRAM_PREFIX = "pcn_"
ATTACH_TYPES: dict[Hook, int] = {"tc-ingress": 46, "tc-egress": 47, "xdp": XDP_ATTACH_TYPE}
XDP_GENERIC, XDP_NATIVE, XDP_OFFLOADED = 2, 4, 8
TCX_BEFORE, TCX_AFTER, TCX_RELATIVE_TO_LINK = 1 << 3, 1 << 4, 1 << 13

_SYS_BPF = {"x86_64": 321, "aarch64": 280}
_BPF_LINK_CREATE = 28
_LINK_TYPE_XDP, _LINK_TYPE_TCX = 6, 11
_MAX_TCX_PROGRAMS = 64
_LOOPBACK_IFINDEX = 1
_XDP_ID_ATTRIBUTES = {XDP_OFFLOADED: 7, XDP_NATIVE: 5, XDP_GENERIC: 6}


class BpfLink(Handle):
    @classmethod
    def create(cls, program: Program, hook: Hook, ifindex: int, flags: int, relative_fd: int = 0) -> Self:
        # By system call, because libbpf 1.1 cannot place a tcx link relative to another.
        request = struct.pack("5I12x", program.fd, ifindex, ATTACH_TYPES[hook], flags, relative_fd)
        library = ctypes.CDLL(None, use_errno=True)
        fd = library.syscall(_SYS_BPF[platform.machine()], _BPF_LINK_CREATE, request, len(request))
        return cls(checked(fd if fd >= 0 else -ctypes.get_errno(), f"attach at {hook}"))

    @property
    def program_id(self) -> int:
        return int(struct.unpack_from("I", self.info(), 8)[0])

    def is_on(self, hook: Hook, ifindex: int) -> bool:
        """Whether it holds its program on that interface, and not on its twin in another namespace."""
        kind, _, program_id, linked_ifindex, attach_type = struct.unpack_from("III4xII", self.info())
        is_of_hook = (
            kind == _LINK_TYPE_XDP
            if hook == "xdp"
            else (kind, attach_type) == (_LINK_TYPE_TCX, ATTACH_TYPES[hook])
        )
        return is_of_hook and linked_ifindex == ifindex and program_id in programs_on(hook, ifindex)

    def switch_to(self, program: Program) -> None:
        """Each packet meets either the old program or the new."""
        checked(libbpf().bpf_link_update(self.fd, program.fd, None), f"switch to the new {program.name}")

    def detach(self) -> None:
        """At once, even if another pin or process still holds the link."""
        libbpf().bpf_link_detach(self.fd)


def link_holding(program_id: int, hook: Hook, ifindex: int) -> BpfLink | None:
    """Found among all the kernel's links, which needs CAP_SYS_ADMIN."""
    link_id = ctypes.c_uint32(0)
    while libbpf().bpf_link_get_next_id(link_id, ctypes.byref(link_id)) == 0:
        if (fd := libbpf().bpf_link_get_fd_by_id(link_id)) >= 0:
            link = BpfLink(fd)
            if link.program_id == program_id and link.is_on(hook, ifindex):
                return link
            link.close()
    return None


def _query_tcx(hook: Hook, ifindex: int) -> list[int]:
    ids, count = (ctypes.c_uint32 * _MAX_TCX_PROGRAMS)(), ctypes.c_uint32(_MAX_TCX_PROGRAMS)
    result = libbpf().bpf_prog_query(ifindex, ATTACH_TYPES[hook], 0, None, ids, ctypes.byref(count))
    if result in (-errno.ENOENT, -errno.ENODEV):
        return []
    checked(result, f"list the programs at {hook}")
    return list(ids[: count.value])


@cache
def has_tcx() -> bool:
    try:
        _query_tcx("tc-ingress", _LOOPBACK_IFINDEX)
    except KernelError as error:
        if error.errno != errno.EINVAL:
            raise
        return False
    return True


def xdp_programs(ifindex: int) -> dict[int, int]:
    """The id of the program in each mode that has one."""
    found = device_details(ifindex)
    state = found.xdp if found else {}
    return {mode: netlink.number(state[key]) for mode, key in _XDP_ID_ATTRIBUTES.items() if key in state}


def programs_on(hook: Hook, ifindex: int) -> list[int]:
    """The ids of the XDP or tcx programs, in the order in which they run."""
    if hook == "xdp":
        return list(xdp_programs(ifindex).values())
    return _query_tcx(hook, ifindex) if has_tcx() else []


def program_name(program_id: int) -> str | None:
    """None without CAP_SYS_ADMIN, which the kernel wants for looking at other programs."""
    fd = libbpf().bpf_prog_get_fd_by_id(program_id)
    if fd < 0:
        return None
    program = Program(fd)
    program.close()
    return program.name


def describe_program(program_id: int) -> str:
    return f"{program_name(program_id) or 'a program'} (id {program_id})"
