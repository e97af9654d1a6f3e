"""What a lab with daemons needs of the machine."""

from pcn._dataplane.libbpf import libbpf
from pcn._dataplane.privileges import missing_privileges
from pcn._errors import KernelError


def check_machine(action: str) -> None:
    """What is lacking is clearer said here than from inside a daemon's log."""
    if lacking := missing_privileges():
        raise KernelError(f"cannot {action}: {lacking}")
    libbpf()
