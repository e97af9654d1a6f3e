"""The same load, over and over, with the router's dashboard relayed to this machine's loopback."""

import itertools
import socket
import socketserver
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pcn._errors import PcnError
from pcn.lab import Host, Lab, LabError
from pcn.lab._demo.marking import MBIT, STEPS, MarkingRig

LOOPBACK = "127.0.0.1"
ROUTER_PORT = 5670
LOADS_MBIT = (2, 5, 8, 10, 8, 5)
STEP_SECONDS = 6


@contextmanager
def dashboard(port: int) -> Iterator[tuple[MarkingRig, str]]:
    """Yields the rig and the dashboard's URL, which holds the token."""
    with Lab() as lab:
        rig = MarkingRig(lab, "--listen", f"{LOOPBACK}:{ROUTER_PORT}")
        rig.set_rates(STEPS[0])  # Only once, so that what the user sets in the dashboard stays.
        token = (rig.daemon.state_dir / "admin.token").read_text().strip()
        with _relay(port, rig.line.router, ROUTER_PORT) as bound_port:
            yield rig, f"http://{LOOPBACK}:{bound_port}/#token={token}"


def cycle_load(rig: MarkingRig, deadline: float) -> None:
    for load_mbit in itertools.cycle(LOADS_MBIT):
        if (seconds_left := deadline - time.monotonic()) <= 0:
            return
        with rig.offering(load_mbit * MBIT):
            time.sleep(min(STEP_SECONDS, seconds_left))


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
