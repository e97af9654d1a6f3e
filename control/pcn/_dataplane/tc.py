"""Reading and changing an interface's qdiscs, classes and filters, whatever their kind."""

import errno
import socket
import struct
from enum import IntEnum
from typing import NamedTuple

from pcn._dataplane import netlink
from pcn._errors import KernelError

ROOT, INGRESS = 0xFFFF_FFFF, 0xFFFF_FFF1
ETH_P_ALL = 3

_MESSAGE = struct.Struct("4xiIII")  # ifindex, handle, parent, and a filter's priority with its protocol
_STATISTICS = struct.Struct("8xII")
_DELETE, _GET = 1, 2
_TCA_KIND, _TCA_OPTIONS, _TCA_STATS, _TCA_CHAIN = 1, 2, 3, 11


class Table(IntEnum):
    """By its RTM_NEW message, which RTM_DEL and RTM_GET follow."""

    QDISC = 36
    CLASS = 40
    FILTER = 44


class Entry(NamedTuple):
    """A qdisc, a class or a filter. Only a filter has a priority, a protocol and a chain."""

    kind: str
    handle: int
    parent: int
    options: bytes = b""
    priority: int = 0
    protocol: int = 0
    chain: int = 0
    sent: int = 0
    """In packets, as is the next."""
    dropped: int = 0


def _entry(answer: bytes, table: Table) -> Entry:
    _, handle, parent, info = _MESSAGE.unpack_from(answer)
    fields = netlink.attributes(answer[_MESSAGE.size :])
    entry = Entry(netlink.text(fields[_TCA_KIND]), handle, parent, fields.get(_TCA_OPTIONS, b""))
    if table is not Table.FILTER:
        sent, dropped = _STATISTICS.unpack_from(fields.get(_TCA_STATS, bytes(_STATISTICS.size)))
        return entry._replace(sent=sent, dropped=dropped)
    chain = netlink.number(fields.get(_TCA_CHAIN, b""))
    return entry._replace(priority=info >> 16, protocol=socket.ntohs(info & 0xFFFF), chain=chain)


def qdisc_at(ifindex: int, parent: int) -> Entry | None:
    """Asked for singly, since the kernel lists qdiscs only for all interfaces at once."""
    question = _MESSAGE.pack(ifindex, 0, parent, 0)
    try:
        answers = netlink.ask(Table.QDISC + _GET, question, "look for a qdisc", netlink.ECHO)
    except KernelError as error:
        if error.errno not in (errno.ENOENT, errno.ENODEV):
            raise
        return None
    return _entry(answers[0], Table.QDISC) if answers else None


def listed(table: Table, ifindex: int, parent: int = 0) -> list[Entry]:
    """Filters come in the order in which they run, and one with no handle only heads its priority."""
    question = _MESSAGE.pack(ifindex, 0, parent, 0)
    answers = netlink.ask(table + _GET, question, f"read the tc {table.name.lower()} table", netlink.DUMP)
    return [_entry(answer, table) for answer in answers if _MESSAGE.unpack_from(answer)[0] == ifindex]


def _request(ifindex: int, entry: Entry) -> bytes:
    info = entry.priority << 16 | socket.htons(entry.protocol)
    fields = {_TCA_KIND: entry.kind.encode() + b"\0"} | (
        {_TCA_OPTIONS: entry.options} if entry.options else {}
    )
    return _MESSAGE.pack(ifindex, entry.handle, entry.parent, info) + netlink.pack(fields)


def put(table: Table, ifindex: int, entry: Entry, action: str, flags: int = 0) -> None:
    """Add the entry, or change in place the one that has its handle."""
    netlink.ask(table, _request(ifindex, entry), action, netlink.CREATE | flags)


def delete(table: Table, ifindex: int, entry: Entry, action: str) -> None:
    netlink.ask(table + _DELETE, _request(ifindex, entry._replace(options=b"")), action)
