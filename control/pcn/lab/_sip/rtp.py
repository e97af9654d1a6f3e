"""RTP packets counted on the wire, as they leave one phone and as they reach the other."""

import struct
from collections import Counter
from collections.abc import Iterable
from typing import NamedTuple

from pcn.lab._sip.trunk import SIP_PORT, Trunk

# Ethernet, IPv4 with no options, UDP: the type, the protocol and the two ports.
_HEADERS = struct.Struct("!12xH9xB10xHH")
_UDP_IN_IPV4 = (0x0800, 17)


class Delivery(NamedTuple):
    sent: int
    received: int


class RtpCounter:
    """A call is known by the callee's port, and its two directions are added up."""

    def __init__(self, trunk: Trunk) -> None:
        self._forward = trunk.caller.tap("out"), trunk.callee.tap("in")
        self._backward = trunk.callee.tap("out"), trunk.caller.tap("in")

    def collect(self) -> None:
        for tap in (*self._forward, *self._backward):
            tap.frames()

    def by_callee_port(self) -> dict[int, Delivery]:
        sent, received = (
            Counter(target for _, target in _ports(forward.frames()))
            + Counter(source for source, _ in _ports(backward.frames()))
            for forward, backward in zip(self._forward, self._backward, strict=True)
        )
        return {port: Delivery(sent[port], received[port]) for port in sent}


def _ports(frames: Iterable[bytes]) -> Iterable[tuple[int, int]]:
    for ether_type, protocol, source, target in map(_HEADERS.unpack_from, frames):
        if (ether_type, protocol) == _UDP_IN_IPV4 and SIP_PORT not in (source, target):
            yield source, target
