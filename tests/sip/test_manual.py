"""docs/sip-trunk.md, held against the example and the rig that runs it."""

import re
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
    office.connect()
    commands = (INSTALL + WATCH).replace("sudo ", "").replace("/etc/kamailio", str(tmp_path))
    path = f"{Path(sys.executable).parent}:/usr/sbin:/usr/bin"
    environment = {"PATH": path, "PCN_SOCKET": str(office.daemons["west"].socket_path)}
    result = office.west.run("bash", "-ec", f"cd {office.folder}\n{commands}", env=environment)
    assert "config file ok" in result.stderr
    assert "198.18.2.2:5000" in result.stdout


def busy_signal(office, server):
    (lines,) = blocks(TEXT, server)
    return lines.replace("TOKEN", (office.folder / "west.token").read_text().strip())


@pytest.mark.kernel
def test_the_other_servers_lines_make_a_request_that_pcnd_answers(office):
    def answers():
        for server in ("asterisk", "freeswitch", "opensips"):
            lines = busy_signal(office, server)
            url, header = (
                re.search(each, lines)[0] for each in (r"http:[^ )\"]+", r"Authorization: [^')\"]+")
            )
            yield office.west.run(
                "curl", "-s", "--noproxy", "*", "-H", header, "-w", " %{http_code}", url
            ).stdout

    refusal = re.search(r'REGEX\("(.*?)"', busy_signal(office, "asterisk"))[1]
    assert [(each[-3:], bool(re.search(refusal, each))) for each in answers()] == [("200", False)] * 3
    with office.full():
        assert [(each[-3:], bool(re.search(refusal, each))) for each in answers()] == [("503", True)] * 3


@pytest.mark.kernel
def test_kamailio_s_one_line_refuses_on_a_full_link_and_not_when_pcnd_is_down(running_office):
    (office := running_office).reset()
    office.edit("kamailio.cfg", 'include_file "pcn.cfg"', 'loadmodule "http_client.so"')
    office.edit("kamailio.cfg", ' || !python_exec("is_between_sites")', "")
    office.edit("kamailio.cfg", "route(PCN_REPLY);", "return;")
    office.edit(
        "kamailio.cfg", "route(PCN_REQUEST);", f"if (!has_totag()) {{ {busy_signal(office, 'kamailio')} }}"
    )
    office.restart_kamailio()
    office.connect()
    with office.full():
        Call(*office.phones, 4000).expect_failure(503)
    office.daemons["west"].kill()
    office.connect()
