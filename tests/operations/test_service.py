"""The installed unit's own commands, run with its capabilities alone. The test plays systemd."""

import configparser
import shlex
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from pcn._dataplane.privileges import CAPABILITY_BITS
from pcn._service.unit import OPTIONS_PATH, UNIT_PATH, placement_warning
from pcn.lab._waiting import PATIENCE_SECONDS
from tests.cli.running import pcn
from tests.dataplane.attach.test_privileges import only
from tests.operations.rig import BURST, LISTEN, NOT_MARKED

CONFIG = '[links.wan]\nexcess = {{ rate = "{}" }}\n[links.lan]\nhook = "xdp"\n'


def installed(root, *flags):
    assert pcn("service", "install", "--root", root, *flags).status == 0
    unit = configparser.ConfigParser(interpolation=None)
    unit.read(root / UNIT_PATH)
    return unit["Service"]


def confined(unit, without=None):
    kept = set(unit["CapabilityBoundingSet"].split()) - {without}
    return ["prlimit", "--memlock=0", *only(*kept), "--no-new-privs"]


def test_systemd_accepts_the_unit(tmp_path):
    installed(tmp_path)
    verified = subprocess.run(
        ["systemd-analyze", "verify", tmp_path / UNIT_PATH], capture_output=True, text=True
    )
    assert (verified.returncode, "pcnd.service" in verified.stderr) == (0, False), verified.stderr
    assert pcn("service", "show").out == (tmp_path / UNIT_PATH).read_text()


def test_installing_again_keeps_the_operators_files(tmp_path):
    installed(tmp_path)
    (tmp_path / OPTIONS_PATH).write_text("mine")
    assert "CAP_NET_RAW" in installed(tmp_path, "--psdm")["CapabilityBoundingSet"]
    (tmp_path / UNIT_PATH).write_text("mine")
    assert "was not written by this command" in pcn("service", "install", "--root", tmp_path).error
    assert {(tmp_path / path).read_text() for path in (UNIT_PATH, OPTIONS_PATH)} == {"mine"}


def test_uninstalling_keeps_the_state_unless_it_purges(tmp_path):
    def files():
        return {path.name for path in tmp_path.rglob("*") if not path.is_dir()}

    installed(tmp_path)
    for folder in ("var/lib/pcn", "etc/systemd/system/multi-user.target.wants"):
        (tmp_path / folder).mkdir(parents=True)
    (tmp_path / "var/lib/pcn/state.sqlite").touch()
    (tmp_path / folder / "pcnd.service").symlink_to("/nowhere")
    assert len(pcn("service", "uninstall", "--root", tmp_path, "--json").json["removed"]) == 2
    assert files() == {"pcnd", "state.sqlite"}
    assert pcn("service", "uninstall", "--root", tmp_path).out == "The service was not installed.\n"
    assert pcn("service", "uninstall", "--root", tmp_path, "--purge").status == 0
    assert files() == set()


@pytest.mark.parametrize("command", [["install"], ["uninstall", "--purge"]])
@pytest.mark.parametrize(
    ("path", "reason"), [(UNIT_PATH, "not written by"), ("usr/lib/systemd/system/pcnd.service", "apt-get")]
)
def test_a_unit_of_the_operator_or_the_package_is_left_alone(tmp_path, command, path, reason):
    (tmp_path / path).parent.mkdir(parents=True)
    (tmp_path / path).write_text("theirs")
    assert reason in pcn("service", *command, "--root", tmp_path).error
    assert [each.read_text() for each in tmp_path.rglob("*") if each.is_file()] == ["theirs"]


@pytest.mark.kernel
def test_uninstalling_detaches_from_the_service_s_own_pin_dir(stopped, tmp_path):
    router = stopped
    router.start()
    router.client.put_link("wan", {"excess": "5Mbit", "queue": {"capacity": "10Mbit"}})
    installed(tmp_path)
    with (tmp_path / OPTIONS_PATH).open("a") as options:
        print(f'PCND_OPTIONS="--loader libbpf --pin-dir={router.daemon.pin_dir}"', file=options)
    own_paths = f"mount --bind {tmp_path}/etc /etc; mount -t tmpfs none /run; mount -t bpf none /sys/fs/bpf"
    command = ("unshare", "--mount", "sh", "-ec", f"{own_paths}; {sys.executable} -m pcn service uninstall")

    assert "a running pcnd" in router.host.run(*command, check=False).stderr
    assert (tmp_path / UNIT_PATH).exists() and router.programs()
    router.daemon.stop()
    assert router.host.run(*command).stdout.startswith("Detached 1 program.\nRemoved /etc/systemd")
    assert not router.programs() and not list(router.daemon.pin_dir.glob("net*"))
    assert "htb" not in router.host.run("tc", "qdisc").stdout


def test_a_place_from_which_the_service_cannot_run_is_pointed_out():
    assert placement_warning(Path("/usr/lib")) is None
    assert "a /tmp of its own" in placement_warning(Path("/usr/lib"), Path("/tmp"))


@pytest.mark.kernel
def test_the_unit_starts_reloads_and_stops(stopped, tmp_path):
    router, unit, config = stopped, installed(tmp_path), tmp_path / "pcn.toml"
    config.write_text(CONFIG.format("50Gbit"))
    manager = router.host.socket(socket.AF_UNIX)
    manager.bind(str(address := router.lab.directory / "notify"))
    manager.settimeout(PATIENCE_SECONDS)
    *program, options = shlex.split(unit["ExecStart"])
    assert options == "$PCND_OPTIONS"
    command = router.command("--config", config, *LISTEN, program=program)
    router.launch([*confined(unit), *command], {"NOTIFY_SOCKET": str(address)})

    def reload(rate):
        config.write_text(CONFIG.format(rate))
        router.host.run(*shlex.split(unit["ExecReload"]), env={"MAINPID": str(router.daemon.pid)})
        assert manager.recv(99).startswith(b"RELOADING=1\nMONOTONIC_USEC=")
        assert manager.recv(99) == b"READY=1"
        return router.client.link("wan").excess.rate

    assert manager.recv(99) == b"READY=1"
    held = sum(1 << CAPABILITY_BITS[name] for name in unit["CapabilityBoundingSet"].split())
    assert f"CapEff:\t{held:016x}" in Path(f"/proc/{router.daemon.pid}/status").read_text()
    with router.traffic() as arrived:
        assert reload("60Gbit") == 60 * 10**9
        assert reload("fast") == 60 * 10**9
    assert f"the old settings stay in force: {config}: links.wan.excess.rate" in router.daemon.log
    assert router.counted() == router.counted("lan") == arrived[NOT_MARKED]

    router.client.put_config(router.edge_settings())
    router.add_flow(60_000, rate="1Gbit")
    events = router.client.events()
    assert router.daemon.stop() == 0
    assert manager.recv(99) == b"STOPPING=1"
    list(events)  # It ends, and not with an error.
    assert not router.daemon.socket_path.exists()
    assert "Traceback" not in router.daemon.log
    with router.traffic(ds=0, source_port=60_000, port=5004) as arrived:
        router.start(wrapper=confined(unit))
    assert list(arrived) == [NOT_MARKED]
    router.client.put_config({"links": {"wan": {}}})
    assert router.metered() == BURST


@pytest.mark.kernel
def test_each_of_its_capabilities_is_needed_and_named(stopped, tmp_path):
    unit = installed(tmp_path)
    for name in unit["CapabilityBoundingSet"].split():
        assert f"lacks the privileges {name};" in stopped.refusal(wrapper=confined(unit, without=name))
