"""TLS for clients and between peers, and the change of its credentials while pcnd runs."""

import signal
import socket

import pytest
import trustme

from pcn import Client, UnreachableError
from pcn.lab import Lab, wait_until
from tests.node.edge.daemons import PORT, Edges, wait_for_alarm, wait_for_state
from tests.operations.rig import LISTEN

pytestmark = pytest.mark.kernel

NAMES = ("west", "east")


class SecureEdges(Edges):
    def __init__(self, lab):
        super().__init__(lab)
        self.ca_file, self.cert, self.token_file = (lab.directory / name for name in ("ca", "cert", "token"))
        self.issue(trustme.CA())
        flags = (
            "--tls-cert",
            self.cert,
            "--peer-ca-file",
            self.ca_file,
            "--peer-token-file",
            self.token_file,
        )
        self.daemons = {
            name: lab.hosts[name].start_pcnd("--listen", f"{self.address(name)}:{PORT}", *flags, wait=False)
            for name in NAMES
        }
        for name, daemon in self.daemons.items():
            daemon.wait_ready()
            daemon.client.put_config(self.settings(name))

    def url(self, name):
        return super().url(name).replace("http:", "https:")

    def issue(self, authority):
        authority.cert_pem.write_to_path(self.ca_file)
        authority.issue_cert(*map(self.address, NAMES)).private_key_and_cert_chain_pem.write_to_path(
            self.cert
        )

    def reload(self, name):
        daemon = self.daemons[name]
        before = daemon.log.count("reloaded the settings")
        daemon.process.send_signal(signal.SIGHUP)
        wait_until(lambda: daemon.log.count("reloaded the settings") > before, "the reload")

    def wait_for_reports(self):
        def received():
            return self.daemons["west"].client.aggregate("east").counters.reports_received

        before = received()
        wait_until(lambda: received() > before + 2, "reports from east")

    def ask_west(self, **trust):
        token = (self.daemons["west"].state_dir / "read-only.token").read_text()
        with self.core.enter(), Client(self.url("west"), token=token, **trust) as client:
            return client.status().edge


@pytest.fixture(scope="module")
def edges():
    with Lab() as lab:
        yield SecureEdges(lab)


def test_clients_and_peers_speak_tls_and_check_certificates(edges):
    wait_for_state(edges.daemons["west"], "east", "admit")
    assert edges.ask_west(ca_file=edges.ca_file) == "west"
    with pytest.raises(UnreachableError, match="--ca-file"):
        edges.ask_west()
    assert "plain HTTP" not in edges.daemons["west"].log
    assert "Traceback" not in edges.daemons["west"].log


def test_a_new_authority_and_peer_token_are_taken_up_with_no_flow_lost(edges):
    west = edges.daemons["west"]
    wait_for_state(west, "east", "admit")
    flow = west.client.add_flow(**edges.request())
    edges.issue(trustme.CA())
    edges.token_file.unlink()

    edges.reload("west")
    assert edges.ask_west(ca_file=edges.ca_file) == "west"
    wait_until(
        lambda: "--peer-ca-file" in wait_for_alarm(edges.daemons["east"], "reports_undelivered"),
        "east to distrust the new certificate",
    )
    edges.reload("east")
    edges.wait_for_reports()
    assert list(west.client.flows()) == [flow]


def test_a_dead_peer_and_stalled_clients_hold_up_no_report(edges):
    mute = edges.core.socket(type=socket.SOCK_STREAM)
    mute.bind((edges.east_wan.b.ipv4, PORT))
    mute.listen()
    settings = edges.settings("east")
    settings["peers"]["dead"] = {"url": f"http://{edges.east_wan.b.ipv4}:{PORT}", "prefixes": "198.19.9.0/24"}
    edges.daemons["east"].client.put_config(settings)
    for name in NAMES * 20:
        stalled = edges.core.socket(type=socket.SOCK_STREAM)
        stalled.connect((edges.address(name), PORT))
        stalled.send(b"\x16\x03")
    edges.wait_for_reports()


def test_a_certificate_that_cannot_be_used_is_explained(stopped):
    assert "both must be PEM" in stopped.refusal(*LISTEN, "--tls-cert", __file__)
