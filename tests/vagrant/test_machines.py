"""No machine is booted. Their scripts, their settings and docs/many-nodes.md run in namespaces instead."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from pcn.lab import Lab, wait_until
from tests.reference.manual import DOCS, blocks, page

ROOT = DOCS.parent
VAGRANT = ROOT / "vagrant"
MACHINES = json.loads((VAGRANT / "machines.json").read_text())
PATH = {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
TOKENS = {"ADMIN_TOKEN": "the-admin-token-of-this-test", "PEER_TOKEN": "the-peer-token-of-this-test"}

pytestmark = pytest.mark.kernel


def test_vagrant_accepts_the_file_and_the_tokens_are_private(tmp_path):
    folder = shutil.copytree(VAGRANT, tmp_path / "vagrant", ignore=shutil.ignore_patterns(".vagrant"))
    places = {"VAGRANT_CWD": str(folder), "VAGRANT_HOME": str(tmp_path), "VAGRANT_CHECKPOINT_DISABLE": "1"}
    with Lab() as lab:
        result = lab.host("offline").run("vagrant", "validate", "--ignore-provider", env=places)
    assert "validated successfully" in result.stdout
    assert [path.stat().st_mode & 0o777 for path in folder.glob(".vagrant/*.token")] == [0o600] * 2
    subprocess.run(["bash", "-n", VAGRANT / "provision.sh"], check=True)


class Machine:
    """What provision.sh does after scripts/setup, under a root of its own and with the lab for systemd."""

    def __init__(self, host, root):
        self.host, self.root = host, root
        host.run("bash", VAGRANT / "routes.sh", host.name)
        host.run("bash", VAGRANT / "configure.sh", host.name, root, env=PATH | TOKENS)
        assert (root / "etc/systemd/system/pcnd.service").exists()
        options = host.run("sh", "-c", f". {root}/etc/default/pcnd; echo $PCND_OPTIONS").stdout.split()
        self.daemon = host.start_pcnd(*options, wait=False)

    def shell(self, commands):
        self.daemon.wait_ready()
        commands = commands.replace("/etc/pcn", f"{self.root}/etc/pcn")
        environment = PATH | {"PCN_SOCKET": str(self.daemon.socket_path)}
        return self.host.run("bash", "-ec", commands, env=environment).stdout


def build_machines(lab):
    hosts = {name: lab.host(name) for name in MACHINES}
    for network in MACHINES["core"]:
        names = [name for name in MACHINES if network in MACHINES[name]]
        devices = tuple(f"eth{1 + list(MACHINES[name]).index(network)}" for name in names)
        link = lab.connect(*(hosts[name] for name in names), names=devices, subnets=[], quiet=False)
        for name, end in zip(names, (link.a, link.b), strict=True):
            end.add_address(f"{MACHINES[name][network]}/24")
    machines = [Machine(host, lab.directory / name) for name, host in hosts.items()]
    for machine in machines:
        machine.shell((VAGRANT / "provision.sh").read_text().splitlines()[-1])
    return machines


def test_the_machines_settings_make_a_domain_in_which_the_page_s_commands_work():
    text = page("many-nodes.md")
    assert blocks(text, "toml")[0] in (ROOT / "examples/inventory.toml").read_text()
    with Lab() as lab:
        west, core, east = build_machines(lab)

        def shell_once_in_touch(commands):
            edges = (west.daemon.client, east.daemon.client)
            wait_until(lambda: all(edge.aggregates()[0].state == "admit" for edge in edges))
            return west.shell(commands)

        with_inventory, without, applied = map(shell_once_in_touch, blocks(text, "sh"))
        assert with_inventory == "No findings. Nodes read: west, core, east.\n"
        assert without.startswith("No findings. Nodes read: west, east.")
        assert applied.split()[:12] == blocks(text, "text")[0].split()
        assert east.daemon.client.config().edge.cle_limit == 0.1

        shell_once_in_touch("pcn flow add --src 198.18.1.1:5004 --dst 198.18.2.1:5004 --rate 80kbit")
        sink = east.host.receive_udp(5004)
        ends = {"source_address": "198.18.1.1", "source_port": 5004}
        sink.wait_for(west.host.send_udp("198.18.2.1", 5004, packets=10, **ends).wait().packets)
        assert core.daemon.client.link_stats("east").counters.unchanged.packets == 10
