import gzip
import os
import stat
import zlib

import pytest

from pcn._captures.reader import Packet
from pcn._captures.writer import write_capture
from tests.captures import files

FRAME = bytes(range(61))


def rewritten(content, path, keep=lambda packet: True):
    capture = files.opened(content)
    with write_capture(path, capture.source.gzipped) as writer:
        for record in capture:
            if not isinstance(record, Packet):
                writer.write_block(record)
            elif keep(record):
                writer.write(record.raw)
    return path.read_bytes()


@pytest.mark.parametrize(
    "content",
    [files.pcap([(5, os.urandom(1500))] * 400, ">", nano=True), b"".join(files.every_kind_of_block(FRAME))],
    ids=["pcap", "pcapng"],
)
def test_a_copy_is_exact_zipped_or_not(tmp_path, content):
    assert rewritten(content, tmp_path / "out") == content
    assert gzip.decompress(rewritten(gzip.compress(content), tmp_path / "out")) == content


@pytest.mark.parametrize(("zipped", "unzipped"), [(bytes, bytes), (gzip.compress, gzip.decompress)])
def test_a_stated_section_length_follows_the_packets_left_out(tmp_path, zipped, unzipped):
    def measured(order, ticks):
        body = files.interface(order=order) + b"".join(files.enhanced(t, FRAME, order=order) for t in ticks)
        return files.section(order, len(body)) + body

    content = zipped(measured("<", [1, 2, 3]) + measured(">", [2, 4]) + files.section())
    result = rewritten(content, tmp_path / "out", keep=lambda packet: packet.time_ns != 2000)
    assert unzipped(result) == measured("<", [1, 3]) + measured(">", [4]) + files.section()


def test_a_private_capture_stays_private(tmp_path):
    (tmp_path / "out").touch(0o600)
    rewritten(files.pcap([]), tmp_path / "out")
    assert stat.S_IMODE((tmp_path / "out").stat().st_mode) == 0o600


def with_fcs(frame):
    return frame + zlib.crc32(frame).to_bytes(4, "little")


@pytest.mark.parametrize(
    "content",
    [
        files.pcap([(0, with_fcs(FRAME))], link_type=0x24000001),
        files.section()
        + files.interface(options=files.option(13, b"\x04"))
        + files.enhanced(0, with_fcs(FRAME)),
    ],
    ids=["pcap", "pcapng"],
)
def test_either_format_may_declare_a_frame_check_sequence(content):
    (packet,) = files.packets_in(content)
    patched = packet.patched(15, b"\xbb")[packet.start : packet.end]
    assert patched == with_fcs(FRAME[:15] + b"\xbb" + FRAME[16:])
