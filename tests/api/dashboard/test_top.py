import fcntl
import json
import os
import pty
import re
import select
import signal
import struct
import subprocess
import sys
import termios
from contextlib import contextmanager

import pytest
from rich.console import Console, Group

from pcn._cli.top.view import frame
from pcn.lab import wait_until
from tests.api.dashboard.site import LINK, MARKUP, METERS

pytestmark = pytest.mark.kernel

LEAVES_FULL_SCREEN = "\x1b[?1049l"


def command(site, *flags):
    return [sys.executable, "-m", "pcn", "top", "--socket", site.daemon.socket_path, *flags]


class Terminal:
    def __init__(self):
        self.near, self.far = pty.openpty()
        fcntl.ioctl(self.far, termios.TIOCSWINSZ, struct.pack("4H", 24, 100, 0, 0))
        self._unread = b""

    def wait_for(self, text):
        """In what comes after the text last waited for."""

        def has_come():
            while select.select([self.near], [], [], 0)[0]:
                self._unread += os.read(self.near, 65_536)
            return text.encode() in self._unread

        wait_until(has_come, f"{text!r} on the terminal")
        self._unread = self._unread.partition(text.encode())[2]


@contextmanager
def watching(site):
    terminal = Terminal()
    found = termios.tcgetattr(terminal.far)
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), terminal.far)
    top = subprocess.Popen(command(site, "--interval", "0.2"), env={"TERM": "xterm"}, **streams)
    try:
        terminal.wait_for("q to leave")
        yield terminal, top
        terminal.wait_for(LEAVES_FULL_SCREEN)
        assert top.wait(60) == 0
        assert termios.tcgetattr(terminal.far) == found
    finally:
        top.kill()
        top.wait()
        os.close(terminal.near)
        os.close(terminal.far)


def test_into_a_pipe_it_prints_one_frame_with_names_as_they_are(site):
    site.be_boundary({MARKUP: LINK})
    with site.overloading(MARKUP):
        text = site.west.run(*command(site)).stdout
    assert re.search(rf"^{re.escape(MARKUP)} +dropping .* 200k +400k +600k", text, re.M)
    assert re.search(r"^east +admit +0.0% +0 ", text, re.M)
    assert "\x1b" not in text
    assert json.loads(site.west.run(*command(site, "--json")).stdout)["links"][0]["name"] == MARKUP


def test_on_a_terminal_it_follows_the_node_through_a_restart_until_q(site):
    site.be_interior({})
    with watching(site) as (terminal, _):
        terminal.wait_for("pcn link set")
        site.client.put_link("inside", METERS)
        terminal.wait_for("idle")
        terminal.wait_for("settings_changed")
        site.daemon.stop()
        try:
            terminal.wait_for("trying again")
        finally:
            site.daemon.restart()
        site.client.put_link("later", LINK)
        terminal.wait_for("later")
        os.write(terminal.near, b"q")


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_the_terminal_as_it_was(site, ending):
    with watching(site) as (_, top):
        top.send_signal(ending)


@pytest.mark.parametrize(("width", "height"), [(80, 24), (40, 12), (200, 50)])
def test_a_frame_fits_the_screen_and_keeps_the_link_in_trouble(site, width, height):
    site.be_boundary({"wan": LINK})
    status = site.client.status()
    status.links = [status.links[0].model_copy(update={"name": f"link{number}"}) for number in range(100)]
    status.links[-1].state = "waiting"
    console = Console(width=width, height=height)
    drawn = console.render_lines(Group(*frame(status, console.options, height)), pad=False)
    lines = ["".join(segment.text for segment in line) for line in drawn]
    assert len(lines) <= height and max(map(len, lines)) <= width
    assert lines[4].split()[:2] == ["link99", "waiting"]
    assert any(line.startswith("east") for line in lines)
    assert any(re.match(r"and \d+ more", line) for line in lines)


@pytest.mark.parametrize("interval", ["0", "nan"])
def test_an_unusable_interval_is_refused(site, interval):
    result = site.west.run(*command(site, "--interval", interval), check=False)
    assert (result.returncode, result.stderr) == (1, "pcn: --interval must be from 0.1 to 3600 seconds\n")
