"""This project's programs on interfaces: once each, ahead of others, and outliving the process."""

import os
import time
from collections.abc import Collection
from contextlib import closing, suppress
from pathlib import Path

from pcn._dataplane import bpf_link, clsact, xdp
from pcn._dataplane.bpf import Program
from pcn._dataplane.bpf_link import BpfLink, describe_program, program_name, programs_on
from pcn._dataplane.hook_pin import AttachPoint, HookPin, Mode
from pcn._dataplane.interfaces import Device
from pcn._errors import KernelError
from pcn._rules.link import Hook

__all__ = ["AFTER_MARKER", "BEFORE_MARKER", "MARKER_ORDER", "AttachPoint", "Attachments", "Mode"]

BEFORE_MARKER, MARKER_ORDER, AFTER_MARKER = 0, 1, 2
"""Where a program runs among this project's others on the same hook."""

MAX_TCX_LINKS = 64
"""The rest are clsact filters. The kernel waits some 10 ms for each tcx link, under a machine-wide lock."""

_RELEASE_SECONDS, _POLL_SECONDS = 2.0, 0.005
_ROLES = ("marker", "edge")


class Attachments:
    """`role` says whose a program is: `marker` or `edge`. Calls for one role must not overlap."""

    def __init__(self, namespace_directory: Path) -> None:
        self._directory = namespace_directory / "hooks"
        self._added_qdiscs = namespace_directory / "added-qdiscs"
        self._directory.mkdir(exist_ok=True)
        self._pins = {(pin.role, pin.point): pin for pin in map(HookPin.at, self._directory.iterdir())}

    def _path(self, pin: HookPin) -> Path:
        return self._directory / pin.name

    def _pins_at(self, point: AttachPoint) -> list[HookPin]:
        return [pin for role in _ROLES if (pin := self._pins.get((role, point)))]

    def roles(self) -> set[str]:
        return {role for role, _ in list(self._pins)}

    def points(self, role: str) -> set[AttachPoint]:
        return {point for owner, point in list(self._pins) if owner == role}

    def mode(self, role: str, point: AttachPoint) -> Mode | None:
        pin = self._pins.get((role, point))
        return pin.mode if pin else None

    def attach(
        self, role: str, program: Program, hook: Hook, device: Device, order: int = MARKER_ORDER
    ) -> Mode:
        """Attach the program, or replace its predecessor with no packet missed. Safe to repeat."""
        point = AttachPoint(hook, device.ifindex)
        pin = self._pins.get((role, point))
        if pin and pin.mode != "clsact":
            with suppress(FileNotFoundError), closing(self._open(pin)) as link:
                if link.is_on(*point):
                    if link.program_id != program.id:
                        link.switch_to(program)
                    return pin.mode
            self.detach(role, point)
        inherited = None if self.mode(role, point) else _take_over(program, point)
        if not inherited and self._needs_filter(point):
            return self._attach_filter(HookPin(role, point, order, "clsact"), program)
        with closing(inherited or self._new_link(program, point, device, order)) as link:
            pin = HookPin(role, point, order, _mode_of_link(point))
            link.pin(self._path(pin))
        self._pins[role, point] = pin
        return pin.mode

    def _open(self, pin: HookPin) -> BpfLink:
        self._path(pin).stat()  # a pin that someone has removed is not the kernel's error
        return BpfLink.from_pin(self._path(pin))

    def _needs_filter(self, point: AttachPoint) -> bool:
        if point.hook == "xdp":
            return False
        # All of tcx runs before any filter, so programs that must keep an order use the same means.
        if present := self._pins_at(point):
            return any(pin.mode == "clsact" for pin in present)
        return (
            not bpf_link.has_tcx()
            or bool(os.environ.get("PCN_FORCE_CLSACT"))
            or sum(pin.mode == "tcx" for pin in list(self._pins.values())) >= MAX_TCX_LINKS
            or any(found.is_ours for found in clsact.filters(*point))  # its pins are out of sight
        )

    def _new_link(self, program: Program, point: AttachPoint, device: Device, order: int) -> BpfLink:
        if point.hook == "xdp":
            return xdp.new_link(program, device)
        for earlier in (pin for pin in self._pins_at(point) if pin.order < order):
            with suppress(FileNotFoundError), closing(self._open(earlier)) as link:
                if link.is_on(*point):
                    flags = bpf_link.TCX_AFTER | bpf_link.TCX_RELATIVE_TO_LINK
                    return BpfLink.create(program, *point, flags, link.fd)
        # First, since this project never ends the chain for others, and they might end it for this one.
        return BpfLink.create(program, *point, bpf_link.TCX_BEFORE)

    def _attach_filter(self, pin: HookPin, program: Program) -> Mode:
        # Each change is recorded first, so that no crash can leave one that nobody knows of.
        if clsact.lacks_qdisc(*pin.point):
            (record := self._added_qdiscs / str(pin.point.ifindex)).mkdir(parents=True, exist_ok=True)
            try:
                clsact.add_qdisc(pin.point.ifindex)
            except KernelError:
                record.rmdir()
                raise
        with suppress(FileExistsError):
            self._path(pin).symlink_to(program.name)
        self._pins[pin.role, pin.point] = pin
        clsact.attach(program, *pin.point, pin.order)
        return pin.mode

    def ahead(self, role: str, program: Program, point: AttachPoint) -> list[str] | None:
        """Other projects' programs that run before this one, or None if this one is no longer there."""
        mode, ids = self.mode(role, point), programs_on(*point)
        filters = clsact.ahead(program, *point) if mode == "clsact" else None
        if filters is None:
            if mode is None or program.id not in ids:
                return None
            ids, filters = ids[: ids.index(program.id)], []
        own_ids = self._linked_program_ids(point) if ids else set()
        return [describe_program(found) for found in ids if found not in own_ids] + filters

    def _linked_program_ids(self, point: AttachPoint) -> set[int]:
        ids = set()
        for pin in self._pins_at(point):
            with suppress(KernelError, FileNotFoundError), closing(self._open(pin)) as link:
                ids.add(link.program_id)
        return ids

    def detach(self, role: str, point: AttachPoint) -> None:
        pin = self._pins.get((role, point))
        if pin is None:
            return
        with suppress(FileNotFoundError):
            if pin.mode == "clsact":
                self._detach_filter(pin)
            else:
                with closing(self._open(pin)) as link:
                    link.detach()
            self._path(pin).unlink()
        del self._pins[role, point]

    def _detach_filter(self, pin: HookPin) -> None:
        clsact.detach(self._path(pin).readlink().name, *pin.point)
        record = self._added_qdiscs / str(pin.point.ifindex)
        if record.exists() and clsact.remove_qdisc_if_unused(pin.point.ifindex):
            record.rmdir()

    def keep_only(self, role: str, points: Collection[AttachPoint]) -> None:
        """Detach the role's programs from everywhere else, including where an earlier process left them."""
        for point in self.points(role).difference(points):
            self.detach(role, point)


def _mode_of_link(point: AttachPoint) -> Mode:
    if point.hook != "xdp":
        return "tcx"
    return "xdp-generic" if bpf_link.XDP_GENERIC in bpf_link.xdp_programs(point.ifindex) else "xdp-native"


def _take_over(program: Program, point: AttachPoint) -> BpfLink | None:
    """The link of a predecessor whose pins are out of sight. A second one would meter each packet twice."""
    twins = (
        found for found in programs_on(*point) if found == program.id or program_name(found) == program.name
    )
    if (twin := next(twins, None)) is None:
        return None
    if link := bpf_link.link_holding(twin, *point):
        link.switch_to(program)
        return link
    # A link whose pin has just been removed can no longer be opened, but holds the hook for a moment yet.
    deadline = time.monotonic() + _RELEASE_SECONDS
    while twin in programs_on(*point) and time.monotonic() < deadline:
        time.sleep(_POLL_SECONDS)
    return None
