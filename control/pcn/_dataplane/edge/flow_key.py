"""A flow's five-tuple, held as the kernel's struct flow_key."""

import socket
import struct
from ipaddress import IPv4Address, IPv6Address
from typing import Self

from pcn._errors import Problem, SettingsError

Address = IPv4Address | IPv6Address

PROTOCOLS_WITH_PORTS = frozenset({6, 17, 33, 132, 136})
"""TCP, UDP, DCCP, SCTP and UDP-Lite. The ports of any other protocol are 0."""

SENT, RECEIVED, HOST_PAIR = 0, 1, 2
"""Kinds of entry in the flow table. HOST_PAIR is a flag on either of the others."""

FLOW_KEY = struct.Struct("!16s16sHHBBBx")
_DST, _PORTS, _PROTOCOL, _VERSION, KIND = 16, 32, 36, 37, 38
_ENDINGS = [bytes([kind, 0]) for kind in range(4)]


class FlowKey(bytes):
    """Of the kind SENT. A tuple of address objects would take thrice the memory, and long to hash."""

    __slots__ = ()

    def __new__(cls, src: Address, dst: Address, protocol: int, src_port: int = 0, dst_port: int = 0) -> Self:
        return cls._pack(src.packed, dst.packed, protocol, src_port, dst_port)

    @classmethod
    def from_text(cls, src: str, dst: str, protocol: int, src_port: int, dst_port: int) -> Self:
        """Raises OSError unless both addresses are of one family."""
        family = socket.AF_INET6 if ":" in src else socket.AF_INET
        return cls._pack(
            socket.inet_pton(family, src), socket.inet_pton(family, dst), protocol, src_port, dst_port
        )

    @classmethod
    def _pack(cls, src: bytes, dst: bytes, protocol: int, src_port: int, dst_port: int) -> Self:
        version = 4 if len(src) == 4 else 6
        if len(src) != len(dst):
            raise SettingsError([Problem("dst", f"must be an IPv{version} address, as src is")])
        if protocol not in PROTOCOLS_WITH_PORTS:
            src_port = dst_port = 0
        return bytes.__new__(cls, FLOW_KEY.pack(src, dst, src_port, dst_port, protocol, version, SENT))

    @classmethod
    def from_kernel(cls, packed: bytes) -> Self:
        """Of any kind."""
        return bytes.__new__(cls, packed[:KIND] + _ENDINGS[SENT])

    def of_kind(self, kind: int) -> bytes:
        return self[:KIND] + _ENDINGS[kind]

    def from_any_port(self) -> Self:
        return bytes.__new__(type(self), self[:_PORTS] + b"\0\0" + self[_PORTS + 2 :])

    def _address(self, at: int) -> Address:
        return IPv4Address(self[at : at + 4]) if self[_VERSION] == 4 else IPv6Address(self[at : at + 16])

    @property
    def src(self) -> Address:
        return self._address(0)

    @property
    def dst(self) -> Address:
        return self._address(_DST)

    @property
    def protocol(self) -> int:
        return self[_PROTOCOL]

    @property
    def src_port(self) -> int:
        return self[_PORTS] << 8 | self[_PORTS + 1]

    @property
    def dst_port(self) -> int:
        return self[_PORTS + 2] << 8 | self[_PORTS + 3]

    def as_tuple(self) -> tuple[Address, Address, int, int, int]:
        return self.src, self.dst, self.protocol, self.src_port, self.dst_port

    def as_text(self) -> tuple[str, str, int, int, int]:
        """The arguments of `from_text`."""
        src, dst, src_port, dst_port, protocol, version, _ = FLOW_KEY.unpack(self)
        if version == 4:
            return socket.inet_ntoa(src[:4]), socket.inet_ntoa(dst[:4]), protocol, src_port, dst_port
        return str(IPv6Address(src)), str(IPv6Address(dst)), protocol, src_port, dst_port

    def __repr__(self) -> str:
        return f"FlowKey{self.as_text()}"

    __str__ = __repr__


def host_pair_of(packed: bytes) -> bytes:
    return packed[:_PORTS] + b"\0\0\0\0" + packed[_PROTOCOL:KIND] + _ENDINGS[packed[KIND] | HOST_PAIR]


def filter_bit(packed: bytes) -> int:
    """Where a key's destination falls in EdgeUnawaited."""
    a, b, c, d = struct.unpack_from("4I", packed, _DST)
    return int((a ^ b ^ c ^ d) * 0x9E3779B1 % 2**32 >> 12)
