"""The bcc loader. `scripts/test` also runs the conformance tests under it."""

import re
import shutil
from pathlib import Path

import pytest

from pcn._dataplane import bcc_loader
from pcn._errors import PcnError
from pcn.lab import Lab

NOT_MARKED, THRESHOLD_MARKED = 0xBA, 0xB9
PACKETS = 5
MARK_ALL = "[links.wan]\nbatching = false\nthreshold = { rate = 8000, depth = 10_000, mark_below = 9_999 }"
MANUAL = Path(__file__).parents[2] / "docs/contributing.md"


@pytest.fixture
def source(tmp_path):
    return Path(shutil.copytree(bcc_loader.packaged_source(), tmp_path / "my bpf"))


@pytest.fixture
def line():
    with Lab() as lab:
        yield lab.line()


def arrivals(line):
    sink = line.receiver.receive_udp()
    line.sender.send_udp(line.wan.b.ipv4, sink.port, ds=NOT_MARKED, packets=PACKETS).wait()
    return {ds: count.packets for ds, count in sink.wait_for(PACKETS).items()}


def edit(path, pattern, replacement):
    changed, count = re.subn(pattern, replacement, path.read_text())
    assert count == 1
    path.write_text(changed)


@pytest.mark.kernel
def test_pcnd_marks_under_bcc_and_takes_over_from_libbpf(line, tmp_path):
    # Neither PyPI's namesake nor a setting meant for other bcc programs gets in the way.
    (tmp_path / "bcc.py").write_text("raise SystemExit")
    env = {"PYTHONPATH": str(tmp_path), "BCC_KERNEL_SOURCE": str(tmp_path)}
    first = line.router.start_pcnd(config=MARK_ALL)
    assert arrivals(line) == {THRESHOLD_MARKED: PACKETS}
    first.stop()
    second = line.router.start_pcnd("--loader", "bcc", "--pin-dir", first.pin_dir, config=MARK_ALL, env=env)
    assert arrivals(line) == {THRESHOLD_MARKED: PACKETS}
    assert second.client.status().loader == "bcc"
    assert second.client.link_stats("wan").counters.threshold_marked.packets == 2 * PACKETS
    assert "bcc:" not in second.log


@pytest.mark.kernel
def test_the_manuals_change_to_a_meter_takes_effect_and_a_slip_in_it_does_no_harm(line, source):
    old, new, name = re.search(r"sed -i 's/(.+)/(.+)/' my-bpf/(\S+)", MANUAL.read_text()).groups()
    edit(source / name, re.escape(old), new)
    daemon = line.router.start_pcnd("--loader", "bcc", "--bpf-source", source, config=MARK_ALL)
    assert arrivals(line) == {NOT_MARKED: PACKETS}

    edit(source / name, re.escape(new), "> slip ?")
    daemon.restart(wait=False)
    assert daemon.process.wait(check=False) == 1
    assert re.search(rf"{name}:\d+:\d+: error: .*'slip'", daemon.log)
    assert "Traceback" not in daemon.log
    assert arrivals(line) == {NOT_MARKED: PACKETS}


@pytest.mark.kernel
def test_a_source_without_bcc_is_refused(line, source):
    daemon = line.router.start_pcnd("--bpf-source", source, wait=False)
    assert daemon.process.wait(check=False) == 1
    assert "add --loader bcc" in daemon.log


def test_a_directory_with_no_source_is_told_where_to_start(tmp_path):
    with pytest.raises(
        PcnError, match=f"no marker.bpf.c; start from a copy of {bcc_loader.packaged_source()}"
    ):
        bcc_loader.use_source(tmp_path)


def test_a_source_that_the_control_plane_would_misread_is_refused(source):
    edit(source / "link.h", r"struct link_buckets \{", r"\g<0> __u64 added[8];")
    edit(source / "marker.bpf.c", "pcn_xdp", "my_xdp")
    with pytest.raises(PcnError, match="has lost or resized pcn_xdp, buckets"):
        bcc_loader.use_source(source)
