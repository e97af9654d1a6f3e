"""Checks that only look, and need no root."""

import ctypes
import os
import re
import shlex
import shutil
import sys
from pathlib import Path

from pcn._dataplane import layout, libbpf_loader
from pcn._dataplane.bpffs import is_on_bpffs, mount_point_for
from pcn._dataplane.libbpf import libbpf
from pcn._dataplane.loader import OBJECT_NAMES, OBJECTS
from pcn._dataplane.privileges import NEEDED, held_capabilities, is_in_user_namespace, missing_privileges
from pcn._doctor.finding import Finding
from pcn._errors import KernelError

OLDEST_KERNEL = (6, 1)
DEBIAN_ARCHITECTURES = {"x86_64": "amd64", "aarch64": "arm64"}

BYTES_PER_CPU = layout.LINK_SLOTS * ctypes.sizeof(layout.Lane)
"""Allotted at load, since a map that grows is too slow for the packet path."""

_UNUSED_BYTES_WORTH_A_NOTE = 16 * 2**20
_JIT_SWITCH = Path("/proc/sys/net/core/bpf_jit_enable")
_CHECKOUT_SETUP = Path(__file__).parents[3] / "scripts" / "setup"
_LAB_TOOLS = {"tcpdump": "tcpdump", "kamailio": "kamailio kamailio-python3-modules", "sipp": "sip-tester"}


def kernel(release: str, processor: str) -> Finding:
    name = f"Linux {release} on {processor}"
    if processor not in DEBIAN_ARCHITECTURES:
        return Finding("kernel", "failed", f"{name}; only {' and '.join(DEBIAN_ARCHITECTURES)} are supported")
    if tuple(map(int, re.findall(r"\d+", release)[:2])) < OLDEST_KERNEL:
        oldest = ".".join(map(str, OLDEST_KERNEL))
        detail = f"{name} is older than {oldest}; install the kernel of Debian 12 or later, and reboot"
        return Finding("kernel", "failed", detail, kernel_command(processor))
    return Finding("kernel", "ok", name)


def kernel_command(processor: str) -> str:
    return f"sudo apt-get install linux-image-{DEBIAN_ARCHITECTURES[processor]}"


def library() -> Finding:
    try:
        return Finding("libbpf", "ok", libbpf().libbpf_version_string().decode())
    except KernelError as error:
        return Finding("libbpf", "failed", *split_command(error))


def split_command(error: Exception) -> tuple[str, str | None]:
    """An error's cause, and the command with which it ends, if it does."""
    cause, _, command = str(error).partition("; run: ")
    return cause, command or None


def objects(can_parse: bool) -> Finding:
    try:
        for name in OBJECT_NAMES:
            image = libbpf_loader.packaged_image(name)
            if can_parse:
                libbpf_loader.outline(name, image)
    except KernelError as error:
        reinstall = [sys.executable, "-m", "pip", "install", "--force-reinstall", "WHEEL_OR_CHECKOUT"]
        fix = [str(_CHECKOUT_SETUP), "run"] if _CHECKOUT_SETUP.exists() else reinstall
        return Finding("objects", "failed", str(error).partition(";")[0], shlex.join(fix))
    return Finding("objects", "ok", f"{' and '.join(OBJECT_NAMES)}, in {OBJECTS}")


def privileges() -> Finding:
    if lacking := missing_privileges():
        fix = None if is_in_user_namespace() else shlex.join(["sudo", sys.executable, "-m", "pcn", "doctor"])
        return Finding("privileges", "failed", lacking, fix)
    if "CAP_SYS_ADMIN" not in held_capabilities():
        return Finding("privileges", "note", "enough for pcnd; the demo and the lab also need CAP_SYS_ADMIN")
    return Finding("privileges", "ok", ", ".join([*NEEDED, "CAP_SYS_ADMIN"]))


def bpffs(pin_dir: Path) -> Finding:
    mount_point = mount_point_for(pin_dir)
    for part in (pin_dir, *pin_dir.parents):
        # Path's own tests raise where only root may look.
        if os.access(part, os.F_OK) and not part.is_dir():
            return Finding("bpffs", "failed", f"{part} is not a directory; choose another --pin-dir")
    if is_on_bpffs(pin_dir):
        if any("." in part.name and is_on_bpffs(part.parent) for part in (pin_dir, *pin_dir.parents)):
            return Finding(
                "bpffs", "failed", "a BPF file system allows no dot in a name; choose another --pin-dir"
            )
        return Finding("bpffs", "ok", f"{pin_dir} is on a BPF file system")
    if os.access(mount_point, os.R_OK) and any(mount_point.iterdir()):
        detail = f"{mount_point} holds files that a mount would hide; choose another --pin-dir"
        return Finding("bpffs", "failed", detail)
    detail = f"{pin_dir} is not on a BPF file system"
    fix = shlex.join(["sudo", "mount", "--mkdir", "-t", "bpf", "bpf", str(mount_point)])
    if missing_privileges() or "CAP_SYS_ADMIN" in held_capabilities():
        return Finding("bpffs", "note", f"{detail}; pcnd mounts one when it runs as root", fix)
    return Finding("bpffs", "failed", f"{detail}, and this process may not mount one", fix)


def jit(switch: Path = _JIT_SWITCH) -> Finding:
    try:
        is_on = switch.read_text().strip() != "0"
    except OSError:
        return Finding("jit", "skipped", "this network namespace or kernel does not show the setting")
    if is_on:
        return Finding("jit", "ok", "the kernel compiles BPF to machine code")
    detail = "the kernel interprets BPF, which is several times slower"
    return Finding("jit", "note", detail, "sudo sysctl net.core.bpf_jit_enable=1")


def memory(possible: int, online: int) -> Finding:
    detail = (
        f"the links' counters take {possible * BYTES_PER_CPU / 2**20:g} MiB, for {possible} possible CPUs"
    )
    if (possible - online) * BYTES_PER_CPU < _UNUSED_BYTES_WORTH_A_NOTE:
        return Finding("memory", "ok", detail)
    return Finding(
        "memory", "note", f"{detail} of which {online} are online; boot with nr_cpus={online} for less"
    )


def tools(search_path: str) -> Finding:
    if missing := [name for name in _LAB_TOOLS if not shutil.which(name, path=search_path)]:
        detail = f"no {', '.join(missing)}; only the lab's captures and its SIP scenario use such tools"
        return Finding(
            "tools", "note", detail, "sudo apt-get install " + " ".join(map(_LAB_TOOLS.__getitem__, missing))
        )
    return Finding("tools", "ok", f"{', '.join(_LAB_TOOLS)}, for the lab's captures and its SIP scenario")
