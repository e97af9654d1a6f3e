"""Taking everything of this project's out of the kernel, with no daemon."""

import contextlib
import itertools
import shutil
import socket
from pathlib import Path

from pcn._dataplane import clsact, queue
from pcn._dataplane.attach import Attachments, AttachPoint
from pcn._dataplane.bpf_link import ATTACH_TYPES, PROGRAM_PREFIX, link_holding, program_name, programs_on
from pcn._dataplane.bpffs import is_on_bpffs, shares_namespace_with_init
from pcn._dataplane.pins import DEFAULT_PIN_DIR, NAMESPACE_PREFIX, Pins, namespace_directory
from pcn._dataplane.privileges import missing_privileges
from pcn._errors import KernelError


def detach_all(pin_dir: Path | None) -> int:
    """Remove this network namespace's attachments, queues and maps, and count the attachments.

    From the machine's own namespace, a `pin_dir` given by name is emptied of every namespace's. With no
    `pin_dir`, programs whose pins are lost or elsewhere go too.
    """
    if lacking := missing_privileges():
        raise KernelError(f"cannot detach: {lacking}")
    if pin_dir is None:
        return _detach_pinned(DEFAULT_PIN_DIR, everywhere=False) + _detach_strays()
    return _detach_pinned(pin_dir, everywhere=shares_namespace_with_init("net"))


def _detach_pinned(root: Path, everywhere: bool) -> int:
    if not root.is_dir() or not is_on_bpffs(root):
        return 0
    own = namespace_directory(root)
    directories = root.absolute().glob(f"{NAMESPACE_PREFIX}[0-9]*" if everywhere else own.name)
    removed = 0
    with contextlib.ExitStack() as locks:
        # All are locked before any is touched, so that a refusal changes nothing.
        locked = [locks.enter_context(contextlib.closing(Pins(directory))) for directory in directories]
        found = {pins.directory: Attachments(pins.directory) for pins in locked}
        for directory, attachments in found.items():
            if directory != own:
                _refuse_filters(directory, attachments)
        for directory, attachments in found.items():
            removed += len(attached := _listed(attachments))
            for role, point in attached:
                attachments.detach(role, point)
            for ifindex in queue.QueueRecords(directory).ifindexes():
                queue.remove(ifindex)
            shutil.rmtree(directory)
    with contextlib.suppress(OSError):  # a mount point, or shared with others
        root.rmdir()
    return removed


def _listed(attachments: Attachments) -> list[tuple[str, AttachPoint]]:
    return [(role, point) for role in attachments.roles() for point in attachments.points(role)]


def _refuse_filters(directory: Path, attachments: Attachments) -> None:
    """A filter or a queue can be reached only from inside its namespace."""
    has_filters = any(attachments.mode(*each) == "clsact" for each in _listed(attachments))
    if has_filters or queue.QueueRecords(directory).ifindexes():
        raise KernelError(
            f"{directory} has tc filters or queues in another network namespace; run this command there, "
            "or remove that directory if the namespace is gone"
        )


def _detach_strays() -> int:
    removed = 0
    for ifindex, _ in socket.if_nameindex():
        queue.remove(ifindex)
    for (ifindex, _), hook in itertools.product(socket.if_nameindex(), ATTACH_TYPES):
        for program_id in programs_on(hook, ifindex):
            is_ours = (program_name(program_id) or "").startswith(PROGRAM_PREFIX)
            if is_ours and (link := link_holding(program_id, hook, ifindex)):
                link.detach()
                link.close()
                removed += 1
        for found in clsact.filters(hook, ifindex) if hook in clsact.PARENTS else ():
            if found.is_ours:
                clsact.detach(found.name, hook, ifindex)
                removed += 1
    return removed
