"""Fresh Debian systems, in namespaces or in QEMU, reached by SSH from a host of the lab."""

import json
import os
import shutil
import subprocess
from pathlib import Path

from pcn.lab import wait_until

ROOT = Path(__file__).parents[2]
SLOW_SECONDS = 1200

_CONTAINER = """
cd "$1"
mkdir work root
mount -t overlay -o "lowerdir=$2,upperdir=upper,workdir=work" overlay root
cd root
mount -t proc proc proc
mount -t sysfs sysfs sys
mount -t bpf bpf sys/fs/bpf
mount -t tmpfs tmpfs run
mkdir run/sshd run/old
rm usr/sbin/init
pivot_root . run/old
umount --lazy /run/old
/usr/sbin/sshd -D -e &
wait
"""
# systemd does not run in those namespaces, so this stands in for the package's unit.
_INIT_SCRIPT = """#!/bin/sh -e
### BEGIN INIT INFO
# Provides: pcnd
# Required-Start:
# Required-Stop:
# Default-Start: 2 3 4 5
# Default-Stop:
### END INIT INFO
. /etc/default/pcnd
daemon="start-stop-daemon --quiet --pidfile /run/pcnd.pid"
case $1 in
start) $daemon --start --background --make-pidfile --notify-await --startas /usr/bin/pcnd -- $PCND_OPTIONS ;;
stop) $daemon --stop --oknodo --retry 60 --remove-pidfile ;;
restart) $0 stop && $0 start ;;
reload) $daemon --stop --signal HUP ;;
status) $daemon --status ;;
esac
"""


def debian():
    return Path(os.environ["PCN_DEBIAN_ROOT"])


def package():
    architecture = subprocess.check_output(["dpkg", "--print-architecture"], text=True).strip()
    (built,) = ROOT.glob(f"dist/pcn_*_{architecture}.deb")
    return built


def write(path, text, mode=0o644):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    path.chmod(mode)


class Operator:
    """A host with an SSH key that every system accepts."""

    def __init__(self, lab, host):
        self.host, self.directory = host, lab.directory
        self.key, self.ssh_config = lab.directory / "key", lab.directory / "ssh_config"
        host.run("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.key)
        self.ssh_config.write_text(
            f"User root\nIdentityFile {self.key}\nBatchMode yes\nLogLevel ERROR\nConnectTimeout 60\n"
            "StrictHostKeyChecking no\nUserKnownHostsFile /dev/null\n"
        )

    def furnish(self, root):
        write(root / "root/.ssh/authorized_keys", self.key.with_suffix(".pub").read_text())
        shutil.copy(package(), root / "root/pcn.deb")

    def play(self, inventory, *flags, check=True):
        """Run the playbook. JSON is YAML too."""
        write(path := self.directory / "ansible/inventory.yml", json.dumps(inventory))
        settings = {
            "ANSIBLE_HOME": str(path.parent),
            "ANSIBLE_SSH_COMMON_ARGS": f"-F {self.ssh_config}",
            "ANSIBLE_PIPELINING": "1",
            "ANSIBLE_TIMEOUT": "60",
            "LC_ALL": "C.UTF-8",
        }
        command = ("ansible-playbook", "-u", "root", "-i", path, ROOT / "packaging/ansible/site.yml", *flags)
        result = self.host.run(*command, env=settings, check=False, timeout_seconds=SLOW_SECONDS)
        output = result.stdout + result.stderr
        assert (result.returncode == 0) == check, output[-6000:]
        return output


class System:
    def __init__(self, operator, address, process):
        self.operator, self.address, self.process = operator, address, process

    def wait_ready(self):
        def answers():
            assert self.process.returncode is None, self.process.log
            return self.attempt("true").returncode == 0

        wait_until(answers, f"SSH at {self.address}", SLOW_SECONDS)

    def attempt(self, command):
        ssh = ("ssh", "-F", self.operator.ssh_config, self.address, f"set -e; {command}")
        return self.operator.host.run(*ssh, check=False, timeout_seconds=SLOW_SECONDS)

    def run(self, command):
        result = self.attempt(command)
        assert result.returncode == 0, f"{command}\n{result.stdout}{result.stderr}"
        return result.stdout

    def pcn(self, command):
        return json.loads(self.run(f"pcn {command} --json"))

    def kernel_state(self):
        filters = "for d in $(ls /sys/class/net); do for h in ingress egress; do tc filter show dev $d $h"
        queues = "tc qdisc | grep -v clsact"  # Others' filters may hang on a clsact, so it is never deleted.
        return self.run(f"{queues}; {filters}; done; done; find /sys/fs/bpf -path '*pcn*'")

    def files(self):
        """Less the records that the system keeps of its own work."""
        records = "^/(tmp|var/(tmp|log|cache|lib/(apt|dpkg))|root/.ansible)(/|$)"
        return set(self.run(f"find / -xdev | grep -Ev '{records}'").splitlines())


def container(operator, host, address):
    home = operator.directory / f"system-{host.name}"
    operator.furnish(home / "upper")
    write(home / "upper/etc/init.d/pcnd", _INIT_SCRIPT, 0o755)
    isolated = ("unshare", "--mount", "--pid", "--uts", "--ipc", "--fork", "--kill-child")
    return System(operator, address, host.spawn(*isolated, "sh", "-ec", _CONTAINER, "sh", home, debian()))


def virtual_router(operator, receiver, prepare):
    """sender 198.18.1.10 - (eth0) router (eth1) - 198.18.2.10 receiver. `prepare` may add to its files."""
    sender, tree, disk = operator.host, operator.directory / "tree", operator.directory / "disk"
    subprocess.run(["cp", "-a", debian(), tree], check=True)
    operator.furnish(tree)
    prepare(tree)
    write(tree / "etc/sysctl.d/router.conf", "net.ipv4.ip_forward = 1\n")
    for number in (0, 1):
        network = f"[Match]\nName=eth{number}\n[Network]\nAddress=198.18.{number + 1}.1/24\n"
        write(tree / f"etc/systemd/network/eth{number}.network", network)
    subprocess.run(["systemctl", "--quiet", "--root", tree, "enable", "systemd-networkd"], check=True)
    subprocess.run(["mkfs.ext4", "-q", "-d", tree, disk, "3G"], check=True)

    machine = "qemu-system-x86_64 -accel tcg -cpu Nehalem -smp 1 -m 1G -nodefaults -display none"
    kernel = "root=/dev/vda rw console=ttyS0 quiet net.ifnames=0 no_timer_check norandmaps mitigations=off"
    command = [*machine.split(), "-serial", "stdio", "-drive", f"file={disk},format=raw,if=virtio"]
    command += ["-kernel", tree / "vmlinuz", "-initrd", tree / "initrd.img", "-append", kernel]
    for tap in ("lan", "wan"):
        command += ["-nic", f"tap,ifname={tap},script=no,downscript=no,model=virtio-net-pci"]
    qemu = sender.spawn(*command)
    qemu.wait_until(lambda: "wan" in sender.run("ip", "link").stdout, "QEMU's taps")
    sender.run("ip", "link", "set", "wan", "netns", receiver.namespace_path)
    for host, tap, subnet in ((sender, "lan", "198.18.1"), (receiver, "wan", "198.18.2")):
        host.run("ip", "address", "add", f"{subnet}.10/24", "dev", tap)
        host.run("ip", "link", "set", tap, "up")
        host.run("ip", "route", "add", "default", "via", f"{subnet}.1")
    return System(operator, "198.18.1.1", qemu)
