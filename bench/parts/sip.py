"""How long Kamailio takes to connect a call, with and without its three PCN lines."""

import re
import select
import socket
import time

from bench.harness.options import BenchError, Options
from bench.harness.results import Spread, Table, Target
from pcn.lab import Lab
from pcn.lab._sip.trunk import SIP_PORT, Trunk

_CALLS_PER_SECOND = 50
_CALL_SECONDS = 2
_REPEAT_TICKS = _CALLS_PER_SECOND // 2
_PATIENCE_SECONDS = 60

_METHOD = (
    f"The example's trunk, at {_CALLS_PER_SECOND} calls a second that each last {_CALL_SECONDS} s and send "
    "no media. Set-up is from sending the INVITE to receiving its 200, with a callee who answers at once. "
    "With PCN that is two checks, and two flows admitted and stored; two for RTCP follow at the ACK. "
    "Kamailio, three pcnd and the phones share the machine."
)


def run(options: Options) -> list[Table]:
    calls = 10 if options.quick else 1000
    with Lab() as lab:
        trunk = Trunk(lab)
        trunk.start_daemons()
        with_pcn = _time_calls(trunk, calls)
        admitted = sum(edge.aggregates()[0].counters.flows_admitted for edge in trunk.edges)
        if admitted < 2 * calls:
            raise BenchError(f"{calls} calls had only {admitted} flows admitted")
        config = trunk.folder / "kamailio.cfg"
        config.write_text(re.sub(r"route\(PCN_\w+\);", "$var(nothing) = 0;", config.read_text()))
        without = _time_calls(trunk, calls)
    table = Table("Call set-up through Kamailio", _METHOD, ["Kamailio", "Median, ms", "99th percentile, ms"])
    for name, took_ms in (("without PCN", without), ("with PCN", with_pcn)):
        table.rows.append([name, Spread.of(took_ms), sorted(took_ms)[len(took_ms) * 99 // 100]])
    added_ms = Spread.of(with_pcn).median - Spread.of(without).median
    table.targets.append(Target("SIP: delay added to a call's set-up, ms", added_ms, "at most", 20))
    return [table]


def _time_calls(trunk: Trunk, calls: int) -> list[float]:
    kamailio = trunk.start_kamailio()
    with trunk.caller.host.socket() as caller, trunk.callee.host.socket() as callee:
        for phone in (caller, callee):
            phone.bind(("", SIP_PORT))
            phone.connect(trunk.proxy_address)
        took_ms = _Phones(caller, callee).place(calls)
    kamailio.stop()
    return took_ms


class _Phones:
    def __init__(self, caller: socket.socket, callee: socket.socket) -> None:
        self._caller, self._callee = caller, callee
        self._dialled_at: dict[int, float] = {}
        self._routes: dict[int, str] = {}
        self._took_ms: list[float] = []
        self._ended: set[int] = set()

    def place(self, calls: int) -> list[float]:
        """One call each tick. A request is repeated until it is answered, as over UDP it must be."""
        start, length = time.perf_counter(), min(_CALL_SECONDS * _CALLS_PER_SECOND, calls)
        for tick in range(calls + _PATIENCE_SECONDS * _CALLS_PER_SECOND):
            self._listen_until(start + tick / _CALLS_PER_SECOND)
            for call in range(tick % _REPEAT_TICKS, min(tick + 1, calls), _REPEAT_TICKS):
                if call not in self._routes:
                    self._dialled_at.setdefault(call, time.perf_counter())
                    self._request("INVITE", call, 1)
                elif tick - call >= length and call not in self._ended:
                    self._request("BYE", call, 2)
            if len(self._ended) == calls:
                return self._took_ms
        raise BenchError(f"{calls - len(self._ended)} calls never ended")

    def _listen_until(self, end: float) -> None:
        while ready := select.select([self._caller, self._callee], [], [], max(end - time.perf_counter(), 0))[
            0
        ]:
            start, *lines = ready[0].recv(65_536).decode().split("\r\n")
            headers = dict(line.split(": ", 1) for line in lines if ": " in line)
            call = int(headers["Call-ID"])
            if start.startswith(("INVITE", "BYE")):
                copied = [
                    line for line in lines if line.startswith(("Via", "Record", "From", "Call", "CSeq"))
                ]
                lines = ["SIP/2.0 200 OK", *copied, "To: <sip:callee@east>;tag=b"]
                _send(self._callee, lines, call if start.startswith("INVITE") else None)
            elif start.startswith("SIP/2.0 200") and headers["CSeq"].endswith("BYE"):
                self._ended.add(call)
            elif start.startswith("SIP/2.0 200") and call not in self._routes:
                self._took_ms.append(1000 * (time.perf_counter() - self._dialled_at[call]))
                self._routes[call] = headers["Record-Route"]
                self._request("ACK", call, 1)
            elif not start.startswith(("ACK", "SIP/2.0 100", "SIP/2.0 200")):
                raise BenchError(f"call {call} got {start}")

    def _request(self, method: str, call: int, cseq: int) -> None:
        here, there = self._caller.getsockname()[0], self._callee.getsockname()[0]
        lines = [f"{method} sip:{there} SIP/2.0", f"Via: SIP/2.0/UDP {here};branch=z9hG4bK{method}{call}"]
        lines += [
            "From: <sip:caller@west>;tag=a",
            f"Call-ID: {call}",
            f"CSeq: {cseq} {method}",
            "Max-Forwards: 9",
        ]
        if method == "INVITE":
            _send(self._caller, [*lines, "To: <sip:callee@east>"], call)
        else:
            _send(self._caller, [*lines, "To: <sip:callee@east>;tag=b", f"Route: {self._routes[call]}"], None)


def _send(phone: socket.socket, lines: list[str], call: int | None) -> None:
    """With the SDP of that call, if any."""
    address, body = phone.getsockname()[0], ""
    if call is not None:
        body = f"v=0\r\nc=IN IP4 {address}\r\nm=audio {10_000 + 2 * call} RTP/AVP 8\r\n"
        lines = [*lines, "Content-Type: application/sdp"]
    phone.send(
        "\r\n".join([*lines, f"Contact: <sip:{address}>", f"Content-Length: {len(body)}", "", body]).encode()
    )
