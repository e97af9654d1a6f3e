"""An edge's pcnd with many peers, and what the benchmarks ask of it."""

import asyncio
import os
import time
from collections.abc import Awaitable, Callable, Iterator
from pathlib import Path
from typing import TypeVar

from bench.harness.options import BenchError
from bench.harness.played_peers import Caller, PlayedPeers
from pcn._rules.settings import parse_settings
from pcn.lab import Lab

PORT, MEDIA_PORT = 5670, 5004
FLOW_BPS = 20_000
CALLERS = 32

_HOSTS_PER_PEER = 250

Result = TypeVar("Result")


class Hub:
    """The pcnd, and on a second host everything that it talks to."""

    def __init__(self, lab: Lab, flows: int, peers: int) -> None:
        self.flows, self.peers = flows, peers
        self.host, self.far = lab.host("hub"), lab.host("peers")
        self.link = link = lab.connect(self.host, self.far, names=("inside", "eth0"))
        self.host.route("10.0.0.0/8", via=link.b)
        self.address = (link.a.ipv4, PORT)
        url = f"http://{link.b.ipv4}:{PORT}"
        edge = {"name": "hub", "inside": "inside", "prefixes": link.a.ipv4, "max_flows": flows}
        edge |= {"peer_timeout": "10s", "syslog": "off"}
        others = {f"p{n}": {"url": url, "prefixes": f"{_behind(n, 0)}/24"} for n in range(peers)}
        self.settings = parse_settings({"edge": edge, "peers": others})
        self.daemon = self.host.start_pcnd("--listen", f"{link.a.ipv4}:{PORT}")
        self.daemon.client.put_config(self.settings)
        self.played = PlayedPeers(self.settings)

    def play(self, work: Callable[[], Awaitable[Result]]) -> Result:
        """Awaits `work` while the peers are up and every aggregate admits."""

        async def playing() -> Result:
            server = await asyncio.start_server(
                self.played.take_reports, self.link.b.ipv4, PORT, backlog=1024
            )
            async with asyncio.TaskGroup() as tasks:
                reporting = tasks.create_task(self.played.report(self.address, self._token("peer")))
                while any(each.state != "admit" for each in await asyncio.to_thread(client.aggregates)):
                    await asyncio.sleep(0.2)
                result = await work()
                reporting.cancel()
            server.close()
            return result

        client = self.daemon.client
        try:
            with self.far.enter():
                return asyncio.run(playing())
        except ExceptionGroup as failures:
            raise failures.exceptions[0] from None

    async def connect(self, role: str) -> Caller:
        return await Caller.connect(self.address, self._token(role))

    def _token(self, role: str) -> str:
        return (self.daemon.state_dir / f"{role}.token").read_text().strip()

    def resident_mb(self) -> float:
        pages = int(Path(f"/proc/{self.daemon.pid}/statm").read_text().split()[1])
        return pages * os.sysconf("SC_PAGE_SIZE") / 1e6

    def cpu_seconds(self) -> float:
        """Of all its threads, in the kernel too. This is how Linux names a process's clock."""
        return time.clock_gettime(~self.daemon.pid << 3 | 2)

    def ends(self, number: int) -> tuple[int, str]:
        """A flow's source port and destination. Flows go to the peers in turn."""
        serial, peer = divmod(number, self.peers)
        return 10_000 + serial // _HOSTS_PER_PEER, _behind(peer, 1 + serial % _HOSTS_PER_PEER)

    async def admit(self, numbers: range) -> None:
        """Those beyond `flows` must be refused."""
        left = iter(numbers)
        await asyncio.gather(*(self._admit_in_turn(left) for _ in range(CALLERS)))

    async def _admit_in_turn(self, numbers: Iterator[int]) -> None:
        caller, common = await self.connect("flows-only"), {"src": self.link.a.ipv4, "dst_port": MEDIA_PORT}
        for number in numbers:
            src_port, dst = self.ends(number)
            caller.send("POST", "/v1/flows", common | {"src_port": src_port, "dst": dst, "rate": FLOW_BPS})
            status, body = await caller.answer()
            if status != (201 if number < self.flows else 503) or (status == 503 and b"full" not in body):
                raise BenchError(f"flow {number:,} got status {status}: {body.decode()}")
        caller.writer.close()


def _behind(peer: int, host: int) -> str:
    return f"10.{peer // 256}.{peer % 256}.{host}"
