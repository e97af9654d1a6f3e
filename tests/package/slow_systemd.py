"""The package under systemd, on Debian's own kernel in QEMU."""

import platform
import subprocess
import sys
from contextlib import closing, contextmanager

import pytest

from pcn.lab import Lab, wait_until
from tests.operations.rig import NOT_MARKED
from tests.package.slow_role import changes
from tests.package.systems import ROOT, Operator, debian, virtual_router, write
from tests.releases.test_upgrade import RELEASE

pytestmark = pytest.mark.skipif(platform.machine() != "x86_64", reason="the emulated machine is a PC")

# An ingress that admits without hearing from its peer, whose URL is a closed port of its own.
SETTINGS = """
edge = { name = "west", inside = "eth1", prefixes = "198.18.1.0/24", admission = false, termination = false }
peers.east = { url = "http://127.0.0.1:1", prefixes = "198.18.2.0/24" }
links.eth1.excess.rate = "1Gbit"
"""
INSTALL = "apt-get install --yes --reinstall /root/pcn.deb"


def add_the_release(tree):
    """As its manual had it: a virtual environment in /opt/pcn."""
    python = (debian() / "usr/bin/python3").readlink().name
    home, source = tree / "opt/pcn", tree.with_name("release.tar")
    subprocess.run(["git", "-C", ROOT, "archive", "--prefix=pcn/", "-o", source, RELEASE], check=True)
    pip = [sys.executable, "-m", "pip", "--quiet"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "-w", home, source], check=True)
    target = ["--target", home / "lib" / python / "site-packages", "--python-version", python[6:]]
    constraints = ["--only-binary", ":all:", "--constraint", ROOT / "scripts/constraints.txt"]
    subprocess.run([*pip, "install", *target, *constraints, *home.glob("*.whl")], check=True)
    write(home / "pyvenv.cfg", "home = /usr/bin\n")
    (home / "bin").mkdir()
    (home / "bin/python").symlink_to("/usr/bin/python3")
    write(tree / "root/pcn.toml", SETTINGS)


@pytest.fixture(scope="module")
def router():
    with Lab() as lab:
        sender, receiver = lab.host("sender"), lab.host("receiver")
        router = virtual_router(Operator(lab, sender), receiver, add_the_release)
        router.receiver = receiver
        router.wait_ready()
        router.attempt("systemctl is-system-running --wait")
        yield router


@pytest.fixture(autouse=True)
def leaves_no_trace(router):
    files, kernel = router.files(), router.kernel_state()
    yield
    print(router.run("journalctl --unit pcnd"))
    router.run("apt-get purge --yes pcn")
    assert (router.files() ^ files, router.kernel_state()) == (set(), kernel)
    assert "pcn" not in router.run("systemctl list-units --all; systemctl list-unit-files; ls /run; ps -ef")


@contextmanager
def call(router):
    """Gives a dict that ends up holding what arrived, by DS byte. Nothing may be lost."""
    arrived, load = {}, {"rate_bps": 80_000, "seconds": 3000, "source_port": 5004}
    with closing(router.receiver.receive_udp(5004)) as sink:
        flow = router.operator.host.send_udp("198.18.2.10", 5004, **load)
        wait_until(lambda: sink.total().packets, "the call")
        yield arrived
        assert flow.running
        sent = flow.stop().packets
        arrived |= {ds: count.packets for ds, count in sink.wait_for(sent).items()}
        print(f"sent {sent}, arrived {arrived}")
        assert sum(arrived.values()) == sent


def test_it_starts_and_touches_no_interface_until_the_role_gives_it_settings(router):
    interfaces = router.run("tc qdisc; ip -details link")
    router.run(f"{INSTALL}; systemctl is-active pcnd; systemctl is-enabled pcnd")
    assert router.pcn("status")["links"] == []
    assert router.run("tc qdisc; ip -details link") == interfaces

    node = {"ansible_host": router.address, "pcn_links": {"eth1": {"threshold": "1Mbit", "excess": "2Mbit"}}}
    inventory = {"pcn": {"hosts": {"core": node}}}
    assert changes(router.operator.play(inventory))["core"] > 0
    assert changes(router.operator.play(inventory)) == {"core": 0}
    assert router.pcn("status")["links"][0]["state"] == "attached"


def test_it_takes_over_from_the_release_and_is_upgraded_and_removed_under_a_call(router):
    released = "/opt/pcn/bin/python -m pcn"
    router.run(f"{released} service install; systemctl daemon-reload; systemctl enable --now pcnd")
    router.run(f"{released} apply pcn.toml")
    router.run(f"{released} flow add --src 198.18.1.10:5004 --dst 198.18.2.10:5004 --rate 10Mbit")
    runs = [router.run("systemctl show --value -p MainPID pcnd")]

    with call(router) as arrived:
        for _ in ("from the release", "from the package"):
            router.run(f"{INSTALL}; systemctl is-active pcnd; systemctl is-enabled pcnd")
            runs.append(router.run("systemctl show --value -p MainPID pcnd"))
            assert "/usr/bin/pcnd" in router.run(f"cat /proc/{int(runs[-1])}/cmdline")
    assert len(set(runs)) == 3
    assert list(arrived) == [NOT_MARKED]  # It was sent with DS 0, so each packet met its admitted flow.
    assert router.pcn("status")["links"][0]["counters"]["unchanged"]["packets"] == arrived[NOT_MARKED]

    router.run("pcn link set eth1 --queue 2Gbit")
    assert "htb" in router.kernel_state()
    router.run("apt-get remove --yes pcn; test -f /var/lib/pcn/state.sqlite")
    assert "htb" not in router.kernel_state()
    with call(router) as arrived:
        pass
    assert list(arrived) == [0]

    router.run(INSTALL)
    with call(router) as arrived:
        pass
    assert list(arrived) == [NOT_MARKED]
