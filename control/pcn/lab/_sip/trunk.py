"""The network of docs/sip-trunk.md, with the example's files run as they are.

    caller - west - core = east - callee
               +-----------+

Two lines, `main` and `backup`, join core and east. A management link joins the edges. Kamailio runs on west.
"""

import shutil
import socket

from pcn.lab import Lab, LabError, Link, Process, wait_until
from pcn.lab._sip.programs import example_folder, find_program, missing
from pcn.sip._kamailio.install import install

SIP_PORT = 5060
LINE_BPS = {"main": 4_000_000, "backup": 1_600_000}
# Long enough that a pause of this machine loses nothing. An overload that nobody ended would fill it.
QUEUE_SECONDS = 1.0

_PCND_PORT = 5670
_WEST_PREFIX, _EAST_PREFIX = "198.18.1.0/24", "198.18.2.0/24"


class Trunk:
    def __init__(self, lab: Lab) -> None:
        self.lab = lab
        self.folder = lab.directory / "kamailio"
        shutil.copytree(example_folder(), self.folder)
        install(self.folder, example_folder() / "sites.toml")
        self.west, self.core, self.east = (
            lab.host(name, forwarding=True) for name in ("west", "core", "east")
        )
        self.caller = lab.connect(self.west, lab.host("caller"), subnets=[_WEST_PREFIX]).b
        self.callee = lab.connect(self.east, lab.host("callee"), subnets=[_EAST_PREFIX]).b
        self.management = lab.connect(self.west, self.east, subnets=["198.19.0.0/24"])
        wan = lab.connect(self.west, self.core, names=("wan", "west"))
        self.lines = {name: self._line(name) for name in LINE_BPS}
        for phone in (self.caller, self.callee):
            phone.host.route("default", via=phone.peer)
        self.west.route(_EAST_PREFIX, via=wan.b)
        self.core.route(_WEST_PREFIX, via=wan.a)
        self._route_over(self.lines["main"])
        self.proxy_address = (self.caller.peer.ipv4, SIP_PORT)

    def start_daemons(self) -> None:
        self.daemons = {"core": self.core.start_pcnd(config=self.folder / "core.toml", wait=False)}
        for end in (self.management.a, self.management.b):
            name = end.host.name
            self.daemons[name] = end.host.start_pcnd(
                *("--listen", f"{end.ipv4}:{_PCND_PORT}"),
                *("--peer-token-file", self.folder / "peer.token"),
                *("--flows-token-file", self.folder / f"{name}.token"),
                config=self.folder / f"{name}.toml",
                wait=False,
            )
        for daemon in self.daemons.values():
            daemon.wait_ready()
        self.edges = [self.daemons[name].client for name in ("west", "east")]
        self.wait_until_admitting()

    def wait_until_admitting(self) -> None:
        wait_until(
            lambda: all(edge.aggregates()[0].state == "admit" for edge in self.edges), "the edges to admit"
        )

    def start_kamailio(self) -> Process:
        kamailio = self.west.spawn(
            *(find_program("kamailio"), "-DD", "-E", "-f", self.folder / "kamailio.cfg"),
            *("-Y", self.folder),
            # Kamailio embeds Debian's Python, which must not take a virtual environment for its own.
            env={"PATH": "/usr/sbin:/usr/bin", "PYTHONPATH": "", "PYTHONHOME": ""},
        )
        try:
            with self.caller.host.socket() as probe:
                probe.settimeout(0.1)
                probe.connect(self.proxy_address)
                kamailio.wait_until(lambda: _answers(probe), "Kamailio to answer")
        except LabError:
            if "could not find module <app_python3>" in kamailio.log:
                raise missing("Kamailio's Python module") from None
            raise
        return kamailio

    def fail_main_line(self) -> None:
        """As with fast reroute, the routes move first, so that any loss is the overload's or PCN's."""
        main = self.lines["main"]
        self._route_over(self.lines["backup"])
        wait_until(lambda: not _queued_packets(main), "the main line to empty")
        main.down()

    def _line(self, name: str) -> Link:
        line = self.lab.connect(self.core, self.east, names=(name, name))
        for end in (line.a, line.b):
            end.set_capacity(LINE_BPS[name], QUEUE_SECONDS)
        return line

    def _route_over(self, line: Link) -> None:
        self.core.route(_EAST_PREFIX, via=line.b)
        self.east.route(_WEST_PREFIX, via=line.a)


def _queued_packets(line: Link) -> int:
    queued = 0
    for end in (line.a, line.b):
        with end.host.netlink() as route:
            queued += sum(queue.get("TCA_STATS")["qlen"] for queue in route.get_qdiscs(end.index))
    return queued


def _answers(probe: socket.socket) -> bool:
    here, there = (":".join(map(str, end)) for end in (probe.getsockname(), probe.getpeername()))
    headers = [
        f"Via: SIP/2.0/UDP {here};branch=z9hG4bKup",
        f"From: <sip:{here}>;tag=up",
        f"To: <sip:{there}>",
    ]
    headers += ["Call-ID: up", "CSeq: 1 OPTIONS", "Max-Forwards: 1", "Content-Length: 0"]
    try:
        probe.send("\r\n".join([f"OPTIONS sip:{there} SIP/2.0", *headers, "", ""]).encode())
        return probe.recv(4096).startswith(b"SIP/2.0")
    except OSError:
        return False
