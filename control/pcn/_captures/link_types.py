"""From a captured packet to what the marker reads: the head of an Ethernet frame."""

from collections.abc import Callable

from pcn._captures.source import CaptureError
from pcn._rules.frames import ETHERNET_HEADER_BYTES, find_ip

ETHERNET = 1

_IPV4, _IPV6, _MPLS, _NOT_IP = b"\x08\x00", b"\x86\xdd", b"\x88\x47", b"\xff\xff"
_BY_IP_VERSION = {4: _IPV4, 6: _IPV6}
# AF_INET6 differs between Linux, Windows, NetBSD, FreeBSD and macOS.
_BY_ADDRESS_FAMILY = {2: _IPV4, 10: _IPV6, 23: _IPV6, 24: _IPV6, 28: _IPV6, 30: _IPV6}
_BY_PPP_PROTOCOL = {0x21: _IPV4, 0x57: _IPV6, 0x281: _MPLS, 0x283: _MPLS}
_PPP_ADDRESS_AND_CONTROL = b"\xff\x03"
_CISCO_HDLC_ADDRESSES = (b"\x0f\x00", b"\x8f\x00")

HEAD_BYTES = 128
"""Holds the longest stack of link headers that the marker reads, and an IP header."""

_LENGTH_ENDS_AT = {4: 4, 6: 6}
"""By IP version. The DS byte comes before it."""
_SHORTEST_MALFORMED = bytes(12) + b"\x08\x00"


def _raw_ip(data: bytes) -> tuple[int, bytes]:
    return 0, _BY_IP_VERSION.get(data[0] >> 4, _NOT_IP) if data else _NOT_IP


def _null(data: bytes) -> tuple[int, bytes]:
    # In the byte order of the machine that captured, which need not be the file's.
    family = min(int.from_bytes(data[:4], "little"), int.from_bytes(data[:4], "big"))
    return 4, _BY_ADDRESS_FAMILY.get(family, _NOT_IP)


def _ppp(data: bytes) -> tuple[int, bytes]:
    if data.startswith(_CISCO_HDLC_ADDRESSES):
        return 4, data[2:4]
    start = 2 if data.startswith(_PPP_ADDRESS_AND_CONTROL) else 0
    is_compressed = len(data) > start and data[start] & 1
    end = start + (1 if is_compressed else 2)
    return end, _BY_PPP_PROTOCOL.get(int.from_bytes(data[start:end], "big"), _NOT_IP)


HEADER_READERS: dict[int, Callable[[bytes], tuple[int, bytes]]] = {
    0: _null,
    ETHERNET: lambda data: (ETHERNET_HEADER_BYTES, data[12:14]),
    9: _ppp,
    12: _raw_ip,  # Most systems' own number for raw IP, found in older files.
    14: _raw_ip,  # OpenBSD's.
    50: _ppp,
    101: _raw_ip,
    108: _null,
    113: lambda data: (16, data[14:16]),  # SLL
    228: _raw_ip,
    229: _raw_ip,
    276: lambda data: (20, data[:2]),  # SLL2
}
"""By link type: from a packet's first bytes to its header's length and the EtherType of what follows."""

_OFTEN_MET = {104: "Cisco HDLC", 105: "802.11", 127: "802.11 radiotap", 189: "USB", 220: "USB", 239: "NFLOG"}


def require_supported(link_type: int, where: str) -> None:
    if link_type not in HEADER_READERS:
        known_as = f" ({_OFTEN_MET[link_type]})" if link_type in _OFTEN_MET else ""
        raise CaptureError(
            f"{where} has link type {link_type}{known_as}, which cannot be replayed. "
            "Capture on an interface of type Ethernet, raw IP, null, PPP, SLL or SLL2"
        )


def as_ethernet(link_type: int, data: bytes) -> tuple[bytes, int]:
    """The packet as an Ethernet frame, and by how many bytes that is longer."""
    header_bytes, ether_type = HEADER_READERS[link_type](data)
    if len(data) < header_bytes:
        ether_type = _NOT_IP
    return bytes(12) + ether_type + data[header_bytes:], ETHERNET_HEADER_BYTES - header_bytes


def completed(head: bytes, wire_bytes: int) -> bytes:
    """For a head that reads as malformed. Zeros finish an IP header that was cut after its length."""
    if len(head) < ETHERNET_HEADER_BYTES:
        return _SHORTEST_MALFORMED  # The kernel refuses to test-run less.
    padded = head.ljust(min(wire_bytes, HEAD_BYTES), b"\0")
    header = find_ip(padded, wire_bytes)
    if isinstance(header, str) or len(head) < header.offset + _LENGTH_ENDS_AT[header.version]:
        return head
    return padded
