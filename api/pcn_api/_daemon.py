"""pcnd's life: start, serve, reload, stop."""

import asyncio
import gc
import logging
import os
import resource
import signal
import socket
import ssl
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pcn._credentials import trusting
from pcn._dataplane.loader import LoaderName
from pcn._dataplane.privileges import missing_privileges
from pcn._errors import KernelError, PcnError, SettingsError
from pcn._node.served import ServedNode
from pcn._rules.settings_file import load_replacement, load_settings
from pcn._rules.text import printable
from pcn_api._access import Keyring, Role, Tokens
from pcn_api._app import build_app
from pcn_api._listeners import is_on_loopback, server_context, tcp_listener, unix_listener
from pcn_api._plain_reports import PlainReports
from pcn_api._server import Server
from pcn_api._tokens import load_tokens

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Options:
    config: Path | None
    socket: Path
    listen: str | None
    token_files: dict[Role, Path]
    peer_token_dir: Path | None
    state_dir: Path
    pin_dir: Path
    loader: LoaderName
    tls_cert: Path | None
    tls_key: Path | None
    peer_ca_file: Path | None


class _Credentials(NamedTuple):
    tls: ssl.SSLContext | None
    peer_tls: ssl.SSLContext | None
    peer_authorities: bytes | None
    tokens: Tokens

    @classmethod
    def read(cls, options: Options) -> "_Credentials":
        usual_dir = options.state_dir / "peer-tokens"
        peer_token_dir = options.peer_token_dir or (usual_dir if os.path.lexists(usual_dir) else None)
        return cls(
            server_context(options.tls_cert, options.tls_key),
            trusting(options.peer_ca_file) if options.peer_ca_file else None,
            options.peer_ca_file.read_bytes() if options.peer_ca_file else None,
            load_tokens(options.token_files, peer_token_dir),
        )


def run(options: Options) -> None:
    """Whatever can be refused is, before the kernel is touched."""
    settings = load_settings(options.config) if options.config else None
    if (options.tls_cert or options.tls_key) and not (options.tls_cert and options.listen):
        raise PcnError("TLS needs both --listen and --tls-cert")
    if lacking := missing_privileges():
        raise KernelError(f"cannot load BPF programs: {lacking}")
    _, most_descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_descriptors, most_descriptors))
    with ExitStack() as held:
        local = held.enter_context(unix_listener(options.socket))
        remote = held.enter_context(tcp_listener(options.listen)) if options.listen else None
        credentials = _Credentials.read(options)
        keyring = Keyring(credentials.tokens)
        try:
            node = ServedNode(
                settings,
                state_dir=options.state_dir,
                pin_dir=options.pin_dir,
                loader=options.loader,
                peer_token=keyring.token_for,
                peer_tls=credentials.peer_tls,
            )
        except SettingsError as error:
            raise SettingsError(error.problems, str(options.config or "")) from None
        held.enter_context(node)
        if remote and not credentials.tls and not is_on_loopback(remote):
            _log.warning(
                "plain HTTP on %s sends tokens unencrypted; add --tls-cert and --tls-key", options.listen
            )
        daemon = _Daemon(options, node, credentials, keyring, local, remote)
        gc.freeze()  # A full collection holds up every thread, so it is spared all that is loaded by now.
        # At the default of 700, each interval's requests look like growth and bring on full collections.
        gc.set_threshold(10_000, 3, 3)
        gc.enable()
        asyncio.run(daemon.serve())
    _log.info("stopped; marking goes on until `pcn detach`")


class _Daemon:
    def __init__(
        self,
        options: Options,
        node: ServedNode,
        credentials: _Credentials,
        keyring: Keyring,
        local: socket.socket,
        remote: socket.socket | None,
    ) -> None:
        self._options, self._node, self._credentials = options, node, credentials
        self._app, self._keyring = build_app(node, options.config and options.config.absolute()), keyring
        self._local = Server(local, self._app)
        reports = PlainReports(node, keyring)
        self._remote = Server(remote, self._app, keyring, credentials.tls, reports) if remote else None

    async def serve(self) -> None:
        loop, stopping, hung_up = asyncio.get_running_loop(), self._app.state.stopping, asyncio.Event()
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, stopping.set)
        loop.add_signal_handler(signal.SIGHUP, hung_up.set)
        async with asyncio.TaskGroup() as tasks:
            for server in filter(None, (self._local, self._remote)):
                tasks.create_task(server.serve_until(stopping))
            reloading = tasks.create_task(self._reload_whenever(hung_up))
            self._log_warnings()
            places = filter(None, [str(self._options.socket), self._options.listen])
            _log.info("serving on %s", " and ".join(places))
            _notify("READY=1")
            await stopping.wait()
            _notify("STOPPING=1")
            reloading.cancel()

    async def _reload_whenever(self, hung_up: asyncio.Event) -> None:
        """The two steps stand alone, so a bad settings file cannot keep a leaked token alive."""
        while await hung_up.wait():
            hung_up.clear()
            _notify("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
            for what, reload in (
                ("credentials", self._reload_credentials),
                ("settings", self._reload_settings),
            ):
                try:
                    await reload()
                except (PcnError, OSError) as error:
                    _log.error("the old %s stay in force: %s", what, printable(str(error)))
                else:
                    _log.info("reloaded the %s", what)
            _notify("READY=1")

    async def _reload_credentials(self) -> None:
        old, new = self._credentials, await asyncio.to_thread(_Credentials.read, self._options)
        self._credentials = new
        self._keyring.set_tokens(new.tokens)
        if self._remote:
            self._remote.tls = new.tls
            self._remote.disconnect_revoked()
        if new.peer_authorities != old.peer_authorities:
            self._node.set_peer_tls(new.peer_tls)

    async def _reload_settings(self) -> None:
        if config := self._options.config:
            await asyncio.to_thread(lambda: self._node.put_config(load_replacement(config)))
        else:
            await asyncio.to_thread(self._node.reapply)
        await asyncio.to_thread(self._log_warnings)

    def _log_warnings(self) -> None:
        status = self._node.status()
        of_links = (f"links.{link.name}: {warning}" for link in status.links for warning in link.warnings)
        strays = (
            f"there is a token file for {name!r}, but no peer has that name"
            for name in self._credentials.tokens.of_peers
            if name not in self._node.config().peers
        )
        for warning in (*status.warnings, *of_links, *strays):
            _log.warning("%s", printable(warning))


def _notify(*lines: str) -> None:
    """Tell the service manager, as sd_notify does."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with (
            suppress(OSError),
            socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sender,
        ):
            sender.sendto("\n".join(lines).encode(), f"\0{address[1:]}" if address[0] == "@" else address)
