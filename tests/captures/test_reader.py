import gzip
import io
import struct

import pytest
from scapy.utils import RawPcapReader

from pcn._captures.reader import Capture, Packet, open_capture
from pcn._captures.source import CaptureError
from tests.captures import files
from tests.captures.files import EPOCH_NS, SECOND, data_of, packets_in

FRAME = bytes(range(61))
NG_START = files.section() + files.interface()


@pytest.mark.parametrize("zipped", [bytes, gzip.compress])
@pytest.mark.parametrize("nano", [False, True])
@pytest.mark.parametrize("order", "<>")
def test_pcap_in_every_variant(order, nano, zipped):
    (packet,) = packets_in(zipped(files.pcap([(EPOCH_NS + 123_456_789, FRAME, 1514)], order, nano)))
    assert packet.time_ns == EPOCH_NS + (123_456_789 if nano else 123_456_000)
    assert (data_of(packet), packet.wire_bytes, packet.link_type) == (FRAME, 1514, 1)


def test_pcap_with_the_longer_record_header():
    content = b"\x34\xcd\xb2\xa1" + files.pcap_header()[4:] + struct.pack("<IIII8x", 5, 0, 61, 61) + FRAME
    assert [(p.time_ns, data_of(p)) for p in packets_in(content)] == [(5 * SECOND, FRAME)]


def test_a_packet_is_at_least_as_long_as_what_was_captured():
    assert packets_in(files.pcap([(0, FRAME, 3)]))[0].wire_bytes == len(FRAME)


def test_pcapng_sections_interfaces_and_kinds_of_packet():
    packets = packets_in(b"".join(files.every_kind_of_block(FRAME)))
    assert [(p.time_ns, p.link_type, data_of(p)) for p in packets] == [
        (EPOCH_NS, 1, FRAME),
        (None, 1, FRAME),
        (EPOCH_NS + SECOND, 1, FRAME),
        (EPOCH_NS + 2 * SECOND, 101, FRAME[14:]),
    ]


@pytest.mark.parametrize(
    ("options", "time_ns"),
    [
        (b"", 2048_000),
        (files.option(9, b"\x03"), 2048_000_000),
        (files.option(9, b"\x0c"), 2),
        (files.option(9, b"\x8a"), 2 * SECOND),
        (files.option(14, struct.pack("<q", -7)), 2048_000 - 7 * SECOND),
    ],
)
def test_pcapng_time_resolution_and_offset(options, time_ns):
    content = files.section() + files.interface(options=options) + files.enhanced(2048, FRAME)
    assert packets_in(content)[0].time_ns == time_ns


def test_a_simple_packet_is_cut_by_its_interfaces_snap_length():
    (packet,) = packets_in(files.section() + files.interface(snap_bytes=61) + files.simple(FRAME, 900))
    assert (data_of(packet), packet.wire_bytes) == (FRAME, 900)


class Trickle(io.RawIOBase):
    """A pipe that cannot seek and gives a byte at a time."""

    def __init__(self, content):
        self.content = io.BytesIO(content)

    def read(self, count):
        return self.content.read(1)


@pytest.mark.parametrize("zipped", [bytes, gzip.compress])
def test_a_slow_pipe(zipped):
    content = files.pcap([(0, FRAME)] * 3)
    assert b"".join(record.raw for record in Capture(Trickle(zipped(content)), "pipe")) == content


@pytest.mark.parametrize(
    "pieces",
    [[files.pcap_header(), *[files.pcap_record(0, FRAME)] * 3], files.every_kind_of_block(FRAME)],
    ids=["pcap", "pcapng"],
)
def test_a_cut_at_any_byte_gives_the_whole_records_before_it(pieces):
    for count in range(1, len(pieces)):
        for extra in range(len(pieces[count])):
            capture = files.opened(b"".join(pieces[:count]) + pieces[count][:extra])
            assert [record.raw for record in capture] == pieces[:count]
            assert capture.cut_off == (extra > 0)


def test_a_cut_gzip_stream_gives_all_that_can_be_unzipped():
    content = files.pcap([(0, FRAME)] * 100)
    stored = gzip.compress(content, compresslevel=0)
    for missing, whole_packets in [(1, 100), (8, 100), (9, 99), (8 + 77 * 40, 60)]:
        capture = files.opened(stored[:-missing])
        assert sum(isinstance(record, Packet) for record in capture) == whole_packets
        assert capture.cut_off


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xd4\xc3", "ends before a capture's header"),
        (files.pcap_header()[:20], "ends before a capture's header"),
        (b"10:00:01 IP a > b: UDP\n", "not a pcap or pcapng capture"),
        (gzip.compress(b"some text"), "not a pcap or pcapng capture"),
        (b"\x28\xb5\x2f\xfd....", "zstdcat"),
        (gzip.compress(gzip.compress(files.pcap([]))), "compressed twice"),
        (gzip.compress(files.pcap([(0, FRAME)]))[:-8] + bytes(8), "gzip reports 'CRC"),
        (files.pcap_header()[:4] + bytes(20), "pcap version 0.0"),
        (files.pcap([], link_type=127), r"link type 127 \(802.11 radiotap\)"),
        (files.pcap([(0, FRAME)]) + b"\xff" * 16, "after packet 1: .* 4,294,967,295 bytes.*1-1"),
        (files.section()[:8] + bytes(20), "no byte-order mark"),
        (files.section()[:12] + b"\x02" + files.section()[13:], "pcapng version 2.0"),
        (NG_START + struct.pack("<III", 6, 0, 0), "claims to be 0 bytes"),
        (NG_START + struct.pack("<III", 6, 2**32 - 4, 0), "claims to be 4,294,967,292 bytes"),
        (NG_START + files.enhanced(0, FRAME)[:-4] + bytes(4), "two ends of a block differ"),
        (NG_START + files.enhanced(0, FRAME, number=1), "interface 1, which is not described"),
        (NG_START + files.section() + files.simple(FRAME), "interface 0, which is not described"),
        (NG_START + files.simple(FRAME, 900), "900 bytes does not fit"),
        (files.section() + files.interface(options=b"\x02\0\xff\0"), "option runs past"),
        (files.section() + files.interface(189) + files.enhanced(0, FRAME), "interface 0 .* link type 189"),
        (files.section() + files.interface() * 65537, "more than 65,536 interfaces"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_read_is_named(content, message):
    with pytest.raises(CaptureError, match=message) as raised:
        packets_in(content)
    assert "test.cap" in str(raised.value)


@pytest.mark.parametrize(("name", "message"), [("missing", "No such file"), (".", "Is a directory")])
def test_a_path_that_is_no_file(tmp_path, name, message):
    with pytest.raises(CaptureError, match=f"cannot read .*{message}"), open_capture(tmp_path / name):
        pass


@pytest.mark.parametrize("path", files.public_captures())
def test_public_captures_read_as_scapy_reads_them(path):
    with RawPcapReader(str(path)) as reader:
        expected = [(data, details.wirelen) for data, details in reader]
    # scapy keeps only a packet's first 65,535 bytes.
    assert [(data_of(p)[:65535], p.wire_bytes) for p in packets_in(path.read_bytes())] == expected
