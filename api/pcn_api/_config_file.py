"""The file of `pcnd --config`, which undoes at each reload whatever was changed by other ways."""

from functools import lru_cache
from pathlib import Path
from stat import S_ISREG

from pcn._errors import PcnError
from pcn._rules.settings import Settings
from pcn._rules.settings_file import load_settings


def config_file_warnings(path: Path | None, settings: Settings) -> list[str]:
    """Empty unless there is such a file, and it holds other settings."""
    if path is None:
        return []
    try:
        file = path.stat()
    except OSError:
        held = None
    else:
        if not S_ISREG(file.st_mode):  # A pipe can be read only once.
            return []
        held = _load(path, (file.st_ino, file.st_ctime_ns, file.st_size))
    if held is None:
        return [f"pcnd runs with --config {path}, which it could not start from now; see `pcn check {path}`"]
    if held == settings:
        return []
    return [
        f"pcnd runs with --config {path}, which holds other settings, so its next reload or restart "
        "undoes the difference; to keep it, make the same change in that file"
    ]


@lru_cache(maxsize=1)
def _load(path: Path, version: object) -> Settings | None:
    try:
        return load_settings(path)
    except PcnError:
        return None
