import json
import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

from pcn._dataplane import bcc_loader, bpf, libbpf, libbpf_loader
from pcn._dataplane.privileges import NEEDED
from pcn._doctor import bcc, machine
from pcn._doctor.examine import examine
from pcn.lab import Lab
from tests.dataplane.attach.rig import KERNEL_HAS_TCX
from tests.dataplane.attach.test_privileges import only
from tests.real_packets.live import loaded_marker

DOCTOR = [sys.executable, "-m", "pcn", "doctor"]


def doctor(*arguments, wrapper=()):
    return subprocess.run([*wrapper, *DOCTOR, *arguments], capture_output=True, text=True)


def by_check(findings):
    return {finding.check: finding for finding in findings}


@pytest.fixture
def without_bcc(monkeypatch, tmp_path):
    monkeypatch.setattr(bcc_loader, "SYSTEM_PYTHON", tmp_path / "no-python")


@pytest.mark.kernel
def test_a_ready_machine_is_tried_for_real_and_left_as_it_was(tmp_path):
    result = doctor("--json", "--loader", "bcc", "--pin-dir", tmp_path / "pins")
    report = json.loads(result.stdout)
    checks = {finding["check"]: finding for finding in report["checks"]}
    assert (result.returncode, result.stderr, report["ready"]) == (0, "", True)
    for name in ("kernel", "libbpf", "objects", "privileges", "verifier", "demo", "attach", "bcc"):
        assert checks[name]["status"] == "ok", checks[name]
    assert f"tc-egress by {'tcx' if KERNEL_HAS_TCX else 'clsact'}" in checks["attach"]["detail"]
    assert checks["bpffs"]["fix"] == f"sudo mount --mkdir -t bpf bpf {tmp_path}/pins"
    assert not list(tmp_path.iterdir())
    manual = (Path(__file__).parents[2] / "docs/loaders.md").read_text()
    assert [name for name in checks if f"`{name}`" not in manual] == []


@pytest.mark.kernel
def test_without_privileges_it_names_them_and_fails():
    result = doctor(wrapper=only("CAP_DAC_READ_SEARCH"))
    assert result.returncode == 1
    assert "lacks the privileges CAP_BPF, CAP_NET_ADMIN, CAP_PERFMON" in result.stdout
    assert "not tried without a fix for privileges" in result.stdout
    assert f"To fix:\n  sudo {shlex.join(DOCTOR)}" in result.stdout
    assert result.stderr == "pcn: pcnd cannot run like this; fix: privileges\n"


@pytest.mark.kernel
def test_with_only_the_services_capabilities_its_mount_command_makes_the_machine_ready(tmp_path):
    arguments, wrapper = ("--json", "--pin-dir", tmp_path / "pins"), only("CAP_DAC_READ_SEARCH", *NEEDED)
    (fault,) = [
        f for f in json.loads(doctor(*arguments, wrapper=wrapper).stdout)["checks"] if f["status"] == "failed"
    ]
    assert fault["check"] == "bpffs"
    in_private_mounts = [
        "unshare",
        "--mount",
        "sh",
        "-c",
        f'{fault["fix"].removeprefix("sudo ")} && "$@"',
        "sh",
    ]
    assert json.loads(doctor(*arguments, wrapper=[*in_private_mounts, *wrapper]).stdout)["ready"]


@pytest.mark.parametrize(
    ("release", "processor", "status", "fix"),
    [
        ("6.1.0-50-amd64", "x86_64", "ok", None),
        ("6.12.48+deb13-arm64", "aarch64", "ok", None),
        ("10.0.1", "x86_64", "ok", None),
        ("6.0.19", "x86_64", "failed", "sudo apt-get install linux-image-amd64"),
        ("5.15.0-91-generic", "aarch64", "failed", "sudo apt-get install linux-image-arm64"),
        ("6.6.20+rpt-rpi-v7", "armv7l", "failed", None),
    ],
)
def test_kernels(release, processor, status, fix):
    finding = machine.kernel(release, processor)
    assert (finding.status, finding.fix) == (status, fix)


@pytest.mark.parametrize("file_name", ["libbpf.so.absent", "libc.so.6"], ids=["absent", "lacks-functions"])
def test_a_missing_libbpf_is_told_once(monkeypatch, without_bcc, tmp_path, file_name):
    monkeypatch.setattr(libbpf, "_FILE_NAME", file_name)
    libbpf.libbpf.cache_clear()
    checks = by_check(examine("libbpf", tmp_path))
    assert (checks["libbpf"].status, checks["libbpf"].fix) == ("failed", "sudo apt-get install libbpf1")
    assert (checks["objects"].status, checks["verifier"].status) == ("ok", "skipped")


@pytest.mark.parametrize("content", [None, b"", b"not an object"])
def test_a_missing_or_damaged_object(monkeypatch, tmp_path, content):
    monkeypatch.setattr(libbpf_loader, "OBJECTS", tmp_path)
    if content is not None:
        (tmp_path / "marker.bpf.o").write_bytes(content)
    finding = machine.objects(can_parse=True)
    assert (finding.status, "marker" in finding.detail) == ("failed", True)
    assert os.access(shlex.split(finding.fix)[0], os.X_OK)


@pytest.mark.kernel
def test_pin_directories(tmp_path):
    (tmp_path / "precious").touch()
    with Lab() as lab:
        assert machine.bpffs(lab.pin_dir() / "not-yet").status == "ok"
        assert machine.bpffs(lab.pin_dir() / "pcn.d").status == "failed"
    for unusable in (tmp_path, tmp_path / "precious", tmp_path / "precious/pins"):
        assert (machine.bpffs(unusable).status, machine.bpffs(unusable).fix) == ("failed", None)


def test_an_interpreting_kernel_is_noted(tmp_path):
    (tmp_path / "switch").write_text("0\n")
    assert machine.jit(tmp_path / "switch").fix == "sudo sysctl net.core.bpf_jit_enable=1"
    assert machine.jit(tmp_path / "absent").status == "skipped"


def test_only_the_missing_tools_are_offered(tmp_path):
    (tmp_path / "kamailio").touch(0o755)
    finding = machine.tools(str(tmp_path))
    assert (finding.status, finding.fix) == ("note", "sudo apt-get install tcpdump sip-tester")


@pytest.mark.parametrize(("is_needed", "status"), [(False, "note"), (True, "failed")])
def test_bcc_is_a_fault_only_for_those_who_use_it(without_bcc, is_needed, status):
    finding = bcc.compiler(is_needed)
    assert (finding.status, finding.fix) == (status, "sudo apt-get install python3-bpfcc")


def test_missing_headers_are_explained(tmp_path):
    places = {"modules": tmp_path, "built_in": tmp_path / "kheaders.tar.xz"}
    tree = tmp_path / "6.1.0-9-amd64/source/include/linux"
    tree.mkdir(parents=True)
    finding = bcc.headers("6.1.0-9-amd64", **places)
    assert (finding.status, finding.fix) == ("note", "sudo apt-get install linux-headers-6.1.0-9-amd64")
    (tree / "kconfig.h").touch()
    assert bcc.headers("6.1.0-9-amd64", **places).status == "ok"


def test_the_namesake_is_told_from_the_real_bcc_without_running_it(monkeypatch, tmp_path):
    (tmp_path / "bcc").mkdir()
    (tmp_path / "bcc/__init__.py").write_text("raise SystemExit")
    monkeypatch.syspath_prepend(tmp_path)
    finding = bcc.namesake()
    assert (finding.status, finding.fix.endswith("-m pip uninstall bcc")) == ("note", True)
    (tmp_path / "bcc/libbcc.py").touch()
    assert bcc.namesake().status == "ok"


def test_memory_for_cpus_that_are_not_there_is_noted():
    assert machine.memory(128, 128).status == "ok"
    spare = machine.memory(128, 2)
    assert (spare.status, "60 MiB" in spare.detail, "nr_cpus=2" in spare.detail) == ("note", True, True)


@pytest.mark.dataplane
def test_the_memory_that_is_stated_is_all_that_the_marker_takes_for_each_cpu():
    with loaded_marker() as loaded:
        per_cpu = [each.shape for each in loaded.maps.values() if each.shape.kind in bpf._PER_CPU_TYPES]
    assert sum(shape.value_bytes * shape.entries for shape in per_cpu) == machine.BYTES_PER_CPU == 480 * 1024
