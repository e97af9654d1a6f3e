import sys

import pytest

from pcn.lab import Lab
from tests.inventory.surveys import METER
from tests.node.edge.daemons import PORT, Edges, wait_for_state


class Domain(Edges):
    """Three daemons that share their admin and read-only tokens. Commands run on the core."""

    def __init__(self, lab):
        super().__init__(lab)
        self.folder = lab.directory
        self.urls = {"west": self.url("west"), "core": f"http://127.0.0.1:{PORT}", "east": self.url("east")}
        tokens = [
            "--token-file",
            self.folder / "admin.token",
            "--read-token-file",
            self.folder / "read.token",
        ]
        tokens += ["--peer-token-file", self.folder / "peer.token"]
        self.daemons = {
            name: lab.hosts[name].start_pcnd("--listen", url.removeprefix("http://"), *tokens, wait=False)
            for name, url in self.urls.items()
        }

    def reset(self):
        for name, daemon in self.daemons.items():
            if daemon.process.returncode is not None:
                daemon.restart()
            daemon.wait_ready()
            core = {"links": {"west": METER, "east": METER}}
            daemon.client.put_config(core if name == "core" else self.settings(name, links={"inside": METER}))
        wait_for_state(self.daemons["west"], "east", "admit")
        wait_for_state(self.daemons["east"], "west", "admit")

    def inventory(self, tables="", token_file="admin.token"):
        nodes = "".join(f'[nodes.{name}]\nurl = "{url}"\n' for name, url in self.urls.items())
        path = self.folder / "inventory.toml"
        path.write_text(f'token_file = "{token_file}"\n{tables}\n{nodes}')
        return path

    def pcn(self, *arguments):
        return self.core.run(sys.executable, "-m", "pcn", "domain", *arguments, check=False)

    def dscps(self):
        return [daemon.client.config().domain.dscp[0] for daemon in self.daemons.values()]


@pytest.fixture(scope="module")
def running_domain():
    with Lab() as lab:
        yield Domain(lab)


@pytest.fixture
def domain(running_domain):
    running_domain.reset()
    return running_domain
