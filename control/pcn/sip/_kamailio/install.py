"""Writes out all that Kamailio loads."""

import json
import shutil
from pathlib import Path

USUAL_FOLDER = Path("/etc/kamailio/pcn")

_PACKAGE = Path(__file__).parents[1]
_SCRIPT = '''"""Written by `pcn sip install`, as is pcn_sip. Run that again after upgrading pcn."""

from pathlib import Path

from pcn_sip._kamailio.module import Handlers


def mod_init():
    return Handlers(Path(__file__).with_name("sites.toml"))
'''


def install(folder: Path, example_sites: Path) -> list[Path]:
    """Gives what it wrote. A sites.toml that is there stays as it is."""
    folder = folder.absolute()
    script, package, routes, sites = (
        folder / name for name in ("pcn_kamailio.py", "pcn_sip", "pcn.cfg", "sites.toml")
    )
    usual_script = json.dumps(str(USUAL_FOLDER / script.name))
    template = Path(__file__).with_name(routes.name).read_text()
    files = {
        script: _SCRIPT,
        routes: template.replace(usual_script, json.dumps(str(script), ensure_ascii=False)),
    }
    if not sites.exists():
        files[sites] = example_sites.read_text()
    written = [*files, package]
    files |= {package / path.relative_to(_PACKAGE): path.read_text() for path in _PACKAGE.rglob("*.py")}
    if package.exists():
        shutil.rmtree(package)
    # Kamailio reads them as its own user, whatever this one's umask.
    for path, text in files.items():
        for parent in reversed(path.parents):
            if not parent.exists():
                parent.mkdir()
                parent.chmod(0o755)
        path.write_text(text)
        path.chmod(0o644)
    return written
