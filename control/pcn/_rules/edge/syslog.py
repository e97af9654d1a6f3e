"""The log messages of RFC 6661 section 5.2.1, and how they are sent."""

import os
import socket
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from urllib.parse import quote, urlsplit

from pcn._errors import PcnError
from pcn._rules.edge.addresses import parse_address
from pcn._rules.edge.decision import Contact
from pcn._rules.text import printable

SYSTEM_LOG = Path("/dev/log")
_JOURNALD_SOCKET_NAME = "dev-log"
_FACILITY = 14
_ALERT, _ERROR, _WARNING, _NOTICE = 1, 3, 4, 5
_CONTACT_MESSAGES = {
    Contact.LOST: ("LOST", _ERROR),
    Contact.STILL_LOST: ("LOST", _ALERT),
    Contact.REGAINED: ("RECVD", _NOTICE),
}
_ESCAPES = str.maketrans({character: f"\\{character}" for character in '"\\]'})
_USUAL_PORT = 514
_MAX_SOCKET_PATH_BYTES = 107


@dataclass(frozen=True)
class LogMessage:
    message_id: str
    severity: int
    element: str
    parameters: dict[str, str | int]

    def line(self, node_name: str, time: datetime) -> str:
        """As RFC 5424 has it."""
        timestamp = f"{time.astimezone(UTC):%Y-%m-%dT%H:%M:%S.%f}Z"
        hostname = quote(node_name, safe=":")[:255]  # The field is ASCII without spaces.
        return f"{self._priority}1 {timestamp} {hostname} PCN - {self._content}"

    def local_line(self) -> str:
        """As the C library writes to /dev/log. journald finds the tag in no other form."""
        return f"{self._priority}PCN: {self._content}"

    @property
    def _priority(self) -> str:
        return f"<{_FACILITY * 8 + self.severity}>"

    @property
    def _content(self) -> str:
        values = {key: printable(str(value)).translate(_ESCAPES) for key, value in self.parameters.items()}
        data = " ".join(f'{key}="{value}"' for key, value in values.items())
        return f"{self.message_id} [{self.element} {data}]"


def contact_message(peer: str, contact: Contact) -> LogMessage:
    return LogMessage(*_CONTACT_MESSAGES[contact], "PCNNode", {"ID": peer, "RTyp": "egr"})


def termination_message(ingress: str, egress: str, amount_rate: float, flow_count: int) -> LogMessage:
    kilobytes_per_second = round(amount_rate / 8000)
    return LogMessage(
        "TERM",
        _WARNING,
        "PCNTerm",
        {"IngrID": ingress, "EgrID": egress, "TermRate": kilobytes_per_second, "FCnt": flow_count},
    )


def send_log(message: LogMessage, target: str | None, node_name: str, time: datetime) -> None:
    """`target` is edge.syslog. Unlike logging's SysLogHandler, it never waits for a stuck daemon."""
    if target == "off" or (target is None and not SYSTEM_LOG.exists()):
        return
    line = message.line(node_name, time)
    address: str | tuple[str, int] = target or str(SYSTEM_LOG)
    family = socket.AF_UNIX
    if target and not target.startswith("/"):
        address = udp_address(target)
        family = socket.AF_INET6 if ":" in address[0] else socket.AF_INET
    elif target is None or os.path.realpath(target).endswith(f"/{_JOURNALD_SOCKET_NAME}"):
        line = message.local_line()
    try:
        with socket.socket(family, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK) as sock:
            sock.sendto(line.encode(), address)
    except OSError as error:
        raise PcnError(f"cannot log to {target or SYSTEM_LOG} ({error}); check edge.syslog") from None


def udp_address(target: str) -> tuple[str, int]:
    """Host names are refused: a slow resolver would hold up events."""
    parts = urlsplit(target)
    if parts.scheme != "udp" or parts.path or parts.query or parts.port == 0:
        raise ValueError(target)
    return str(parse_address(parts.hostname)), parts.port or _USUAL_PORT


def check_syslog_target(target: str) -> str:
    is_path = (
        target.startswith("/") and target.isprintable() and len(target.encode()) <= _MAX_SOCKET_PATH_BYTES
    )
    if target != "off" and not is_path:
        try:
            udp_address(target)
        except ValueError:
            raise ValueError(
                'must be a socket\'s full path, an address like "udp://198.19.0.9:514", or "off"'
            ) from None
    return target
