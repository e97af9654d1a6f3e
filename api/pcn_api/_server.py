"""Serves the connections of one socket. Each role has its own share, so none can crowd out another."""

import asyncio
import socket
import ssl
import time
from collections import defaultdict
from contextlib import suppress
from functools import partial

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp
from uvicorn import Config
from uvicorn.server import ServerState

from pcn_api import _protocol
from pcn_api._access import Keyring, RequireToken, Role, offered_digest
from pcn_api._limits import LimitAnswer, LimitBody
from pcn_api._plain_reports import PlainReports

MAX_UNAUTHENTICATED = 128
"""Connections that have shown no token yet. A newcomer takes the place of the oldest."""

MAX_CONNECTIONS: dict[Role, int] = {"admin": 256, "read-only": 256, "flows-only": 256, "peer": 4096}

# Time for a TLS handshake, so that many peers which come at once do not push each other out.
_HANDSHAKE_SECONDS = 0.5
_GRACE_SECONDS = 2
_RETRY_ACCEPT_SECONDS = 0.1

_Handler = asyncio.Task[None]
"""Lives as long as its connection."""


class Server:
    """With no `keyring` every caller is the admin. A new `tls` serves the connections that follow."""

    def __init__(
        self,
        listener: socket.socket,
        app: ASGIApp,
        keyring: Keyring | None = None,
        tls: ssl.SSLContext | None = None,
        reports: PlainReports | None = None,
    ) -> None:
        self.tls, self._reports = tls, reports
        self._listener, self._keyring = listener, keyring
        limited = LimitAnswer(LimitBody(app))
        self._config = Config(
            RequireToken(limited, keyring) if keyring else limited,
            http="httptools",
            ws="none",
            interface="asgi3",
            lifespan="off",
            log_config=None,
            log_level="error",
            access_log=False,
            proxy_headers=False,
        )
        self._config.load()
        self._state = ServerState()
        self._handlers: defaultdict[Role | None, dict[_Handler, float]] = defaultdict(dict)
        """By role, each with the time at which it began, oldest first."""
        self._shown: dict[_Handler, bytes] = {}
        """The digest of the last token that each was let in with."""

    async def serve_until(self, stopping: asyncio.Event) -> None:
        """Requests that have begun get a moment to finish."""
        accepting = asyncio.create_task(self._accept())
        await stopping.wait()
        accepting.cancel()
        for connection in list(self._state.connections):
            connection.shutdown()
        if self._state.tasks:
            await asyncio.wait(self._state.tasks, timeout=_GRACE_SECONDS)
        for handler in [handler for handlers in self._handlers.values() for handler in handlers]:
            handler.cancel()
        if self._state.tasks:
            await asyncio.wait(self._state.tasks, timeout=_GRACE_SECONDS)

    def disconnect_revoked(self) -> None:
        """End the connections, event streams included, whose token no longer has its role."""
        for role, handlers in self._handlers.items():
            for handler in handlers.keys() & self._shown.keys():
                if self._keyring and self._keyring.role_of(self._shown[handler]) != role:
                    handler.cancel()

    async def _accept(self) -> None:
        self._listener.setblocking(False)
        unauthenticated = self._handlers[None]
        while True:
            try:
                connection, _ = await asyncio.get_running_loop().sock_accept(self._listener)
            except OSError:  # Out of descriptors, or the client has already left.
                await asyncio.sleep(_RETRY_ACCEPT_SECONDS)
                continue
            while len(unauthenticated) >= MAX_UNAUTHENTICATED:
                oldest, began = next(iter(unauthenticated.items()))
                if time.monotonic() - began >= _HANDSHAKE_SECONDS:
                    oldest.cancel()
                await asyncio.wait([oldest], timeout=_HANDSHAKE_SECONDS / 10)
            handler = asyncio.create_task(self._handle(connection))
            handler.add_done_callback(self._forget)
            unauthenticated[handler] = time.monotonic()
            await asyncio.sleep(0)  # A flood of connections must not starve the established ones.

    async def _handle(self, connection: socket.socket) -> None:
        handler = asyncio.current_task()
        hooks = partial(self._classify, handler), partial(self._take_report, handler)
        with suppress(OSError):  # A failed handshake.
            transport, protocol = await asyncio.get_running_loop().connect_accepted_socket(
                lambda: _protocol.LimitedProtocol(self._config, self._state, *hooks),
                connection,
                ssl=self.tls,
                ssl_handshake_timeout=_protocol.STALL_SECONDS if self.tls else None,
            )
            try:
                await protocol.closed.wait()
            finally:
                if not protocol.closed.is_set():
                    transport.abort()

    def _take_report(self, handler: _Handler | None, request: bytes) -> bool:
        if self._reports is None or handler not in self._handlers["peer"]:
            return False
        return self._reports.take(request, self._shown.get(handler))

    def _classify(self, handler: _Handler | None, headers: Headers) -> None:
        digest = offered_digest(headers)
        role = self._keyring.role_of(digest) if self._keyring else "admin"
        if handler is None or role is None:
            return
        if handler not in self._handlers[role]:
            self._count_in(handler, role)
        self._shown[handler] = digest

    def _count_in(self, handler: _Handler, role: Role) -> None:
        if len(self._handlers[role]) >= (limit := MAX_CONNECTIONS[role]):
            detail = f"the {role} role has its {limit} connections; close some, or reuse them"
            raise HTTPException(429, detail, {"Retry-After": "1"})
        self._forget(handler)
        self._handlers[role][handler] = time.monotonic()

    def _forget(self, handler: _Handler) -> None:
        self._shown.pop(handler, None)
        for handlers in self._handlers.values():
            handlers.pop(handler, None)
