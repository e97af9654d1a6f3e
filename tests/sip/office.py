"""The example's trunk, with phones that a test works by hand."""

import re
import socket
import struct
from collections import Counter
from contextlib import contextmanager
from typing import NamedTuple

from pcn import load_settings
from pcn.lab import wait_until
from pcn.lab._sip.trunk import Trunk
from tests.sip.dialogs import Call, Phone

NONE = [[], []]
BOTH_WAYS = [[5000], [4000]]
EF = 46


class Packet(NamedTuple):
    src_port: int
    dst_port: int
    size: int
    dscp: int
    ecn: int
    payload: bytes

    @property
    def is_protected(self):
        """Inside a domain."""
        return self.dscp == EF and self.ecn != 0


def packets_of(frames):
    """The UDP ones."""
    for frame in frames:
        is_ipv6 = frame[12:14] == b"\x86\xdd"
        ds, start = ((int.from_bytes(frame[14:16]) >> 4) & 255, 54) if is_ipv6 else (frame[15], 34)
        if frame[20 if is_ipv6 else 23] == socket.IPPROTO_UDP:
            ports = struct.unpack_from("!HH", frame, start)
            yield Packet(*ports, len(frame) - 14, ds >> 2, ds & 3, frame[start + 8 :])


class Office(Trunk):
    def open(self):
        self.start_daemons()
        self.kamailio = self.start_kamailio()
        return self

    def edit(self, name, old, new):
        text = (self.folder / name).read_text()
        assert old in text
        (self.folder / name).write_text(text.replace(old, new, 1))

    def restart_kamailio(self):
        self.assert_no_errors()
        self.kamailio.stop()
        self.kamailio = self.start_kamailio()

    def configure(self, name, **edge):
        """The example's settings with these changes, and patient enough for a busy machine."""
        tables = load_settings(self.folder / f"{name}.toml").to_dict()
        tables["edge"] |= {"peer_timeout": "10s"} | edge
        self.daemons[name].client.put_config(tables)

    def widen_line(self):
        """So that no burst is marked."""
        for name in ("core", "east"):
            self.daemons[name].client.patch_link(
                "main", {"threshold": {"rate": "1Gbit"}, "excess": {"rate": "2Gbit"}}
            )

    def reset(self):
        self.daemons["core"].client.put_config(load_settings(self.folder / "core.toml").to_dict())
        for name, edge in zip(("west", "east"), self.edges, strict=True):
            self.configure(name)
            for flow in list(edge.flows()):
                edge.delete_flow(flow.id)
        self.wait_until_admitting()
        self.phones = [Phone(end, self.proxy_address) for end in (self.caller, self.callee)]

    def assert_no_errors(self):
        """t_relay() also fails, and so says 477, when its only branch was refused on the way out."""
        log = self.kamailio.log
        errors = re.findall(r".*(?:Traceback|(?:ERROR|CRITICAL|BUG): (?!.*(?:PCN: |477/SL))).*", log)
        assert not errors, errors

    def connect(self, offer=4000, answer=5000, **details):
        return Call(*self.phones, offer, **details).ring().answer(answer)

    def flows_of(self, call):
        """At west and at east, RTCP's too."""
        return [[f for f in edge.flows() if f"sip {call.id} " in (f.label or "")] for edge in self.edges]

    def ports(self, call):
        """The destination ports of its media, at west and at east."""
        return [sorted(f.dst_port for f in flows if " rtcp " not in f.label) for flows in self.flows_of(call)]

    def wait_for_ports(self, call, ports):
        wait_until(lambda: self.ports(call) == ports, f"flows to the ports {ports}")

    def wait_for_release(self, call):
        wait_until(lambda: self.flows_of(call) == NONE, "its flows to be released")

    def terminate_flows(self, name):
        """Removing a peer terminates the flows to it."""
        tables = load_settings(self.folder / f"{name}.toml").to_dict()
        self.daemons[name].client.put_config(tables | {"peers": {}})

    def fill_table(self, name):
        """Leave that edge no room for a flow, though its path stays unmarked."""
        edge, (source, target) = self.daemons[name].client, self._ends(name)
        edge.add_flow(source.ipv4, target.ipv4, src_port=2, dst_port=2, rate="8kbit")
        self.configure(name, max_flows=len(list(edge.flows())))

    @contextmanager
    def full(self, name="west"):
        """The path from that edge is pre-congested. Reports are longer than any pause of the load."""
        edge, (source, target) = self.daemons[name].client, self._ends(name)
        marker = self.daemons["core" if name == "west" else "east"].client
        before = marker.link("main")
        for each in ("west", "east"):
            self.configure(each, interval="700ms")
        marker.patch_link("main", {"threshold": {"rate": "8kbit", "depth": 3000, "mark_below": 2900}})
        flow = edge.add_flow(source.ipv4, target.ipv4, src_port=1, dst_port=1, rate="1Mbit")
        load = source.host.send_udp(target.ipv4, 1, source_port=1, rate_bps=200_000, seconds=120)
        try:
            wait_until(lambda: edge.aggregates()[0].state == "block", "the path to be full")
            yield
        finally:
            load.stop()
            marker.put_link("main", before)
            edge.delete_flow(flow.id)
            for each in ("west", "east"):
                self.configure(each)

    def send_media(self, src_port, dst, sizes=(172,) * 10, src=None):
        """Sends RTP from the caller's host, all at once, and counts how it reaches the core."""
        family, seen = socket.AF_INET6 if ":" in dst[0] else socket.AF_INET, []
        with self.caller.host.socket(family) as sender, self.core.interfaces["west"].tap("in") as tap:
            sender.bind((src or self.caller.ipv4, src_port))
            for number, size in enumerate(sizes):
                sender.sendto(struct.pack("!BBHII", 0x80, 8, number, 160 * number, 7).ljust(size, b"m"), dst)

            def have_arrived():
                seen[:] = (each for each in packets_of(tap.frames()) if each.payload.endswith(b"mmmm"))
                return len(seen) >= len(sizes)

            wait_until(have_arrived, "the media")
        return Counter("protected" if each.is_protected else "unprotected" for each in seen)

    def _ends(self, name):
        return (self.caller, self.callee)[:: 1 if name == "west" else -1]
