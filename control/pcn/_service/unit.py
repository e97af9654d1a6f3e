"""The unit for this installation of pcn, and its place on a machine."""

import json
import stat
import sys
from pathlib import Path

from pcn._dataplane.privileges import NEEDED
from pcn._errors import ConflictError, PcnError

UNIT_PATH = Path("etc/systemd/system/pcnd.service")
OPTIONS_PATH = Path("etc/default/pcnd")

_PACKAGED_UNIT_PATH = Path("usr/lib/systemd/system/pcnd.service")
_TEMPLATE = Path(__file__).with_name("pcnd.service")
_OPTIONS = """\
# pcnd's flags; see `pcnd --help`. With none, it keeps what `pcn apply` and `pcn link set` gave it.
# PCND_OPTIONS="--config /etc/pcn/pcn.toml --listen 127.0.0.1:5670"
PCND_OPTIONS=""
"""


def unit_text(psdm: bool) -> str:
    """A PSDM ingress sends its probes from a raw socket."""
    python = json.dumps(sys.executable, ensure_ascii=False).replace("%", "%%")
    capabilities = [*NEEDED, "CAP_NET_RAW"] if psdm else NEEDED
    text = _TEMPLATE.read_text().replace("@CAPABILITIES@", " ".join(capabilities))
    return text.replace("@PCND@", f"{python} -I -m pcn_api")


def refuse_foreign_unit(root: Path) -> None:
    if (root / _PACKAGED_UNIT_PATH).exists():
        raise ConflictError("the package pcn provides the service here; `apt-get remove pcn` removes it")
    unit, signature = root / UNIT_PATH, _TEMPLATE.read_bytes().partition(b".")[0]
    if unit.exists() and not unit.read_bytes().startswith(signature):
        raise ConflictError(f"{unit} was not written by this command; move it away first")


def install(root: Path, psdm: bool) -> list[Path]:
    """Returns the files that it wrote. Flags that are already there stay, and so does a foreign unit."""
    unit, options, text = root / UNIT_PATH, root / OPTIONS_PATH, unit_text(psdm)
    files = {unit: text} | ({} if options.exists() else {options: _OPTIONS})
    try:
        refuse_foreign_unit(root)
        for path, content in files.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            draft = path.with_name(f".{path.name}.new")
            draft.write_text(content, encoding="utf-8")
            draft.chmod(0o644)
            draft.replace(path)
    except OSError as error:
        fix = "run this as root (sudo)" if isinstance(error, PermissionError) else "check --root and its disk"
        raise PcnError(f"cannot write {error.filename or unit}: {error.strerror}; {fix}") from None
    return list(files)


def placement_warning(*code: Path) -> str | None:
    """Why the service should not run from these directories, if there is a reason."""
    ancestry = sorted({path for each in code for path in (each.resolve(), *each.resolve().parents)})
    fix = "install pcn under /opt as root, and run this again from there"
    for path in ancestry:
        found = path.stat()
        if path in (Path("/tmp"), Path("/var/tmp")):
            return f"the service has a {path} of its own, so it will not find pcn; {fix}"
        if found.st_uid != 0 and not found.st_mode & stat.S_IXOTH:
            return f"the service may not enter {path}, so it will not start; {fix}"
    if owned := next((path for path in ancestry if path.stat().st_uid != 0), None):
        return f"whoever owns {owned} can change what the service runs as root; {fix}"
    return None
