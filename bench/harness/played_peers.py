"""A pcnd's peers and call servers, played from one event loop so that they leave it most of the machine."""

import asyncio
import json
import time
from collections import Counter
from typing import Self

from bench.harness.options import BenchError
from pcn._rules.edge.messages import EGRESS_FLOWS_PATH, REPORTS_PATH, shared_terms
from pcn._rules.settings import Settings

INTERVAL_NS = 100_000_000
_NO_CONTENT = b"HTTP/1.1 204 No Content\r\n\r\n"


async def _read_message(reader: asyncio.StreamReader) -> tuple[bytes, bytes]:
    head = await reader.readuntil(b"\r\n\r\n")
    length = head.lower().partition(b"content-length:")[2].partition(b"\r")[0]
    return head, await reader.readexactly(int(length or 0))


class Caller:
    """One HTTP connection. httpx would take more time for a request than pcnd does."""

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter, token: str) -> None:
        self.reader, self.writer, self._token = reader, writer, token

    @classmethod
    async def connect(cls, address: tuple[str, int], token: str) -> Self:
        return cls(*await asyncio.open_connection(*address), token)

    def send(self, method: str, path: str, document: object = None) -> None:
        body = b"" if document is None else json.dumps(document).encode()
        head = f"{method} {path} HTTP/1.1\r\nHost: pcnd\r\nAuthorization: Bearer {self._token}\r\n"
        head += "Content-Type: application/json\r\n"
        self.writer.write(f"{head}Content-Length: {len(body)}\r\n\r\n".encode() + body)

    async def answer(self) -> tuple[int, bytes]:
        head, body = await _read_message(self.reader)
        return int(head.split()[1]), body


class PlayedPeers:
    """Every peer reports ten times a second, and takes pcnd's reports."""

    def __init__(self, settings: Settings) -> None:
        assert settings.edge is not None
        self._receiver = settings.edge.name
        self._terms = {
            name: shared_terms(settings.domain, settings.edge, peer) for name, peer in settings.peers.items()
        }
        self.received_bytes = Counter[str]()
        """Whoever sends towards a peer counts it here."""
        self.supportable_bps: dict[str, float] = {}
        """Of a peer's path, if it is overloaded."""
        self.marked_report_times: asyncio.Queue[float] = asyncio.Queue()
        """When each report of an overload was sent. It is put here once pcnd has taken the report."""
        self.report_gaps: list[float] = []
        """Seconds between the arrivals of pcnd's successive reports to one peer."""

    async def take_reports(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        previous = None
        try:
            while True:
                head, _ = await _read_message(reader)
                writer.write(_NO_CONTENT)
                if EGRESS_FLOWS_PATH.encode() not in head:
                    now = time.perf_counter()
                    self.report_gaps += [now - previous] if previous else []
                    previous = now
        except (asyncio.IncompleteReadError, ConnectionError, asyncio.CancelledError):
            writer.close()

    async def report(self, address: tuple[str, int], token: str) -> None:
        """Until cancelled. All report at the same moment, as peers that keep time do."""
        callers = {name: await Caller.connect(address, token) for name in self._terms}
        before_ns, before = time.monotonic_ns(), Counter[str]()
        while True:
            await asyncio.sleep((INTERVAL_NS - time.time_ns() % INTERVAL_NS) / 1e9)
            now_ns, now, marked_at = time.monotonic_ns(), self.received_bytes.copy(), None
            timing = {"epoch": "1", "sequence": now_ns, "ended_ns": now_ns, "duration_ns": now_ns - before_ns}
            for name, caller in callers.items():
                heading = {"sender": name, "receiver": self._receiver, "terms": self._terms[name]}
                rates = self._rates(name, (now[name] - before[name]) * 1e9 / (now_ns - before_ns))
                caller.send("POST", REPORTS_PATH, heading | timing | rates | {"received_octets": now[name]})
                marked_at = time.perf_counter() if rates["etm_rate"] else marked_at
            before_ns, before = now_ns, now
            for caller in callers.values():
                status, body = await caller.answer()
                if status != 204:
                    raise BenchError(f"pcnd refused a report: {body.decode()}")
            if marked_at:
                self.marked_report_times.put_nowait(marked_at)

    def _rates(self, name: str, rate: float) -> dict[str, float]:
        """In octets a second."""
        if name not in self.supportable_bps:
            return {"nm_rate": rate, "thm_rate": 0, "etm_rate": 0}
        passed = min(rate, self.supportable_bps[name] / 8)
        return {"nm_rate": 0, "thm_rate": passed, "etm_rate": rate - passed}
