"""Two edges run the first release, taken from the repository's history, and are upgraded in turn."""

import subprocess
import sys
from pathlib import Path

import pytest

from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import AF41, ds
from tests.node.edge.daemons import PORT, Edges, ends_of, rest, wait_for_state
from tests.releases.test_releases import leaves

pytestmark = pytest.mark.kernel

RELEASE = "e507819"
ROOT = Path(__file__).parents[2]
FAR = {"west": "east", "east": "west"}
SPARE_PREFIX = "203.0.113.0/24"


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    """The variables with which Python runs the release, on this environment's dependencies."""
    git, tree = ["git", "-c", f"safe.directory={ROOT}", "-C", ROOT], tmp_path_factory.mktemp("release")
    if not (ROOT / ".git").exists() or subprocess.run([*git, "cat-file", "-e", RELEASE]).returncode:
        pytest.skip(f"the repository's history lacks commit {RELEASE}")
    archive = subprocess.check_output([*git, "archive", RELEASE, "api", "bpf", "control", "scripts"])
    subprocess.run(["tar", "-x", "-C", tree], input=archive, check=True)
    subprocess.run([sys.executable, tree / "scripts/compile_bpf.py"], check=True)
    variables = {"PYTHONPATH": f"{tree}/control:{tree}/api"}
    where = [sys.executable, "-c", "import pcn, pcn_api; print(pcn.__file__, pcn_api.__file__)"]
    assert subprocess.check_output(where, env=variables, text=True).count(str(tree)) == 2
    return variables


class Domain(Edges):
    """Each edge meters its inside, and carries a call of each IP version to the other."""

    def __init__(self, lab, release, domain, tunnel):
        super().__init__(lab)
        self.phones = {"west": self.west_lan.b, "east": self.east_lan.b}
        self.variables = {name: dict(release) for name in FAR}
        self.daemons = {name: self._start(name) for name in FAR}
        meter = {"threshold" if domain else "excess": {"rate": "10Gbit"}}
        settings = {name: self.settings(name, domain, {"inside": meter}, tunnel) for name in FAR}
        settings["west"]["peers"]["east"]["prefixes"].append(SPARE_PREFIX)
        for name, daemon in self.daemons.items():
            daemon.wait_ready()
            daemon.client.put_config(settings[name])
        for name, daemon in self.daemons.items():
            wait_for_state(daemon, FAR[name], "admit")
        if not domain:  # Leaves a terminated flow. A probe would find no way to it.
            self.daemons["west"].client.add_flow(**self.request(dst="203.0.113.1"))
            settings["west"]["peers"]["east"]["prefixes"].remove(SPARE_PREFIX)
            self.daemons["west"].client.put_config(settings["west"])
            wait_until(lambda: list(self.daemons["west"].client.flows("terminated")), "a terminated flow")
        self.streams = {name: [self._stream(name, version) for version in (4, 6)] for name in FAR}

    def _start(self, name):
        listen = ("--listen", f"{self.address(name)}:{PORT}", "--peer-token-file", self._token_file)
        return self.lab.hosts[name].start_pcnd(*listen, env=self.variables[name], wait=False)

    def _stream(self, name, version):
        source, target = self.phones[name], self.phones[FAR[name]]
        sink, src, dst = target.host.receive_udp(), source.address(version), target.address(version)
        port = 40_000 + version
        self.daemons[name].client.add_flow(
            src, dst, src_port=port, dst_port=sink.port, rate="100Mbit", priority=3, dscp="AF41", ttl="1h"
        )
        load = {"ds": ds(AF41, "00"), "rate_bps": 400_000, "seconds": 240}
        return source.host.send_udp(dst, sink.port, source_port=port, **load), sink

    def contents(self, name):
        config, page = (rest(self.daemons[name], "GET", path).json() for path in ("/v1/config", "/v1/flows"))
        return {"config": config, "flows": page["items"], "count": len(page["items"])}

    def counters(self, name):
        return self.daemons[name].client.aggregate(FAR[name]).counters

    def upgrade(self, name):
        before, daemon = self.contents(name), self.daemons[name]
        assert daemon.stop() == 0
        self.variables[name].clear()
        daemon.restart()
        assert set(leaves(before)) <= set(leaves(self.contents(name)))
        assert daemon.client.status().warnings == []

    def check_admission(self, name):
        """One packet of a new flow crosses, and the far edge restores its DSCP."""
        client, call = self.daemons[name].client, self.call(4, self.phones[name], self.phones[FAR[name]])
        wait_for_state(self.daemons[name], FAR[name], "admit")
        flow = client.add_flow(**ends_of(call), rate="80kbit", dscp="AF41")
        assert call.cross(ds(AF41, "00")) == ds(AF41, "00")
        client.delete_flow(flow.id)

    def check_reports(self, name):
        """The far edge takes every report of the next few."""
        received, sent = self.counters(FAR[name]).reports_received, self.counters(name).reports_sent

        def all_arrived():
            since = self.counters(name).reports_sent - sent
            return 3 <= since <= self.counters(FAR[name]).reports_received - received

        wait_until(all_arrived, f"the reports of {name}")
        far = self.counters(FAR[name])
        assert (far.reports_ignored, far.termination_rounds) == (0, 0)


@pytest.mark.parametrize(
    ("domain", "tunnel"), [({}, False), ({"encoding": "psdm"}, True)], ids=["cl", "psdm"]
)
def test_two_edges_are_upgraded_in_turn_under_traffic_and_nothing_is_lost(release, domain, tunnel):
    with Lab() as lab:
        net = Domain(lab, release, domain, tunnel)
        for upgraded in FAR:
            net.upgrade(upgraded)
            for name in FAR:
                net.check_admission(name)
                net.check_reports(name)
        for name, daemon in net.daemons.items():
            wait_until(lambda daemon=daemon: not daemon.client.alarms(), f"no alarm at {name}")

        for name, streams in net.streams.items():
            for sender, sink in streams:
                sent = sender.stop()
                assert sink.wait_for(sent.packets) == {ds(AF41, "00"): sent}
            packets = sum(sender.sent.packets for sender, _ in streams) + len(FAR)
            at_ingress, at_egress = net.counters(name), net.counters(FAR[name])
            assert (at_ingress.admitted.packets, at_ingress.dropped.packets) == (packets, 0)
            assert at_egress.not_marked == at_ingress.admitted
            metered = net.daemons[name].client.link_stats("inside").counters.unchanged.packets
            assert metered == packets + (4 if domain else 0)  # Each admission sent a probe.

        socket, python = net.daemons["west"].socket_path, [sys.executable, "-P"]
        program = Path(__file__).with_name("released_client.py")
        net.west.run(*python, program, socket, net.west_lan.b.ipv4, net.east_lan.b.ipv4, env=release)
        assert "east" in net.west.run(*python, "-m", "pcn", "status", "--socket", socket, env=release).stdout
