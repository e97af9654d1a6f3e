"""phones - router - modem - provider. The router masquerades, and the modem's line is slow."""

import json
import sys
from collections.abc import Sequence
from typing import NamedTuple

from pyroute2 import NetlinkError
from pyroute2.nftables.expressions import genex
from pyroute2.nftables.main import NFTables

from pcn._errors import BlockedError
from pcn._rules.protection import Line, Protection, protect
from pcn.lab import Daemon, Host, Lab, LabError, Process
from pcn.lab._one_router import traffic

INTERFACE = "wan"
CAPACITY = 4_000_000
MODEM_QUEUE_SECONDS = 0.1


class Arrival(NamedTuple):
    call: int
    number: int
    sent_at: float
    delay_seconds: float
    ds: int


class Traffic(NamedTuple):
    arrivals: list[Arrival]
    transfer_bps: int


class Site:
    _sender: Process
    daemon: Daemon

    def __init__(self, lab: Lab, name: str, *, records: bool = True) -> None:
        self._phones, provider = lab.host(f"{name} phones"), lab.host(f"{name} provider")
        self.router, modem = (lab.host(f"{name} {role}", forwarding=True) for role in ("router", "modem"))
        lan = lab.connect(self.router, self._phones, names=("lan", "eth0"), subnets=["198.18.1.0/24"])
        wan = lab.connect(self.router, modem, names=(INTERFACE, "eth0"), subnets=["198.18.2.0/24"])
        line = lab.connect(modem, provider, subnets=["198.18.3.0/24"])
        line.a.set_capacity(CAPACITY, MODEM_QUEUE_SECONDS)
        # Nothing beyond the router has a route to the phones.
        for host, gateway in ((self._phones, lan.a), (self.router, wan.b), (provider, line.a)):
            host.route("default", via=gateway)
        _masquerade(self.router)
        self._address = line.b.ipv4
        self._plan, self._record = (lab.directory / f"{name}.{kind}" for kind in ("plan", "arrivals"))
        self._receiver = _run_traffic(provider, "receive", *([str(self._record)] if records else []))

    def start_pcnd(self, *arguments: str) -> None:
        self.daemon = self.router.start_pcnd(*arguments)

    def protect(self, capacity: int = CAPACITY) -> Protection:
        """As `pcn protect wan --capacity RATE` does."""
        client = self.daemon.client
        settings, done = protect(client.config(), Line(interface=INTERFACE, capacity=capacity))
        client.put_config(settings)
        return done

    def admits(self) -> bool:
        try:
            self.daemon.client._connection.request("GET", "/v1/admission", None, {"dst": self._address})
        except BlockedError:
            return False
        return True

    def place(self, origin: float, calls: Sequence[tuple[float, float]]) -> Process:
        """Start the transfer, and calls whose start and end are in seconds from the monotonic `origin`."""
        self._receiver.wait_for_output(traffic.READY)
        self._plan.write_text(json.dumps([origin, calls]))
        self._sender = _run_traffic(self._phones, "send", self._address, str(self._plan))
        return self._sender

    def collect(self) -> Traffic:
        """Once the last packet has had time to arrive."""
        self._sender.wait()
        self._receiver.stop()
        self._receiver.wait()
        arrivals = map(Arrival._make, traffic.ARRIVAL.iter_unpack(self._record.read_bytes()))
        return Traffic(list(arrivals), int(self._receiver.log.split()[-1]))


def _run_traffic(host: Host, *arguments: str) -> Process:
    return host.spawn(sys.executable, "-I", traffic.__file__, *arguments)


def _masquerade(router: Host) -> None:
    try:
        with router.enter(), NFTables() as nft:
            nft.table("add", name="nat")
            nft.chain("add", table="nat", name="out", type="nat", hook="postrouting", priority=100, policy=1)
            nft.rule("add", table="nat", chain="out", expressions=([genex("masq", {})],))
    except (NetlinkError, OSError) as error:
        raise LabError(f"cannot masquerade: {error}; run `sudo modprobe -a nft_masq nft_chain_nat`") from None
