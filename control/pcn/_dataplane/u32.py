"""u32 filters that compare words of the packet, counted from its network header, and name a class."""

import struct
from typing import NamedTuple

from pcn._dataplane import netlink

_TCA_U32_CLASSID, _TCA_U32_LINK, _TCA_U32_SEL, _TCA_U32_ACT, _TCA_U32_MARK = 1, 3, 5, 7, 10
_SELECTOR = struct.Struct("BxB13x")  # flags, number of keys
_KEY = struct.Struct("4s4si4x")
_TERMINAL = 1


class Key(NamedTuple):
    offset: int
    value: int
    mask: int


class Match(NamedTuple):
    keys: tuple[Key, ...]
    class_id: int
    reads_mark: bool = False
    leads_on: bool = False
    """To a hash table of further filters."""


def pack(match: Match) -> bytes:
    keys = b"".join(_KEY.pack(key.mask.to_bytes(4), key.value.to_bytes(4), key.offset) for key in match.keys)
    selector = _SELECTOR.pack(_TERMINAL, len(match.keys)) + keys
    return netlink.pack({_TCA_U32_CLASSID: struct.pack("I", match.class_id), _TCA_U32_SEL: selector})


def unpack(options: bytes) -> Match | None:
    """None for an entry that only heads a priority or a hash table."""
    fields = netlink.attributes(options)
    if (selector := fields.get(_TCA_U32_SEL)) is None:
        return None
    _, count = _SELECTOR.unpack_from(selector)
    raw = _KEY.iter_unpack(selector[_SELECTOR.size :][: count * _KEY.size])
    keys = tuple(Key(offset, int.from_bytes(value), int.from_bytes(mask)) for mask, value, offset in raw)
    class_id = netlink.number(fields.get(_TCA_U32_CLASSID, b""))
    return Match(keys, class_id, _TCA_U32_MARK in fields, _TCA_U32_LINK in fields)


def actions(options: bytes) -> bytes:
    return netlink.attributes(options).get(_TCA_U32_ACT, b"")
