"""Bounds what a client can make pcnd hold: large, deep or slow bodies, and answers left unread."""

import asyncio
import gc
import re
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from itertools import accumulate

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pcn_api._access import caller_role, is_public
from pcn_api._problems import problem_response

MAX_BODY_BYTES = 2**20
MAX_NESTING = 16
BODY_SECONDS = 10.0
LARGE_BODY_BYTES = 16 * 1024
MAX_LARGE_BODIES = 4
"""In hand at once, for each role. Parsed, a body takes many times its size."""

PIECE_BYTES = 64 * 1024
LARGE_ANSWER_BYTES = 256 * 1024
MAX_LARGE_ANSWERS = 8
"""On their way at once, for each role."""

_STRINGS = re.compile(rb'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


def _is_too_deep(body: bytes) -> bool:
    if body.count(b"[") + body.count(b"{") <= MAX_NESTING:
        return False
    brackets = _STRINGS.sub(b"", body).translate(None, _NOT_BRACKETS)
    return any(depth > MAX_NESTING for depth in accumulate(1 if each in b"[{" else -1 for each in brackets))


async def _read(scope: Scope, receive: Receive, on_large: Callable[[], None]) -> bytes:
    too_large = HTTPException(413, f"a request's body is limited to {MAX_BODY_BYTES} bytes")
    if int(Headers(scope=scope).get("content-length", 0)) > MAX_BODY_BYTES:
        raise too_large
    body = bytearray()
    try:
        async with asyncio.timeout(BODY_SECONDS):
            async for chunk in Request(scope, receive).stream():
                if len(body) <= LARGE_BODY_BYTES < len(body) + len(chunk):
                    on_large()
                body += chunk
                if len(body) > MAX_BODY_BYTES:
                    raise too_large
    except TimeoutError:
        raise HTTPException(408, f"a request's body must arrive within {BODY_SECONDS:g} s") from None
    if _is_too_deep(bytes(body)):
        raise HTTPException(422, f"the body is nested more than {MAX_NESTING} deep")
    return bytes(body)


class LimitBody:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._large: Counter[str | None] = Counter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] not in ("POST", "PUT", "PATCH"):
            return await self._app(scope, receive, send)
        with ExitStack() as held:
            return await self._pass_on(scope, receive, send, lambda: self._count_large(scope, held))

    def _count_large(self, scope: Scope, held: ExitStack) -> None:
        role = caller_role(scope)
        if self._large[role] >= MAX_LARGE_BODIES:
            detail = f"{MAX_LARGE_BODIES} large requests are being handled; send this one again"
            raise HTTPException(429, detail, {"Retry-After": "1"})
        self._large[role] += 1
        held.callback(self._large.subtract, [role])
        # A refused body lives on in its traceback, and the collector counts objects, not bytes.
        held.callback(gc.collect, 1)

    async def _pass_on(
        self, scope: Scope, receive: Receive, send: Send, on_large: Callable[[], None]
    ) -> None:
        try:
            unread: list[Message] = [{"type": "http.request", "body": await _read(scope, receive, on_large)}]
        except HTTPException as refusal:
            answer = problem_response(refusal.status_code, refusal.detail, refusal.headers)
            return await answer(scope, receive, send)
        except ClientDisconnect:
            return None

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        # Every body is JSON, whatever `curl -d` calls it. With no cookies, a forged form gains nothing.
        others = [(name, value) for name, value in scope["headers"] if name != b"content-type"]
        scope["headers"] = [*others, (b"content-type", b"application/json")]
        return await self._app(scope, replay, send)


class LimitAnswer:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app
        self._large: Counter[str | None] = Counter()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        role, is_counted, is_refused = caller_role(scope), False, False

        async def limited(message: Message) -> None:
            nonlocal is_counted, is_refused
            if message["type"] == "http.response.start" and _holds_much(scope, message):
                is_counted = True
                self._large[role] += 1
                if is_refused := self._large[role] > MAX_LARGE_ANSWERS:
                    detail = f"{MAX_LARGE_ANSWERS} large answers are still on their way; ask again"
                    await problem_response(429, detail, {"Retry-After": "1"})(scope, receive, send)
            if not is_refused:
                await _send_in_pieces(message, send)

        try:
            await self._app(scope, receive, limited)
        finally:
            self._large[role] -= is_counted


def _holds_much(scope: Scope, start: Message) -> bool:
    """The public files are shared between requests, and a change that was made must be acknowledged."""
    return (
        scope["method"] == "GET"
        and int(Headers(raw=start["headers"]).get("content-length", 0)) > LARGE_ANSWER_BYTES
        and not is_public("GET", scope["path"])
    )


async def _send_in_pieces(message: Message, send: Send) -> None:
    """The server copies all that it is given, but waits for the client between pieces."""
    body = message.get("body", b"")
    if len(body) > PIECE_BYTES:
        for start in range(0, len(body), PIECE_BYTES):
            piece = {**message, "body": body[start : start + PIECE_BYTES], "more_body": True}
            await _send_in_pieces(piece, send)
        message = {**message, "body": b""}
    await send(message)
    if message.get("more_body"):
        await asyncio.sleep(0)  # So that other requests run, and a client that has left is noticed.
