"""Builds capture files byte by byte, apart from the product's reader."""

import io
import os
import struct
from pathlib import Path

import pytest

from pcn._captures.reader import Capture, Packet

SECOND = 10**9
EPOCH_NS = 1_700_000_000 * SECOND


def pcap_header(order="<", nano=False, link_type=1):
    return struct.pack(f"{order}IHHiIII", 0xA1B23C4D if nano else 0xA1B2C3D4, 2, 4, 0, 0, 262144, link_type)


def pcap_record(time_ns, data, wire_bytes=None, order="<", nano=False):
    seconds, fraction = divmod(time_ns, SECOND)
    fraction //= 1 if nano else 1000
    return struct.pack(f"{order}IIII", seconds, fraction, len(data), wire_bytes or len(data)) + data


def pcap(packets, order="<", nano=False, link_type=1):
    """`packets` holds (time_ns, data) or (time_ns, data, wire_bytes)."""
    records = (pcap_record(*packet, order=order, nano=nano) for packet in packets)
    return pcap_header(order, nano, link_type) + b"".join(records)


def padded(data):
    return data + bytes(-len(data) % 4)


def block(kind, body, order="<"):
    length = struct.pack(f"{order}I", len(padded(body)) + 12)
    return struct.pack(f"{order}I", kind) + length + padded(body) + length


def option(code, value, order="<"):
    return struct.pack(f"{order}HH", code, len(value)) + padded(value)


def section(order="<", length=-1):
    return block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, length), order)


def interface(link_type=1, snap_bytes=0, options=b"", order="<"):
    return block(1, struct.pack(f"{order}HHI", link_type, 0, snap_bytes) + options, order)


def enhanced(ticks, data, number=0, options=b"", order="<"):
    fields = struct.pack(f"{order}IIIII", number, ticks >> 32, ticks & 0xFFFFFFFF, len(data), len(data))
    return block(6, fields + padded(data) + options, order)


def simple(data, wire_bytes=None):
    return block(3, struct.pack("<I", wire_bytes or len(data)) + data)


def every_kind_of_block(frame):
    """The blocks of two sections of opposite byte order, with four packets in all."""
    return [
        section(),
        interface(options=option(2, b"eth0") + option(9, b"\x09") + option(0, b"")),
        block(4, bytes(4)),
        enhanced(EPOCH_NS, frame, options=option(1, b"a comment")),
        simple(frame),
        block(0xBAD, b"a vendor's own"),
        block(
            2, struct.pack("<HHIIII", 0, 7, *divmod(EPOCH_NS + SECOND, 2**32), len(frame), len(frame)) + frame
        ),
        section(">"),
        interface(189, order=">"),
        interface(101, order=">"),
        enhanced(EPOCH_NS // 1000 + 2_000_000, frame[14:], number=1, order=">"),
        block(5, bytes(12), ">"),
    ]


def opened(content):
    return Capture(io.BytesIO(content), "test.cap")


def packets_in(content):
    return [record for record in opened(content) if isinstance(record, Packet)]


def data_of(packet):
    return packet.raw[packet.start : packet.end]


def public_captures():
    """Parameters for each capture in the folder that PCN_CAPTURES names."""
    folder = os.environ.get("PCN_CAPTURES")
    if not folder:
        return [pytest.param(None, marks=pytest.mark.skip(reason="PCN_CAPTURES names no folder of captures"))]
    paths = sorted(path for path in Path(folder).iterdir() if {".pcap", ".pcapng", ".cap"} & {*path.suffixes})
    assert paths, f"PCN_CAPTURES is {folder}, which holds no captures"
    return [pytest.param(path, id=path.name) for path in paths]
