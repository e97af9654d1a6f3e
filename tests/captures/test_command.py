"""`pcn replay` as people run it."""

import gzip
import io
import json
import os
import pty
import re
import shlex
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from rich.console import Console

from pcn._cli import replay_views
from pcn.lab import wait_until
from tests.captures import files
from tests.conformance.markers import ETM, MS, NM, frame

PCN = f"{shlex.quote(sys.executable)} -m pcn"
REPLAY = f"{PCN} replay --config pcn.toml"
SETTINGS = '[links.wan]\nexcess = { rate = "8kbit", depth = 2500 }\n'
MANUAL = Path(__file__).parents[2] / "docs/replay.md"


def capture(ds_bytes):
    return files.pcap([(files.EPOCH_NS + number * MS, frame(ds, 1000)) for number, ds in enumerate(ds_bytes)])


SENT, MARKED = capture([NM] * 10), capture([NM] * 3 + [ETM] * 7)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("pcn.toml").write_text(SETTINGS)
    Path("in.pcap").write_bytes(SENT)


def run(command, status=0, **options):
    done = subprocess.run(command, shell=True, capture_output=True, **options)
    assert done.returncode == status, done.stderr.decode()
    assert b"Traceback" not in done.stderr
    return done


def contents():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_it_prints_the_totals_the_marking_over_time_and_a_suggestion():
    printed = run(f"{REPLAY} in.pcap").stdout.decode()
    assert re.search(r"^excess-marked +7 +7 kB +70.0%", printed, re.MULTILINE)
    assert re.search(r"^0:00.00 +8 Mbit/s +- +70.0% +- +\.{6}E{14}", printed, re.MULTILINE)
    Path("pcn.toml").write_text("[links.wan]\n" + printed.splitlines()[-1])
    again = json.loads(run(f"{REPLAY} in.pcap --json").stdout)
    assert again["counters"]["unchanged"] == {"packets": 10, "bytes": 10_000}


def test_it_works_in_a_pipe():
    done = run(f"{REPLAY} - -o - --json", input=gzip.compress(SENT))
    assert gzip.decompress(done.stdout) == MARKED
    assert json.JSONDecoder().raw_decode(done.stderr.decode())[0]["packets"] == 10


@pytest.mark.parametrize(
    ("came_gzipped", "name", "is_gzipped"),
    [(False, "in.pcap", False), (True, "in.pcap", True), (True, "o.pcap", False), (False, "o.pcap.gz", True)],
)
def test_the_output_may_be_the_input_and_is_gzipped_as_its_name_says(came_gzipped, name, is_gzipped):
    Path("in.pcap").write_bytes(gzip.compress(SENT) if came_gzipped else SENT)
    run(f"{REPLAY} in.pcap -o {name}")
    written = Path(name).read_bytes()
    assert (gzip.decompress(written) if is_gzipped else written) == MARKED
    assert contents().keys() == {"in.pcap", "pcn.toml", name}


def test_a_file_cut_off_gives_the_result_so_far_and_a_warning_that_no_closed_pipe_hides():
    Path("in.pcap").write_bytes(SENT[:-1])
    reading, writing = os.pipe()
    os.close(reading)
    with os.fdopen(writing, "wb") as closed_pipe:
        command = shlex.split(f"{REPLAY} in.pcap -o out.pcap")
        done = subprocess.run(command, stdout=closed_pipe, stderr=subprocess.PIPE)
    assert b"in.pcap is cut off; this is the result for 9 whole packets" in done.stderr
    assert Path("out.pcap").read_bytes() == capture([NM] * 3 + [ETM] * 6)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("empty -o out", "empty is empty"),
        ("damaged -o damaged --report r.html", "damaged after packet 10"),
        ("in.pcap -o nowhere/out --report r.html", "cannot write nowhere/out"),
        ("in.pcap -o in.pcap --report /dev/full", "cannot write /dev/full: No space"),
        ("in.pcap -o pcn.toml", "would overwrite the settings file"),
        ("in.pcap --report ./in.pcap", "would overwrite the capture"),
        ("in.pcap --link wna", "did you mean 'wan'"),
    ],
)
def test_an_error_names_its_cause_and_changes_no_file(arguments, words):
    Path("empty").touch()
    Path("damaged").write_bytes(SENT + b"\xff" * 16)
    before = contents()
    done = run(f"{REPLAY} {arguments}", status=1)
    assert (words in done.stderr.decode(), done.stdout) == (True, b"")
    assert contents() == before


def test_among_several_links_one_must_be_chosen():
    Path("pcn.toml").write_text(SETTINGS + '[links.lan]\nexcess.rate = "1Gbit"\n')
    assert b"choose with --link: wan, lan" in run(f"{REPLAY} in.pcap", status=1).stderr
    assert (
        json.loads(run(f"{REPLAY} in.pcap --link lan --json").stdout)["counters"]["unchanged"]["packets"]
        == 10
    )


def test_a_terminal_is_neither_read_nor_sent_a_capture():
    controller, device = pty.openpty()
    with os.fdopen(controller, "rb"), os.fdopen(device, "wb") as tty:
        for arguments, words in [("-", b"nothing is piped"), ("in.pcap -o -", b"to the terminal")]:
            command = shlex.split(f"{REPLAY} {arguments}")
            assert words in subprocess.run(command, stdin=tty, stdout=tty, stderr=subprocess.PIPE).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_replay_leaves_no_output(number):
    before, command = contents(), shlex.split(f"env --default-signal {REPLAY} - -o out.pcap --engine model")
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as child:
        child.stdin.write(SENT)
        child.stdin.flush()
        wait_until(lambda: len([*Path().iterdir()]) > len(before))
        child.send_signal(number)
        child.stdin.close()
        assert child.wait() != 0
        assert b"Traceback" not in child.stderr.read()
    assert contents() == before


@pytest.mark.kernel
def test_without_privileges_it_uses_the_model_and_says_so():
    unprivileged = f"setpriv --bounding-set=-all --inh-caps=-all {REPLAY} in.pcap --json"
    kernel, model = run(f"{REPLAY} in.pcap --json"), run(unprivileged)
    assert (kernel.stderr, b"using the Python model" in model.stderr) == (b"", True)
    kernel, model = json.loads(kernel.stdout), json.loads(model.stdout)
    assert (kernel["engine"], model["engine"]) == ("kernel", "model")
    assert kernel["counters"] == model["counters"]
    assert b"--engine model" in run(f"{unprivileged} --engine kernel", status=1).stderr


@pytest.mark.parametrize("is_terminal", [True, False])
def test_a_long_replay_shows_its_progress_on_a_terminal(monkeypatch, is_terminal):
    monkeypatch.setattr(replay_views, "QUIET_SECONDS", 0)
    console = Console(file=io.StringIO(), force_terminal=is_terminal, color_system=None, _environ={})
    with replay_views.progress_bar(4_000_000, console) as advance_to:
        advance_to(1_000_000)
    assert ("1.0/4.0 MB" in console.file.getvalue()) == is_terminal


def test_the_manuals_commands_run_and_print_what_it_shows():
    blocks = re.findall(r"```(\w+)\n(.*?)```", MANUAL.read_text(), re.DOTALL)
    Path("pcn.toml").write_text(next(text for kind, text in blocks if kind == "toml"))
    # Each second adds ten calls, of 200 bytes every 20 ms.
    times_ns = [n * files.SECOND + at * 2 * MS // (n + 1) for n in range(10) for at in range(500 * (n + 1))]
    Path("calls.pcap").write_bytes(files.pcap([(at, frame(0xB8, 200)[:64], 214) for at in times_ns]))
    commands = "".join(text for kind, text in blocks if kind == "sh").replace("sudo ", "")
    printed = run(f'set -e; pcn() {{ {PCN} "$@"; }}\n{commands}').stdout.decode()
    shown = next(text for kind, text in blocks if kind == "text")
    assert " ".join(shown.split()) in " ".join(printed.replace("Python model", "kernel program").split())
    assert "Load against the rates" in Path("calls.html").read_text()
