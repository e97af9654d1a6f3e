"""One HTTP connection to a peer, made when it is needed.

Requests are pipelined, which the usual client libraries do not offer. A report's answer comes back across the
very link that is overloaded; waiting for a lost one would silence the egress just when it is needed.
"""

import asyncio
import json
import socket
import ssl
import struct
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from urllib.parse import urlsplit

from httptools import HttpParserError, HttpParserUpgrade, HttpResponseParser

from pcn._errors import PcnError
from pcn._node.peer_credentials import PeerCredentials
from pcn._rules.dscp import DSCP_BY_NAME
from pcn._rules.edge.messages import PeerMessage

MAX_UNANSWERED = 16
_MAX_ANSWER_BYTES = 4096
_CONNECT_SECONDS = 2.0
# Under pcnd's five seconds, so that no request meets a connection that is closing.
_IDLE_SECONDS = 4.0
# RFC 6663 section 2.2 has signalling sent with a higher priority than PCN packets.
_SIGNALLING_TOS = DSCP_BY_NAME["CS6"] << 2
# The start of `struct tcp_info`, up to tcpi_rtt in microseconds.
_TCP_INFO_RTT = struct.Struct("68xI")
_LONGEST_ROUND_TRIP_NS = 800_000_000


class PeerError(PcnError):
    """A peer could not be reached, or refused with the HTTP status `answer`."""

    def __init__(self, message: str, answer: int | None = None) -> None:
        super().__init__(message)
        self.answer = answer


Answered = Callable[[bytes | PeerError], None]

_system_authorities = cache(ssl.create_default_context)


class Channel:
    """Each message's `answered` is called once, unless it is replaced before it is sent."""

    def __init__(self, url: str, credentials: PeerCredentials, patience_seconds: float) -> None:
        self.written = 0
        self._url, self._credentials, self._patience_seconds = urlsplit(url), credentials, patience_seconds
        self._queued: deque[tuple[str, PeerMessage, Answered]] = deque()
        self._unanswered: deque[Answered] = deque()
        self._connection: _Connection | None = None
        self._connecting: asyncio.Task[None] | None = None
        self._timer: asyncio.TimerHandle | None = None
        self._deadline = 0.0

    @property
    def round_trip_ns(self) -> int:
        """As TCP has measured it of late; 0 without a connection."""
        with suppress(OSError):
            if self._connection and (sock := self._connection.transport.get_extra_info("socket")):
                info = sock.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO_RTT.size)
                return min(1000 * int(_TCP_INFO_RTT.unpack(info)[0]), _LONGEST_ROUND_TRIP_NS)
        return 0

    def send(self, path: str, message: PeerMessage, answered: Answered, replace: bool = False) -> None:
        if replace:
            self._queued.clear()
        self._queued.append((path, message, answered))
        if self._connection and self._connection.tls is not self._credentials.tls and not self._unanswered:
            self._disconnect()
        if self._connection:
            self._write()
        elif self._connecting is None:
            self._connecting = asyncio.create_task(self._connect())

    async def ask(self, path: str, message: PeerMessage) -> bytes:
        answer: asyncio.Future[bytes | PeerError] = asyncio.get_running_loop().create_future()
        self.send(path, message, lambda outcome: None if answer.done() else answer.set_result(outcome))
        if isinstance(outcome := await answer, PeerError):
            verb = "refused" if outcome.answer else "does not answer"
            raise PeerError(f"{message.receiver} {verb}: {outcome}", outcome.answer)
        return outcome

    def close(self, fault: str) -> None:
        self._disconnect()
        if self._connecting:
            self._connecting.cancel()
        waiting = [*self._unanswered, *(answered for _, _, answered in self._queued)]
        self._connecting, self._unanswered, self._queued = None, deque(), deque()
        for answered in waiting:
            answered(PeerError(fault))

    def _disconnect(self) -> None:
        if self._connection:
            self._connection.abort()
        if self._timer:
            self._timer.cancel()
        self._connection = self._timer = None

    async def _connect(self) -> None:
        is_tls, tls = self._url.scheme == "https", self._credentials.tls
        try:
            async with asyncio.timeout(_CONNECT_SECONDS):
                _, self._connection = await asyncio.get_running_loop().create_connection(
                    lambda: _Connection(tls, self._take_answer, self._lose),
                    self._url.hostname or "",
                    self._url.port or (443 if is_tls else 80),
                    ssl=(tls or _system_authorities()) if is_tls else None,
                )
        except OSError as error:
            self._connecting = None
            self.close(_connection_fault(error))
        else:
            self._connecting = None
            self._write()

    def _write(self) -> None:
        if self._queued and not self._unanswered:
            self._expect(self._patience_seconds)
        while self._connection and self._queued and len(self._unanswered) < MAX_UNANSWERED:
            path, message, answered = self._queued.popleft()
            body, token = message.model_dump_json().encode(), self._credentials.token_for(message.receiver)
            head = (
                f"POST {self._url.path}{path} HTTP/1.1\r\nHost: {self._url.netloc}\r\n"
                + (f"Authorization: Bearer {token}\r\n" if token else "")
                + f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
            )
            self._unanswered.append(answered)
            self.written += 1
            self._connection.transport.write(head.encode() + body)

    def _take_answer(self, status: int, body: bytes) -> None:
        if self._unanswered:
            answered = self._unanswered.popleft()
            self._expect(self._patience_seconds if self._unanswered else _IDLE_SECONDS)
            self._write()
            answered(body if 200 <= status < 300 else PeerError(_refusal(status, body), status))

    def _lose(self, connection: "_Connection", fault: str) -> None:
        if connection is self._connection:
            self.close(fault)

    def _expect(self, seconds: float) -> None:
        """The timer only looks now and then, which costs less than setting it for every report."""
        loop = asyncio.get_running_loop()
        self._deadline = loop.time() + seconds
        self._timer = self._timer or loop.call_later(self._patience_seconds / 2, self._look)

    def _look(self) -> None:
        self._timer = None
        if (left_seconds := self._deadline - asyncio.get_running_loop().time()) > 0:
            self._expect(left_seconds)
        else:
            self.close("it has stopped answering")


class _Connection(asyncio.Protocol):
    """The `on_` methods are called by the parser."""

    transport: asyncio.Transport

    def __init__(
        self,
        tls: ssl.SSLContext | None,
        answered: Callable[[int, bytes], None],
        lost: Callable[["_Connection", str], None],
    ) -> None:
        self.tls, self._answered, self._lost = tls, answered, lost
        self._parser = HttpResponseParser(self)
        self._body = b""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        assert isinstance(transport, asyncio.Transport)
        self.transport = transport
        sock = transport.get_extra_info("socket")
        with suppress(OSError):
            if sock.family == socket.AF_INET6:
                sock.setsockopt(socket.IPPROTO_IPV6, socket.IPV6_TCLASS, _SIGNALLING_TOS)
            else:
                sock.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, _SIGNALLING_TOS)

    def abort(self) -> None:
        self.transport.abort()

    def connection_lost(self, exc: Exception | None) -> None:
        self._lost(self, "it closed the connection without answering; check http or https in its url")

    def data_received(self, data: bytes) -> None:
        try:
            self._parser.feed_data(data)
        except (HttpParserError, HttpParserUpgrade):
            self._lost(self, "its answer is not HTTP; check its url")

    def on_body(self, body: bytes) -> None:
        self._body = (self._body + body)[:_MAX_ANSWER_BYTES]

    def on_message_complete(self) -> None:
        body, self._body = self._body, b""
        self._answered(self._parser.get_status_code(), body)


def _refusal(status: int, body: bytes) -> str:
    if status in (401, 403):
        return (
            "it refuses this node's peer token; give both the same --peer-token-file, or a token of their own"
        )
    try:
        return f"{json.loads(body)['detail']!s:.500}"
    except (ValueError, KeyError, TypeError, RecursionError):
        return f"it answers with HTTP status {status}; check that its url names a pcnd with an [edge] table"


def _connection_fault(error: OSError) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return (
            f"its certificate is not trusted ({error.verify_message}); it must name the url's host, "
            "and come from an authority in --peer-ca-file"
        )
    if isinstance(error, ssl.SSLError):
        return f"TLS fails ({error.reason}); give its pcnd --tls-cert, or write http in its url"
    return f"cannot connect ({str(error) or 'timed out'}); check that its pcnd runs with --listen"
