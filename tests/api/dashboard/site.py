"""Two edges to look at. The west one is watched, from the caller's host, which can reach nothing else."""

from contextlib import contextmanager

from pcn.lab import wait_until
from tests.node.edge.daemons import Edges, wait_for_state

MARKUP = '<img src=x onerror=alert(1)> [b]"\\&amp;</b>'
NOT_MARKED = 0xBA
METERS = {"threshold": {"rate": "200kbit"}, "excess": {"rate": "400kbit"}, "dropper": {"rate": "600kbit"}}
LINK = {"interface": "outside", "hook": "tc-ingress"} | METERS


class Site(Edges):
    def __init__(self, lab):
        super().__init__(lab)
        self.daemon, self.far_daemon = self.start("west"), self.start("east")
        self.daemon.wait_ready()
        self.far_daemon.wait_ready()
        self.client = self.daemon.client
        self.base_url = self.url("west")

    def token_file(self, role="admin"):
        return self.daemon.state_dir / f"{role}.token"

    def token(self, role="admin"):
        return self.token_file(role).read_text().strip()

    def be_interior(self, links):
        self.far_daemon.client.put_config({})
        self.client.put_config({})
        self.client.put_config({"links": links})

    def be_boundary(self, links=None):
        self.be_interior({})
        self.far_daemon.client.put_config(self.settings("east"))
        self.client.put_config(self.settings("west", links=links))
        wait_for_state(self.daemon, "east", "admit")

    @contextmanager
    def overloading(self, name, ds=NOT_MARKED):
        """A link like LINK is offered far more than its rates, so that even a starved sender overloads it."""
        sink = self.west.receive_udp()
        load = {"ds": ds, "rate_bps": 3_000_000, "size_bytes": 1200, "seconds": 120}
        flow = self.caller.send_udp(self.west_lan.a.ipv4, sink.port, **load)
        try:
            wait_until(lambda: self.client.link_stats(name).rates.dropped, "the link to drop packets")
            yield
        finally:
            flow.stop()

    def start_call(self, sink, rate_bps, **fields):
        """Admit a flow and send its media. Gives the flow and its sender."""
        flow = self.client.add_flow(**self.request(dst_port=sink.port, rate=round(1.1 * rate_bps), **fields))
        media = {"rate_bps": rate_bps, "size_bytes": 500, "seconds": 180, "jitter": 0.5}
        return flow, self.caller.send_udp(flow.dst, sink.port, source_port=flow.src_port, **media)

    @contextmanager
    def terminating(self):
        """On a boundary node whose link `inside` has METERS: a large call is ended, and a small one not."""
        sink = self.callee.receive_udp()
        _, small = self.start_call(sink, 40_000, priority=1)
        flow, large = self.start_call(sink, 2_000_000)
        try:
            wait_until(lambda: self.client.flow(flow.id).state == "terminated", "the large call to be ended")
            large.stop()
            yield
        finally:
            small.stop()
