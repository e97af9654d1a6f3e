"""The node's one way to rtnetlink. Each request has its own socket, so any thread may ask, in its namespace.

pyroute2, which the lab uses, takes thirty times as long for a request and fails inside a running event loop.
"""

import errno
import os
import socket
import struct
from collections.abc import Iterator, Mapping

from pcn._errors import KernelError

ECHO, REPLACE, EXCLUSIVE, DUMP, CREATE = 0x8, 0x100, 0x200, 0x300, 0x400

_HEADER = struct.Struct("IHHII")
_ATTRIBUTE = struct.Struct("HH")
_REQUEST, _ACKNOWLEDGE, _DUMP_INTERRUPTED = 1, 4, 0x10
_ERROR, _DONE = 2, 3
_SOL_NETLINK, _NETLINK_CAP_ACK, _NETLINK_EXT_ACK = 270, 10, 11
_NLMSGERR_ATTR_MSG = 1
_ATTRIBUTE_TYPE_MASK = 0x3FFF
_LARGEST_ANSWER_BYTES = 65536
_DUMP_ATTEMPTS = 10


def _padded(length: int) -> int:
    return length + -length % 4


def ask(
    message_type: int, body: bytes, action: str, flags: int = 0, family: int = socket.NETLINK_ROUTE
) -> list[bytes]:
    """The bodies of the answers. `action` completes "cannot ..."."""
    header = _HEADER.pack(_HEADER.size + len(body), message_type, _REQUEST | _ACKNOWLEDGE | flags, 0, 0)
    for _ in range(_DUMP_ATTEMPTS):
        if (answers := _exchange(header + body, action, family)) is not None:
            return answers
    raise KernelError(f"cannot {action}: the list keeps changing", errno.EAGAIN)


def _exchange(request: bytes, action: str, family: int) -> list[bytes] | None:
    """None if a list changed while it was read, and so may lack entries."""
    answers: list[bytes] = []
    is_whole = True
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, family) as route:
        for option in (_NETLINK_CAP_ACK, _NETLINK_EXT_ACK):
            route.setsockopt(_SOL_NETLINK, option, 1)
        route.send(request)
        while True:
            data = route.recv(_LARGEST_ANSWER_BYTES)
            while data:
                length, kind, flags, *_ = _HEADER.unpack_from(data)
                answer, data = data[_HEADER.size : length], data[_padded(length) :]
                is_whole = is_whole and not flags & _DUMP_INTERRUPTED
                if kind not in (_ERROR, _DONE):
                    answers.append(answer)
                elif error := -struct.unpack_from("i", answer)[0]:
                    details = attributes(answer[4 + (_HEADER.size if kind == _ERROR else 0) :])
                    reason = text(details.get(_NLMSGERR_ATTR_MSG, b"")) or os.strerror(error)
                    raise KernelError(f"cannot {action}: {reason}", error)
                else:
                    return answers if is_whole else None


def pack(values: Mapping[int, bytes]) -> bytes:
    return b"".join(
        _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value.ljust(_padded(len(value)), b"\0")
        for kind, value in values.items()
    )


def each_attribute(data: bytes) -> Iterator[tuple[int, bytes]]:
    offset = 0
    while offset + _ATTRIBUTE.size <= len(data):
        length, kind = _ATTRIBUTE.unpack_from(data, offset)
        yield kind & _ATTRIBUTE_TYPE_MASK, data[offset + _ATTRIBUTE.size : offset + length]
        offset += _padded(max(length, _ATTRIBUTE.size))


def attributes(data: bytes) -> dict[int, bytes]:
    return dict(each_attribute(data))


def text(value: bytes) -> str:
    return value.partition(b"\0")[0].decode(errors="replace")


def number(value: bytes) -> int:
    return int.from_bytes(value, "little")
