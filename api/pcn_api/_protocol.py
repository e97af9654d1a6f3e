"""One HTTP connection: uvicorn's protocol, with the limits on size and time that it lacks."""

import asyncio
from collections import deque
from collections.abc import Callable
from http import HTTPStatus
from typing import NoReturn

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from uvicorn import Config
from uvicorn.protocols.http.httptools_impl import HttpToolsProtocol, RequestResponseCycle
from uvicorn.server import ServerState

from pcn_api._problems import problem_response

MAX_HEAD_BYTES = 16 * 1024
MAX_HEADERS = 100
MAX_PIPELINED = 32
STALL_SECONDS = 10.0
"""For a request's head to arrive, and for the client to take the next piece of an answer."""


class LimitedProtocol(HttpToolsProtocol):
    """`on_request` sees each request's headers, and may end the connection by raising HTTPException.

    `take_whole` is offered what arrives between requests. If it takes that, the answer is 204.
    """

    def __init__(
        self,
        config: Config,
        state: ServerState,
        on_request: Callable[[Headers], None],
        take_whole: Callable[[bytes], bool],
    ) -> None:
        super().__init__(config, state, {})
        self.closed = asyncio.Event()
        self._on_request, self._take_whole = on_request, take_whole
        self._is_in_message = False
        self._refusal = HTTPException(400, "this is not a valid HTTP request; check http or https in the URL")
        self._deadlines: dict[str, asyncio.TimerHandle] = {}
        self._unanswered: deque[RequestResponseCycle] = deque()
        self._head_bytes = 0
        self._undigested_bytes = 0
        """Since the last head or piece of body. The parser holds a header back until it is whole."""

    def _expect(self, step: str) -> None:
        self._done(step)
        if not self.closed.is_set():
            self._deadlines[step] = self.loop.call_later(STALL_SECONDS, self.transport.abort)

    def _done(self, step: str) -> None:
        if deadline := self._deadlines.pop(step, None):
            deadline.cancel()

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._expect("head")

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.closed.set()
        for cycle in self._unanswered:  # uvicorn tells only the last, so a stream before it would never end.
            cycle.disconnected = True
            cycle.message_event.set()
        for step in list(self._deadlines):
            self._done(step)

    def data_received(self, data: bytes) -> None:
        if not (self._is_in_message or self._unanswered) and self._take_whole(data):
            self._answer_whole()
            return
        self._undigested_bytes += len(data)
        super().data_received(data)
        if self._undigested_bytes > MAX_HEAD_BYTES and not self.transport.is_closing():
            self._hang_up(_head_too_large())

    def _answer_whole(self) -> None:
        self.transport.write(b"HTTP/1.1 204 No Content\r\n\r\n")
        self._unset_keepalive_if_required()
        # Setting a timer costs as much as the report, so it is put off only now and then.
        if self._deadlines["head"].when() - self.loop.time() < 0.9 * STALL_SECONDS:
            self._expect("head")

    def on_message_begin(self) -> None:
        super().on_message_begin()
        self._head_bytes, self._is_in_message = 0, True

    def on_message_complete(self) -> None:
        self._is_in_message = False
        super().on_message_complete()

    def on_url(self, url: bytes) -> None:
        self._count_head(len(url))
        super().on_url(url)

    def on_header(self, name: bytes, value: bytes) -> None:
        self._count_head(len(name) + len(value))
        super().on_header(name, value)

    def _count_head(self, size_bytes: int) -> None:
        self._head_bytes += size_bytes
        if self._head_bytes > MAX_HEAD_BYTES or len(self.headers) >= MAX_HEADERS:
            self._stop_parsing(_head_too_large())

    def on_headers_complete(self) -> None:
        self._undigested_bytes = 0
        self._done("head")
        if len(self._unanswered) >= MAX_PIPELINED:
            self._stop_parsing(HTTPException(429, f"at most {MAX_PIPELINED} requests can be pipelined"))
        try:
            self._on_request(Headers(raw=self.headers))
        except HTTPException as refusal:
            self._stop_parsing(refusal)
        super().on_headers_complete()
        self._unanswered.append(self.cycle)

    def on_body(self, body: bytes) -> None:
        self._undigested_bytes = 0
        super().on_body(body)

    def on_response_complete(self) -> None:
        self._unanswered.popleft()
        if not self._unanswered or self.transport.is_closing():
            self._expect("head")
        super().on_response_complete()

    def pause_writing(self) -> None:
        super().pause_writing()
        self._expect("read")

    def resume_writing(self) -> None:
        super().resume_writing()
        self._done("read")

    def _stop_parsing(self, refusal: HTTPException) -> NoReturn:
        """The parser turns whatever a callback raises into a call of `send_400_response`."""
        self._refusal = refusal
        raise refusal

    def send_400_response(self, msg: str) -> None:
        self._hang_up(self._refusal)

    def _hang_up(self, refusal: HTTPException) -> None:
        if self._unanswered and self._unanswered[0].scope is not self.scope:
            self.transport.abort()  # The client would take the refusal for an earlier request's answer.
            return
        status = HTTPStatus(refusal.status_code)
        answer = problem_response(status, refusal.detail, {"Connection": "close", **(refusal.headers or {})})
        lines = [f"HTTP/1.1 {status.value} {status.phrase}".encode(), *map(b": ".join, answer.raw_headers)]
        self.transport.write(b"\r\n".join([*lines, b"", bytes(answer.body)]))
        self.transport.close()
        self._expect("read")


def _head_too_large() -> HTTPException:
    return HTTPException(
        431, f"a request's URL and headers are limited to {MAX_HEAD_BYTES} bytes and {MAX_HEADERS} lines"
    )
