"""Reads pcap and pcapng, known by content. Joined in order, the records' `raw` bytes are the file."""

import os
import stat
import struct
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

from pcn._captures.link_types import HEADER_READERS, require_supported
from pcn._captures.source import CaptureError, CutOffError, Source
from pcn._report.whole_file import STANDARD_STREAM

ETHERNET_FCS_BYTES = 4

_CONVERT = "Convert it with: editcap -F pcapng IN OUT"
_OTHER_FORMATS = {
    b"\x28\xb5\x2f\xfd": "is compressed with zstd. Use: zstdcat FILE | pcn replay - ...",
    b"\xfd7zX": "is compressed with xz. Use: xzcat FILE | pcn replay - ...",
    b"BZh": "is compressed with bzip2. Use: bzcat FILE | pcn replay - ...",
    b"\x04\x22\x4d\x18": "is compressed with lz4. Use: lz4cat FILE | pcn replay - ...",
    b"\x1f\x8b": "is compressed twice. Use: zcat FILE | pcn replay - ...",
    b"PK\x03\x04": "is a zip archive. Unpack it first",
    b"snoo": f"is a snoop capture. {_CONVERT}",
    b"GMBU": f"is a Network Monitor capture. {_CONVERT}",
}

MAX_PACKET_BYTES = 1 << 20
"""Twice the largest BIG TCP packet."""

_PCAP_HEADER_BYTES = 24
_HAS_FCS = 1 << 26

# Magic number: nanoseconds per unit of the time's fraction, and the length of a record's header.
_PCAP_VARIANTS = {0xA1B2C3D4: (1000, 16), 0xA1B23C4D: (1, 16), 0xA1B2CD34: (1000, 24)}
_PCAP_MAGICS = {
    struct.pack(f"{order}I", magic): (order, *variant)
    for magic, variant in _PCAP_VARIANTS.items()
    for order in "<>"
}

_PCAPNG_MAGIC = b"\n\r\r\n"
MAX_BLOCK_BYTES = 16 << 20
"""As in libpcap."""
MAX_INTERFACES = 1 << 16

_BYTE_ORDERS = {b"\x4d\x3c\x2b\x1a": "<", b"\x1a\x2b\x3c\x4d": ">"}
_SECTION, _INTERFACE, _OLD_PACKET, _SIMPLE_PACKET, _PACKET = 0x0A0D0D0A, 1, 2, 3, 6
_SHORTEST_BLOCK_BYTES = 12
_SHORTEST_BYTES = {_SECTION: 28, _INTERFACE: 20, _OLD_PACKET: 32, _SIMPLE_PACKET: 16, _PACKET: 32}
_END_OF_OPTIONS, _TIME_RESOLUTION, _FCS_LENGTH, _TIME_OFFSET = 0, 9, 13, 14
_TRAILER_BYTES = 4


@dataclass(slots=True)
class Packet:
    """A record whose captured bytes are `raw[start:end]`."""

    raw: bytes
    start: int
    end: int
    wire_bytes: int
    """The packet's length before a snap length cut it."""
    time_ns: int | None
    """None in pcapng's simple packet blocks, which carry no time."""
    link_type: int
    fcs_bytes: int = 0
    """How many of `wire_bytes` are a frame check sequence, where the file says so."""

    def patched(self, offset: int, replacement: bytes) -> bytes:
        """The record with some of the packet's bytes replaced."""
        first = self.start + offset
        raw = self.raw[:first] + replacement + self.raw[first + len(replacement) :]
        fcs_at = self.end - ETHERNET_FCS_BYTES
        ends_in_fcs = self.fcs_bytes == ETHERNET_FCS_BYTES and self.end - self.start == self.wire_bytes
        if not ends_in_fcs or fcs_at < first + len(replacement):
            return raw
        # Adjusted, not recomputed, so that a frame that was corrupt still shows it.
        change = zlib.crc32(self.raw[self.start : fcs_at]) ^ zlib.crc32(raw[self.start : fcs_at])
        fcs = int.from_bytes(raw[fcs_at : self.end], "little") ^ change
        return raw[:fcs_at] + fcs.to_bytes(ETHERNET_FCS_BYTES, "little") + raw[self.end :]


@dataclass(slots=True)
class Block:
    """Anything but a packet: headers, names, statistics, secrets, and kinds not yet invented."""

    raw: bytes


@dataclass(slots=True)
class SectionHeader(Block):
    """The start of a pcapng section, which may state the section's length."""

    byte_order: str


class Capture:
    """Iterate over it once. Afterwards `cut_off` tells whether the input ended inside a record."""

    def __init__(self, file: BinaryIO, name: str, stored_bytes: int | None = None) -> None:
        self.name = name
        self.stored_bytes = stored_bytes
        self.source = Source(file, name)
        self.cut_off = False
        try:
            self._records = self._read_by_magic(self.source.start_of_record(4))
            self._header = next(self._records)
        except CutOffError:
            raise CaptureError(f"{name} ends before a capture's header would. Copy it again") from None

    def _read_by_magic(self, magic: bytes) -> Iterator[Packet | Block]:
        if magic in _PCAP_MAGICS:
            self.format = "pcap"
            return _read_pcap(self.source, magic)
        if magic == _PCAPNG_MAGIC:
            self.format = "pcapng"
            return _PcapngReader(self.source).records()
        if not magic:
            raise CaptureError(f"{self.name} is empty. Make a capture with: tcpdump -w FILE")
        for start, advice in _OTHER_FORMATS.items():
            if magic.startswith(start):
                raise CaptureError(f"{self.name} {advice}")
        raise CaptureError(f"{self.name} is not a pcap or pcapng capture. Make one with: tcpdump -w FILE")

    def __iter__(self) -> Iterator[Packet | Block]:
        yield self._header
        try:
            yield from self._records
        except CutOffError:
            self.cut_off = True


@contextmanager
def open_capture(path: Path) -> Iterator[Capture]:
    """`-` is standard input."""
    if path == STANDARD_STREAM:
        if sys.stdin is None or sys.stdin.isatty():
            raise CaptureError("nothing is piped to standard input. Pipe a capture in, or name a file")
        yield Capture(sys.stdin.buffer, "standard input")
        return
    try:
        file = path.open("rb")
    except OSError as error:
        raise CaptureError(f"cannot read {path}: {error.strerror}") from error
    with file:
        status = os.fstat(file.fileno())
        yield Capture(file, str(path), status.st_size if stat.S_ISREG(status.st_mode) else None)


def _read_pcap(source: Source, magic: bytes) -> Iterator[Packet | Block]:
    order, fraction_ns, header_bytes = _PCAP_MAGICS[magic]
    file_header = magic + source.exactly(_PCAP_HEADER_BYTES - len(magic))
    major, minor, link_field = struct.unpack_from(f"{order}HH12xI", file_header, len(magic))
    if major != 2:
        raise CaptureError(
            f"{source.name} is pcap version {major}.{minor}, not 2. Convert it with: editcap -F pcap IN OUT"
        )
    link_type = link_field & 0xFFFF
    require_supported(link_type, source.name)
    fcs_bytes = 2 * (link_field >> 28) if link_field & _HAS_FCS else 0
    yield Block(file_header)

    unpack = struct.Struct(f"{order}IIII").unpack_from
    packets_read = 0
    while header := source.start_of_record(header_bytes):
        seconds, fraction, captured_bytes, wire_bytes = unpack(header)
        if captured_bytes > MAX_PACKET_BYTES:
            raise source.damaged(packets_read, f"the next claims to hold {captured_bytes:,} bytes")
        yield Packet(
            header + source.exactly(captured_bytes),
            header_bytes,
            header_bytes + captured_bytes,
            wire_bytes if wire_bytes > captured_bytes else captured_bytes,
            seconds * 1_000_000_000 + fraction * fraction_ns,
            link_type,
            fcs_bytes,
        )
        packets_read += 1


@dataclass(slots=True)
class _Interface:
    link_type: int
    snap_bytes: int
    ticks_per_second: int = 1_000_000
    offset_ns: int = 0
    fcs_bytes: int = 0


class _PcapngReader:
    def __init__(self, source: Source) -> None:
        self._source = source
        self._order = "<"
        self._interfaces: list[_Interface] = []
        self._packets_read = 0

    def records(self) -> Iterator[Packet | Block]:
        """Call once the first four bytes have been read and found to be `_PCAPNG_MAGIC`."""
        head = _PCAPNG_MAGIC + self._source.exactly(_SHORTEST_BLOCK_BYTES - len(_PCAPNG_MAGIC))
        while head:
            kind, raw = self._read_block(head)
            if kind in (_PACKET, _OLD_PACKET):
                yield self._timed_packet(raw, "IIIII" if kind == _PACKET else "H2xIIII")
            elif kind == _SIMPLE_PACKET:
                yield self._simple_packet(raw)
            elif kind == _SECTION:
                yield self._begin_section(raw)
            else:
                if kind == _INTERFACE:
                    self._add_interface(raw)
                yield Block(raw)
            head = self._source.start_of_record(_SHORTEST_BLOCK_BYTES)

    def _read_block(self, head: bytes) -> tuple[int, bytes]:
        if head.startswith(_PCAPNG_MAGIC):
            if head[8:] not in _BYTE_ORDERS:
                raise self._damaged("a section has no byte-order mark")
            self._order = _BYTE_ORDERS[head[8:]]
        kind, length = struct.unpack_from(self._order + "II", head)
        if length % 4 or not _SHORTEST_BYTES.get(kind, _SHORTEST_BLOCK_BYTES) <= length <= MAX_BLOCK_BYTES:
            raise self._damaged(f"a block claims to be {length:,} bytes long")
        raw = head + self._source.exactly(length - len(head))
        if not raw.endswith(head[4:8]):
            raise self._damaged("the lengths at the two ends of a block differ")
        return kind, raw

    def _begin_section(self, raw: bytes) -> SectionHeader:
        major, minor = struct.unpack_from(self._order + "HH", raw, 12)
        if major != 1:
            raise CaptureError(
                f"{self._source.name} is pcapng version {major}.{minor}, not 1. Save it again as pcap"
            )
        self._interfaces = []
        return SectionHeader(raw, self._order)

    def _add_interface(self, raw: bytes) -> None:
        if len(self._interfaces) == MAX_INTERFACES:
            raise self._damaged(f"a section has more than {MAX_INTERFACES:,} interfaces")
        interface = _Interface(*struct.unpack_from(self._order + "H2xI", raw, 8))
        for code, value in self._options(raw, 16):
            if code == _TIME_RESOLUTION and len(value) == 1:
                interface.ticks_per_second = (2 if value[0] & 0x80 else 10) ** (value[0] & 0x7F)
            elif code == _TIME_OFFSET and len(value) == 8:
                interface.offset_ns = struct.unpack(self._order + "q", value)[0] * 1_000_000_000
            elif code == _FCS_LENGTH and len(value) == 1:
                # The format says bits, and its own example gives bytes. Writers do both.
                interface.fcs_bytes = value[0] if value[0] < 8 else value[0] // 8
        self._interfaces.append(interface)

    def _options(self, raw: bytes, offset: int) -> Iterator[tuple[int, bytes]]:
        end = len(raw) - _TRAILER_BYTES
        while offset < end:
            code, length = struct.unpack_from(self._order + "HH", raw, offset)
            if code == _END_OF_OPTIONS:
                return
            offset += 4
            if offset + length > end:
                raise self._damaged("an interface's option runs past its block")
            yield code, raw[offset : offset + length]
            offset += length + -length % 4

    def _timed_packet(self, raw: bytes, layout: str) -> Packet:
        number, high, low, captured_bytes, wire_bytes = struct.unpack_from(self._order + layout, raw, 8)
        interface = self._interface(number)
        time_ns = (high << 32 | low) * 1_000_000_000 // interface.ticks_per_second + interface.offset_ns
        return self._packet(raw, 28, captured_bytes, wire_bytes, time_ns, interface)

    def _simple_packet(self, raw: bytes) -> Packet:
        interface = self._interface(0)
        (wire_bytes,) = struct.unpack_from(self._order + "I", raw, 8)
        captured_bytes = min(wire_bytes, interface.snap_bytes or wire_bytes)
        return self._packet(raw, 12, captured_bytes, wire_bytes, None, interface)

    def _packet(
        self,
        raw: bytes,
        start: int,
        captured_bytes: int,
        wire_bytes: int,
        time_ns: int | None,
        on: _Interface,
    ) -> Packet:
        end = start + captured_bytes
        if end > len(raw) - _TRAILER_BYTES:
            raise self._damaged(f"a packet of {captured_bytes:,} bytes does not fit its block")
        self._packets_read += 1
        return Packet(raw, start, end, max(wire_bytes, captured_bytes), time_ns, on.link_type, on.fcs_bytes)

    def _interface(self, number: int) -> _Interface:
        if number >= len(self._interfaces):
            raise self._damaged(f"a packet is from interface {number}, which is not described")
        interface = self._interfaces[number]
        # Checked only here, because capturing on all interfaces also lists idle USB and Bluetooth ones.
        if interface.link_type not in HEADER_READERS:
            require_supported(interface.link_type, f"interface {number} of {self._source.name}")
        return interface

    def _damaged(self, fault: str) -> CaptureError:
        return self._source.damaged(self._packets_read, fault)
