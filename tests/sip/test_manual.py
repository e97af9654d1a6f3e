"""docs/sip-trunk.md, held against the example and the rig that runs it."""

import shlex
import sys
from pathlib import Path

import pytest

from pcn.lab._sip.programs import PACKAGES, example_folder
from tests.reference.manual import blocks, page
from tests.sip.dialogs import Call

TEXT = page("sip-trunk.md")
START, INSTALL, WATCH = blocks(TEXT, "sh")


def test_its_settings_and_packages_are_the_example_s():
    homes = [("core.toml", "east.toml"), ("west.toml",), ("sites.toml",)]
    for block, names in zip(blocks(TEXT, "toml"), homes, strict=True):
        assert all(block in (example_folder() / name).read_text() for name in names)
    assert f"apt install {PACKAGES}\n" in TEXT
    assert (example_folder() / "kamailio.cfg").read_text().count("# PCN\n") == 3


@pytest.mark.kernel
def test_the_rig_starts_each_daemon_as_the_page_does(office):
    for line in START.splitlines():
        words = Path(f"/proc/{office.daemons[line.split()[-1]].pid}/cmdline").read_text().split("\0")[:-1]
        running = [word.removeprefix(f"{office.folder}/") for word in words[words.index("--config") :]]
        assert ["pcnd", *running] == shlex.split(line, comments=True)


@pytest.mark.kernel
def test_its_commands_work(office, tmp_path):
    Call(*office.phones, 4000).ring().answer(5000)
    commands = (INSTALL + WATCH).replace("sudo ", "").replace("/etc/kamailio", str(tmp_path))
    path = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin"
    environment = {"PATH": path, "PCN_SOCKET": str(office.daemons["west"].socket_path)}
    result = office.west.run("bash", "-ec", f"cd {office.folder}\n{commands}", env=environment)
    assert "config file ok" in result.stderr
    assert "198.18.1.2:4000" in result.stdout
