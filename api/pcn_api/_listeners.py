"""The sockets on which pcnd listens, and their TLS."""

import errno
import ipaddress
import os
import socket
import ssl
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pcn._errors import ConflictError, PcnError

_SOCKET_MODE = 0o660
_BACKLOG = 2048


@contextmanager
def unix_listener(path: Path) -> Iterator[socket.socket]:
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _remove_if_stale(path)
            os.fchmod(listener.fileno(), _SOCKET_MODE)  # The file takes it, so it is never more open.
            listener.bind(os.fspath(path))
            path.chmod(_SOCKET_MODE)
            listener.listen(_BACKLOG)
        except OSError as error:
            raise PcnError(
                f"cannot listen on {path}: {error.strerror or error}; choose another --socket"
            ) from None
        try:
            yield listener
        finally:
            path.unlink(missing_ok=True)


def _remove_if_stale(path: Path) -> None:
    if not path.is_socket():
        if os.path.lexists(path):
            raise PcnError(f"{path} exists and is not a socket; choose another --socket")
        return
    with socket.socket(socket.AF_UNIX, socket.SOCK_STREAM | socket.SOCK_NONBLOCK) as caller:
        if caller.connect_ex(os.fspath(path)) != errno.ECONNREFUSED:
            raise ConflictError(
                f"another pcnd is already running on {path}; stop it, or choose another --socket"
            )
    path.unlink()


def tcp_listener(address: str) -> socket.socket:
    host, colon, port = address.rpartition(":")
    if not (colon and port.isascii() and port.isdigit() and len(port) <= 5 and int(port) < 2**16):
        raise PcnError(f"--listen takes HOST:PORT, such as 127.0.0.1:5670 or [::]:5670, not {address!r}")
    try:
        found = socket.getaddrinfo(host.strip("[]") or "::", int(port), type=socket.SOCK_STREAM)
        family, *_, place = found[0]
        listener = socket.create_server(
            place, family=family, backlog=_BACKLOG, dualstack_ipv6=place[0] == "::"
        )
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise PcnError(f"cannot listen on {address}: {cause}; check --listen") from None
    # Connections inherit it. Without it, an answer's body waits for the acknowledgement of its headers.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, True)
    return listener


def is_on_loopback(listener: socket.socket) -> bool:
    return ipaddress.ip_address(listener.getsockname()[0]).is_loopback


def server_context(cert: Path | None, key: Path | None) -> ssl.SSLContext | None:
    if cert is None:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise PcnError(
            f"cannot use --tls-cert {cert} with its key: {error.strerror}; "
            "both must be PEM, and the key unencrypted"
        ) from None
    return context
