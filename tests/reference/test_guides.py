"""The commands of the README and of the guides, typed as they stand on routers with pcnd's default paths."""

import re
import sysconfig

import pytest

from pcn.lab import Lab, wait_until
from tests.reference.manual import DOCS, blocks, page

pytestmark = pytest.mark.kernel

EF, NOT_MARKED = 0xB8, 0xBA
OWN_PATHS = "mount -t tmpfs none /run; mount -t tmpfs none /var/lib; mount -t bpf none /sys/fs/bpf"
PAIRS = {"west": "east", "198.18.1.0": "198.18.2.0", "198.19.0.1": "198.19.0.2"}
MIRROR = PAIRS | {far: near for near, far in PAIRS.items()}


class Router:
    """A host with a mount namespace of its own, which a sleeping process holds."""

    def __init__(self, host, folder):
        self.host, self._folder = host, folder
        self._holder = host.spawn("unshare", "--mount", "bash", "-ec", f"{OWN_PATHS}; echo up; sleep 600")
        self._holder.wait_for_output("up")

    def _command(self, script):
        script = re.sub(r"sudo (\.venv/bin/)?", "", script)
        script = (
            f"cd {self._folder}; PATH={sysconfig.get_path('scripts')}:$PATH; export no_proxy='*'\n{script}"
        )
        return "nsenter", "--mount", "--target", str(self._holder.pid), "bash", "-ec", script

    def type(self, script, **options):
        return self.host.run(*self._command(script), timeout_seconds=120, **options).stdout

    def start(self, line):
        daemon = self.host.spawn(*self._command("exec " + line.strip().removesuffix("&")))
        wait_until(lambda: self.type("pcn status", check=False), "pcnd to serve")
        return daemon


@pytest.fixture
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture
def router(lab):
    host, far = lab.host("router"), lab.host("far")
    router = Router(host, lab.directory)
    router.line = lab.connect(host, far, names=("eth1", "eth0"))
    return router


def test_the_readme_watches_and_then_protects_an_interface_until_it_is_detached(router):
    start, *rest = "".join(blocks((DOCS.parent / "README.md").read_text(), "sh")[1:3]).splitlines()
    daemon = router.start(start)
    output = router.type("\n".join(rest))
    daemon.stop()
    output += router.type("pcn detach; tc qdisc")

    assert re.search(r"^eth1 +watch", output, re.M)
    assert "Protecting the calls that leave by eth1" in output
    assert "Detached 3 programs" in output and "htb" not in output


def test_the_guide_to_watching(router):
    watch, try_rates, take_away = blocks(page("watch.md"), "sh")
    router.start("pcnd")
    assert "Watching eth1" in router.type(watch)

    sink = router.line.b.host.receive_udp()
    sent = router.host.send_udp(router.line.b.ipv4, sink.port, ds=EF, packets=50).wait()
    assert list(sink.wait_for(sent.packets)) == [EF]
    wait_until(lambda: "--threshold-depth" in router.type("pcn status"), "a suggestion")

    assert re.search(r"^eth1 +watch.* 3M +3.5M", router.type(try_rates), re.M)
    assert router.type(take_away + "pcn link list --json").endswith("{}\n")


def test_the_guide_to_a_domain(lab):
    text = page("domain.md")
    start, check, ask = blocks(text, "sh")
    phone, west, east, callee = (lab.host(name, forwarding=True) for name in ("a", "west", "east", "b"))
    lab.connect(phone, west, names=("eth0", "eth0"), subnets=["198.18.1.0/24"])
    line = lab.connect(west, east, names=("eth1", "eth1"), subnets=["198.19.0.0/24"])
    far = lab.connect(east, callee, names=("eth0", "eth0"), subnets=["198.18.2.0/24"])
    lab.route()

    def mirrored(text):
        return re.sub("|".join(map(re.escape, MIRROR)), lambda found: MIRROR[found[0]], text)

    (settings,) = blocks(text, "toml")
    (lab.directory / "west.toml").write_text(settings)
    (lab.directory / "east.toml").write_text(mirrored(settings))
    here, there = Router(west, lab.directory), Router(east, lab.directory)
    here.start(start)
    there.start(mirrored(start))
    for each in (here, there):
        wait_until(lambda each=each: re.search(r"^\w+ +admit", each.type("pcn status"), re.M), "reports")
    assert here.type(check).startswith("No findings")

    on_line = line.b.tap("in")
    call = phone.send_udp(far.b.ipv4, callee.receive_udp().port, ds=EF, rate_bps=80_000, seconds=60)
    wait_until(lambda: here.type("pcn status").startswith("Protecting 1 call"), "the call to be learnt")
    wait_until(lambda: any(frame[15] == NOT_MARKED for frame in on_line.frames()), "a PCN packet")
    call.stop()

    assert re.search(r"admitted +east +udp +198.18.1.10:5004 +198.18.2.10:5004", here.type(ask))
