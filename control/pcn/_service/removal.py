"""Taking the service off a machine. The Debian package runs this module before its files go."""

import shlex
import shutil
import subprocess
import sys
from itertools import pairwise
from pathlib import Path

from pcn._dataplane.detach import detach_all
from pcn._dataplane.privileges import missing_privileges
from pcn._errors import PcnError
from pcn._paths import DEFAULT_STATE_DIR
from pcn._service.unit import OPTIONS_PATH, UNIT_PATH, refuse_foreign_unit

_ENABLED = Path("etc/systemd/system/multi-user.target.wants/pcnd.service")
_SYSTEMD_RUNS = Path("/run/systemd/system")


def uninstall(root: Path, purge: bool) -> tuple[int, list[Path]]:
    """Returns how many programs it detached, and the paths that it removed.

    Under another root than /, only files go: the service and the kernel are not that root's.
    """
    refuse_foreign_unit(root)
    detached, is_live = 0, root.resolve() == Path("/")
    has_service = is_live and _SYSTEMD_RUNS.is_dir() and (root / UNIT_PATH).exists()
    if is_live:
        if lacking := missing_privileges():
            raise PcnError(f"cannot uninstall: {lacking}")
        if has_service:
            _systemctl("stop", "pcnd.service")
        detached = detach_service(root)
    paths = [_ENABLED, UNIT_PATH, *([OPTIONS_PATH, DEFAULT_STATE_DIR.relative_to("/")] if purge else [])]
    found = [path for each in paths if (path := root / each).is_symlink() or path.exists()]
    for path in found:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink()
    if has_service:
        _systemctl("daemon-reload")
    return detached, found


def detach_service(root: Path) -> int:
    """Like `pcn detach`, and also from the --pin-dir that the service is given."""
    pin_dir = _pin_dir(root / OPTIONS_PATH)
    return (detach_all(pin_dir) if pin_dir else 0) + detach_all(None)


def _pin_dir(options: Path) -> Path | None:
    try:
        assignments = shlex.split(options.read_text(errors="replace"), comments=True)
        flags = dict(each.partition("=")[::2] for each in assignments).get("PCND_OPTIONS", "")
        words = shlex.split(flags.replace("--pin-dir=", "--pin-dir "))
    except (FileNotFoundError, ValueError):
        return None
    named = dict(pairwise(words)).get("--pin-dir")
    return Path(named) if named else None


def _systemctl(*arguments: str) -> None:
    result = subprocess.run(["systemctl", *arguments], capture_output=True, text=True, check=False)
    if result.returncode:
        raise PcnError(f"`systemctl {' '.join(arguments)}` failed: {result.stderr.strip()}")


if __name__ == "__main__":
    try:
        if not missing_privileges():  # Where even root lacks them, as in a container, nothing is attached.
            detach_service(Path("/"))
    except (PcnError, OSError) as error:
        sys.exit(f"pcn: {error}")
