"""Makes a TCP port of a lab's host reachable from this machine's loopback."""

import socket
import socketserver
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pcn._errors import PcnError
from pcn.lab import Host, LabError

LOOPBACK = "127.0.0.1"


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
def relay(port: int, host: Host, host_port: int) -> Iterator[int]:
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
