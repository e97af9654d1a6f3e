"""PSDM probes: small packets with a flow's own addresses, protocol and ports. See bpf/edge/probe.h."""

import os
import socket
import struct
import time
from collections.abc import Callable, Collection
from typing import NamedTuple

from pcn._dataplane.bpf import Map, Program
from pcn._dataplane.edge.flow_key import PROTOCOLS_WITH_PORTS, FlowKey
from pcn._dataplane.edge.generation import INJECT
from pcn._dataplane.edge.structs import U64
from pcn._dataplane.interfaces import device_details
from pcn._dataplane.loader import Loaded
from pcn._dataplane.routes import Way, way_of
from pcn._errors import KernelError

_HEADER_BYTES = 20
_TRAILER = struct.Struct("=8sQ")
_SIGNATURE = b"PCNprobe"
_BODY_BYTES = _HEADER_BYTES + _TRAILER.size
_HOP_LIMIT = 64
_DONT_FRAGMENT = 0x4000
_TCP_WORDS_AND_ACK = 0x5010
_CHECKSUM_OFFSETS: dict[int, int] = {socket.IPPROTO_UDP: 6, socket.IPPROTO_TCP: 16}
_IP_PKTINFO = 8
_IPV6_FREEBIND = 78
_ETHERTYPES = {4: b"\x08\x00", 6: b"\x86\xdd"}
_SOURCE_MAC = bytes.fromhex("020000000000")
_CONTEXT = struct.Struct("48xI140x")  # cb[0] of a struct __sk_buff
_FORWARDING_SECONDS = 0.0005
"""Forwarding is done when the injection returns, unless RPS has handed it to another CPU."""


def _checksum(data: bytes) -> bytes:
    """A ones' complement sum of 16-bit words is the whole number's remainder by 0xffff."""
    return (0xFFFF - int.from_bytes(data) % 0xFFFF).to_bytes(2)


def probe_packet(key: FlowKey, dscp: int, probe_id: int) -> bytes:
    """The ingress program colours it."""
    addresses = key.src.packed + key.dst.packed
    body = bytearray(_HEADER_BYTES) + _TRAILER.pack(_SIGNATURE, probe_id)
    if key.protocol in PROTOCOLS_WITH_PORTS:
        struct.pack_into("!HH", body, 0, key.src_port, key.dst_port)
    if key.protocol == socket.IPPROTO_UDP:
        struct.pack_into("!H", body, 4, _BODY_BYTES)
    if key.protocol == socket.IPPROTO_TCP:
        struct.pack_into("!H", body, 12, _TCP_WORDS_AND_ACK)
    if offset := _CHECKSUM_OFFSETS.get(key.protocol):
        body[offset : offset + 2] = _checksum(
            addresses + body + struct.pack("!HH", key.protocol, _BODY_BYTES)
        )
    if key.src.version == 4:
        fields = (0x45, dscp << 2, 20 + _BODY_BYTES, _DONT_FRAGMENT, _HOP_LIMIT, key.protocol)
        start = struct.pack("!BBH2xHBB", *fields)
        return start + _checksum(start + addresses) + addresses + body
    return (
        struct.pack("!IHBB", 6 << 28 | dscp << 22, _BODY_BYTES, key.protocol, _HOP_LIMIT) + addresses + body
    )


class Boundary(NamedTuple):
    inside: Collection[int] = ()
    """Ifindexes."""
    vrfs: Collection[int] = (0,)
    """Those of the inside devices, with 0 for none."""


class ProbeSender:
    """A probe arrives where its flow will, so that the firewall's marks, rules and hashes treat both alike.

    If the flow is this node's own, or the firewall drops the probe, it goes straight to the flow's next hop.
    """

    def __init__(self, loaded: Loaded, boundary: Callable[[], Boundary] = Boundary) -> None:
        self._boundary = boundary
        self._announced = Map(os.dup(loaded.maps["edge_probes_out"].fd))
        self._injector = Program(os.dup(loaded.programs[INJECT].fd))
        self._sockets: dict[int, socket.socket] = {}

    def send(self, key: FlowKey, dscp: int, probe_id: int, peer: int) -> None:
        packet, boundary = probe_packet(key, dscp, probe_id), self._boundary()
        self._announced.set(U64.pack(probe_id), U64.pack(peer))
        ways_back = ((vrf, way) for vrf in boundary.vrfs if (way := way_of(key.src, vrf=vrf)))
        vrf, back = next(ways_back, (0, None))
        arrival = back.ifindex if back and not back.is_local and back.ifindex not in boundary.inside else 0
        if arrival and self._is_forwarded(packet, key.src.version, probe_id, arrival):
            return
        transport = (key.protocol, key.src_port, key.dst_port)
        way = way_of(key.dst, key.src, transport, dscp << 2, arrival, 0 if arrival else vrf)
        try:
            self._send_directly(packet, key, way if way and not way.is_local else Way(False, 0, None))
        except OSError as error:
            fix = "pcnd needs CAP_NET_RAW" if isinstance(error, PermissionError) else "check the route to it"
            raise KernelError(f"cannot probe {key.dst}: {error.strerror}; {fix}", error.errno or 0) from None

    def _is_forwarded(self, packet: bytes, version: int, probe_id: int, arrival: int) -> bool:
        device = device_details(arrival)
        mac = device.mac if device and device.has_ethernet else bytes(6)
        if self._injector.test_run(
            mac + _SOURCE_MAC + _ETHERTYPES[version] + packet, _CONTEXT.pack(arrival)
        ).verdict:
            return False
        deadline = time.monotonic() + _FORWARDING_SECONDS
        while self._announced.get(U64.pack(probe_id)):  # The ingress program takes it out.
            if time.monotonic() > deadline:
                # It may come yet, and must not be taken for a forgery then.
                self._announced.set(U64.pack(~probe_id % 2**64), U64.pack(0))
                return False
        return True

    def _send_directly(self, packet: bytes, key: FlowKey, way: Way) -> None:
        """Routing reads the addresses given here, and not those in the packet."""
        version, ifindex = key.src.version, struct.pack("I", way.ifindex)
        next_hop = way.gateway if way.gateway and way.gateway.version == version else key.dst
        if version == 4:
            source = (int(socket.IPPROTO_IP), _IP_PKTINFO, ifindex + key.src.packed + bytes(4))
        else:  # Only with no source is the interface binding.
            source = (
                int(socket.IPPROTO_IPV6),
                socket.IPV6_PKTINFO,
                (bytes(16) if way.ifindex else key.src.packed) + ifindex,
            )
        self._socket(version).sendmsg([packet], [source], socket.MSG_DONTWAIT, (str(next_hop), 0))

    def close(self) -> None:
        self._announced.close()
        self._injector.close()
        while self._sockets:
            self._sockets.popitem()[1].close()

    def _socket(self, version: int) -> socket.socket:
        if version not in self._sockets:
            family = socket.AF_INET if version == 4 else socket.AF_INET6
            self._sockets[version] = socket.socket(family, socket.SOCK_RAW, socket.IPPROTO_RAW)
            if version == 6:
                self._sockets[version].setsockopt(socket.IPPROTO_IPV6, _IPV6_FREEBIND, 1)
        return self._sockets[version]
