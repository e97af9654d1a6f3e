"""Where this namespace's routing table sends an address."""

import errno
import socket
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from ipaddress import ip_address
from typing import NamedTuple

from pcn._dataplane import netlink
from pcn._errors import KernelError
from pcn._rules.interfaces import AnyAddress, NextHop, Route

_MESSAGE = struct.Struct("BB5xBI")  # family, prefix length, type, flags
_PACKET_MESSAGE = struct.Struct("BBBB8x")  # family, both prefix lengths, DS byte
_NEXT_HOP = struct.Struct("HBxi")  # length, flags, ifindex
_RTM_GETROUTE, _RTM_GETRULE = 26, 34
_RTA_DST, _RTA_OIF, _RTA_GATEWAY, _RTA_MULTIPATH, _RTA_VIA = 1, 4, 5, 9, 18
_RTA_SRC, _RTA_IIF, _RTA_IP_PROTO, _RTA_SPORT, _RTA_DPORT = 2, 3, 27, 28, 29
_RTM_F_FIB_MATCH, _RTN_UNICAST, _RTN_LOCAL, _RTNH_F_DEAD = 0x2000, 1, 2, 1
_FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
_USUAL_RULES = {4: 3, 6: 2}
# In turn: no route, and those of the types unreachable, blackhole and prohibit.
_NO_WAY = (errno.ENETUNREACH, errno.EHOSTUNREACH, errno.EINVAL, errno.EACCES)


class Way(NamedTuple):
    is_local: bool
    ifindex: int
    gateway: AnyAddress | None


def way_of(
    dst: AnyAddress,
    src: AnyAddress | None = None,
    transport: tuple[int, int, int] = (0, 0, 0),
    ds: int = 0,
    arrival: int = 0,
    vrf: int = 0,
) -> Way | None:
    """The one next hop of a packet with this protocol and ports. Without `arrival`, it is the node's own."""
    protocol, src_port, dst_port = transport
    fields = {_RTA_DST: dst.packed, _RTA_IIF: struct.pack("I", arrival), _RTA_OIF: struct.pack("I", vrf)}
    if src:
        fields[_RTA_SRC] = src.packed
    if protocol in (socket.IPPROTO_UDP, socket.IPPROTO_TCP):  # The kernel refuses others.
        fields |= {
            _RTA_IP_PROTO: bytes([protocol]),
            _RTA_SPORT: src_port.to_bytes(2),
            _RTA_DPORT: dst_port.to_bytes(2),
        }
    bits = dst.max_prefixlen
    question = _PACKET_MESSAGE.pack(_FAMILIES[dst.version], bits, bits if src else 0, ds) + netlink.pack(
        fields
    )
    try:
        answer = netlink.ask(_RTM_GETROUTE, question, "find a route")[0]
    except KernelError:
        return None
    kind, found = _MESSAGE.unpack_from(answer)[2], netlink.attributes(answer[_MESSAGE.size :])
    way = Way(kind == _RTN_LOCAL, netlink.number(found.get(_RTA_OIF, b"")), _gateway(found))
    return way if kind in (_RTN_UNICAST, _RTN_LOCAL) else None


def _gateway(fields: dict[int, bytes]) -> AnyAddress | None:
    packed = fields.get(_RTA_GATEWAY) or fields.get(_RTA_VIA, b"")[2:]
    return ip_address(packed) if packed else None


def find_routes(addresses: Iterable[AnyAddress]) -> list[Route]:
    is_plain = {version: not _has_policy(version) for version in _FAMILIES}
    return [_find(dst) if is_plain[dst.version] else Route(dst=dst, state="unknown") for dst in addresses]


def _has_policy(version: int) -> bool:
    """With rules of the operator's own, or a VRF, the way depends on more than the destination."""
    try:
        rules = netlink.ask(
            _RTM_GETRULE, _MESSAGE.pack(_FAMILIES[version], 0, 0, 0), "list rules", netlink.DUMP
        )
    except KernelError:  # This kernel has no policy routing, or no IPv6.
        return False
    return len(rules) > _USUAL_RULES[version]


def _find(dst: AnyAddress) -> Route:
    question = _MESSAGE.pack(_FAMILIES[dst.version], dst.max_prefixlen, 0, _RTM_F_FIB_MATCH)
    try:
        answer = netlink.ask(_RTM_GETROUTE, question + netlink.pack({_RTA_DST: dst.packed}), "find a route")[
            0
        ]
    except KernelError as error:
        return Route(dst=dst, state="none" if error.errno in _NO_WAY else "unknown")
    if _MESSAGE.unpack_from(answer)[2] != _RTN_UNICAST:
        return Route(dst=dst, state="local")
    hops = []
    for ifindex, fields in _next_hops(netlink.attributes(answer[_MESSAGE.size :])):
        with suppress(OSError):  # The interface has just gone, or the route names a next-hop group.
            interface = socket.if_indextoname(ifindex)
            hops.append(NextHop(interface=interface, gateway=_gateway(fields)))
    return Route(dst=dst, state="routed" if hops else "unknown", next_hops=hops)


def _next_hops(fields: dict[int, bytes]) -> Iterator[tuple[int, dict[int, bytes]]]:
    if not (rest := fields.get(_RTA_MULTIPATH, b"")):
        yield netlink.number(fields.get(_RTA_OIF, b"")), fields
    while rest:
        length, flags, ifindex = _NEXT_HOP.unpack_from(rest)
        if not flags & _RTNH_F_DEAD:
            yield ifindex, netlink.attributes(rest[_NEXT_HOP.size : length])
        rest = rest[length:]
