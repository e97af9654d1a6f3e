"""The ids of the programs that this node has attached, by which a successor knows them without their pins.

With CAP_SYS_ADMIN the successor takes such programs over. Without it, it cannot even read their names, and
would put its own beside them.
"""

import socket
from contextlib import closing, suppress
from functools import cache
from pathlib import Path

from pcn._dataplane.bpf_link import ATTACH_TYPES, BpfLink, program_name, programs_on
from pcn._dataplane.pins import Pins
from pcn._errors import ConflictError, KernelError


@cache
def boot_id() -> str:
    return Path("/proc/sys/kernel/random/boot_id").read_text().strip()


class Footprint:
    """A hint, which a full disk may cost and a reboot voids."""

    def __init__(self, state_dir: Path, pins: Pins) -> None:
        self._path, self._pins = state_dir / "programs", pins
        self._ids: set[int] = set()
        with suppress(OSError, ValueError):
            boot, *ids = self._path.read_text().split()
            if boot == boot_id():
                self._ids = set(map(int, ids))

    def _pinned_ids(self) -> set[int]:
        ids = set()
        for path in (self._pins.directory / "hooks").iterdir():
            if not path.is_symlink():  # A filter is found by its name, which anyone may read.
                with suppress(KernelError), closing(BpfLink.from_pin(path)) as link:
                    ids.add(link.program_id)
        return ids

    def refuse_lost_programs(self) -> None:
        lost = self._ids - self._pinned_ids()
        for ifindex, interface in socket.if_nameindex() if lost else ():
            running = {found for hook in ATTACH_TYPES for found in programs_on(hook, ifindex)}
            if any(program_name(found) is None for found in lost & running):
                raise ConflictError(
                    f"an earlier pcnd's program still runs on {interface}, but its pins are not in "
                    f"{self._pins.directory.parent}, so packets would be metered twice; give the earlier "
                    "--pin-dir, unmount what hides it, or run `sudo pcn detach`"
                )

    def note(self) -> None:
        """After programs may have been attached or replaced."""
        if (ids := self._pinned_ids()) != self._ids:
            with suppress(OSError):
                self._path.write_text(" ".join([boot_id(), *map(str, ids)]))
                self._ids = ids
