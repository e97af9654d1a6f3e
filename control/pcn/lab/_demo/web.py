"""Calls come and go on one router, whose dashboard is relayed to this machine's loopback."""

import math
import socket
import socketserver
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pcn._errors import PcnError
from pcn.lab import Host, Lab, LabError
from pcn.lab._one_router.scenario import CALLS
from pcn.lab._one_router.site import Site

LOOPBACK = "127.0.0.1"
ROUTER_PORT = 5670
CYCLE_SECONDS = 60


@contextmanager
def dashboard(port: int) -> Iterator[tuple[Site, str]]:
    """Yields the site and the dashboard's URL, which holds the token."""
    with Lab() as lab:
        site = Site(lab, "demo", records=False)
        site.start_pcnd("--listen", f"{LOOPBACK}:{ROUTER_PORT}")
        site.protect()  # Only once, so that what the user sets in the dashboard stays.
        token = (site.daemon.state_dir / "admin.token").read_text().strip()
        with _relay(port, site.router, ROUTER_PORT) as bound_port:
            yield site, f"http://{LOOPBACK}:{bound_port}/#token={token}"


def cycle_calls(site: Site, seconds: float) -> None:
    """In each cycle the calls start one by one, and the oldest hang up first, which makes room for others."""
    starts = (
        cycle + n * CYCLE_SECONDS / 2 / CALLS
        for cycle in range(0, math.ceil(seconds), CYCLE_SECONDS)
        for n in range(CALLS)
    )
    calls = [(start, min(start + 0.6 * CYCLE_SECONDS, seconds)) for start in starts if start < seconds]
    site.place(time.monotonic(), calls).wait(seconds + CYCLE_SECONDS)


class _Server(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64


def _copy(source: socket.socket, target: socket.socket) -> None:
    with suppress(OSError):
        target.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
        while data := source.recv(65_536):
            target.sendall(data)
    with suppress(OSError):
        target.shutdown(socket.SHUT_WR)


@contextmanager
def _relay(port: int, host: Host, host_port: int) -> Iterator[int]:
    """Yields the port listened on, which the kernel chooses if `port` is 0."""
    address = (LOOPBACK, host_port)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self) -> None:
            with suppress(OSError, LabError), host.enter(), socket.create_connection(address) as inside:
                threading.Thread(target=_copy, args=(self.request, inside), daemon=True).start()
                _copy(inside, self.request)

    try:
        server = _Server((LOOPBACK, port), Handler)
    except OSError as error:
        raise PcnError(
            f"cannot listen on {LOOPBACK}:{port}: {error.strerror}; choose another --port"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, name="pcn-demo-relay", daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
