import gzip
import tracemalloc
import zlib

import pytest

from pcn._captures import EngineName
from tests.captures import files
from tests.captures.replays import ALWAYS_MARKS, BOTH_ENGINES, MEGABIT, replayed, steady
from tests.conformance.markers import ETM, NM, THM, frame, packet_counts

LINK_HEADERS = {
    "ethernet": (1, bytes(12) + b"\x08\x00", bytes(12) + b"\x86\xdd"),
    "raw": (101, b"", b""),
    "old raw": (12, b"", b""),
    "null": (0, b"\x02\0\0\0", b"\x1e\0\0\0"),
    "null, big-endian": (0, b"\0\0\0\x02", b"\0\0\0\x1c"),
    "loop": (108, b"\0\0\0\x02", b"\0\0\0\x18"),
    "ppp": (9, b"\xff\x03\x00\x21", b"\xff\x03\x00\x57"),
    "ppp, bare": (9, b"\x00\x21", b"\x00\x57"),
    "ppp, compressed": (9, b"\x21", b"\x57"),
    "ppp, cisco": (50, b"\x0f\x00\x08\x00", b"\x0f\x00\x86\xdd"),
    "sll": (113, bytes(14) + b"\x08\x00", bytes(14) + b"\x86\xdd"),
    "sll, tagged": (113, bytes(14) + b"\x81\x00\0\x07\x08\x00", bytes(14) + b"\x81\x00\0\x07\x86\xdd"),
    "sll2": (276, b"\x08\x00" + bytes(18), b"\x86\xdd" + bytes(18)),
}


@pytest.mark.parametrize("engine", BOTH_ENGINES)
@pytest.mark.parametrize("name", LINK_HEADERS)
def test_each_link_type_is_marked_in_place_and_metered_at_its_true_size(tmp_path, name, engine):
    link_type, *headers = LINK_HEADERS[name]

    def capture(ds):
        whole = [
            header + frame(ds, 400, version)[14:] for header, version in zip(headers, (4, 6), strict=True)
        ]
        return files.pcap(
            [(0, data[:snap], len(data)) for data in whole for snap in (64, None)], link_type=link_type
        )

    result = replayed(capture(NM), ALWAYS_MARKS, engine, output=tmp_path / "out")
    assert result.counters.threshold_marked.bytes == 4 * (400 + ALWAYS_MARKS["overhead"])
    assert (tmp_path / "out").read_bytes() == capture(THM)


@pytest.mark.parametrize("engine", BOTH_ENGINES)
@pytest.mark.parametrize("name", LINK_HEADERS)
def test_a_cut_packet_is_metered_and_marked_if_its_ip_length_is_left(tmp_path, name, engine):
    link_type, *headers = LINK_HEADERS[name]

    def capture(ds):
        records = []
        for header, version, length_ends_at in zip(headers, (4, 6), (4, 6), strict=True):
            for kept in range(-len(header), 45):
                data = header + frame(ds if kept >= length_ends_at else NM, 100, version)[14:]
                records.append((0, data[: len(header) + kept], len(data)))
        return files.pcap(records, link_type=link_type)

    result = replayed(capture(NM), ALWAYS_MARKS, engine, output=tmp_path / "out")
    assert packet_counts(result.counters) == {"other": len(b"".join(headers)) + 10, "threshold_marked": 80}
    assert result.counters.threshold_marked.bytes == 80 * (100 + ALWAYS_MARKS["overhead"])
    assert (tmp_path / "out").read_bytes() == capture(THM)
    assert any("cut before the IP length" in warning for warning in result.warnings)


@pytest.mark.parametrize("engine", BOTH_ENGINES)
def test_a_record_that_claims_four_gigabytes_is_survived(engine):
    no_length = frame(NM)[14:16] + bytes(2) + frame(NM)[18:]
    result = replayed(files.pcap([(0, no_length, 2**32 - 1)] * 2, link_type=101), MEGABIT, engine)
    assert packet_counts(result.counters) == {"unchanged": 1, "excess_marked": 1}


def test_every_other_block_is_kept_and_gzip_stays_gzip(tmp_path):
    content = gzip.compress(b"".join(files.every_kind_of_block(frame(NM, 101))))
    result = replayed(content, ALWAYS_MARKS, output=tmp_path / "out")
    assert gzip.decompress((tmp_path / "out").read_bytes()) == b"".join(
        files.every_kind_of_block(frame(THM, 101))
    )
    assert any("no timestamp on 1 packet" in warning for warning in result.warnings)


def test_a_declared_frame_check_sequence_stays_right(tmp_path):
    def capture(ds):
        data = frame(ds, 60)
        return files.pcap([(0, data + zlib.crc32(data).to_bytes(4, "little"))], link_type=0x24000001)

    replayed(capture(NM), ALWAYS_MARKS, output=tmp_path / "out")
    assert (tmp_path / "out").read_bytes() == capture(THM)


@pytest.mark.parametrize("engine", BOTH_ENGINES)
def test_dropped_packets_are_left_out(tmp_path, engine):
    packets = steady(10, gap_ns=1000)
    result = replayed(
        files.pcap(packets), {"dropper": {"rate": 8000, "depth": 2500}}, engine, output=tmp_path / "o"
    )
    assert packet_counts(result.counters) == {"unchanged": 3, "dropped": 7}
    assert (tmp_path / "o").read_bytes() == files.pcap(packets[:3])


def test_as_pcn_makes_every_ip_packet_not_marked_and_keeps_a_pcn_dscp(tmp_path):
    def capture(*ds_bytes):
        frames = [frame(ds, 100, version) for ds in ds_bytes for version in (4, 6)]
        return files.pcap([(0, data) for data in [*frames, bytes(60)]])

    domain = {"dscp": ["EF", "CS4"]}
    result = replayed(capture(0, ETM, 0x80), MEGABIT, as_pcn=True, output=tmp_path / "out", domain=domain)
    assert packet_counts(result.counters) == {"unchanged": 6, "other": 1}
    assert (tmp_path / "out").read_bytes() == capture(NM, NM, 0x82)


def test_a_capture_with_no_pcn_packet_points_to_as_pcn():
    (warning,) = replayed(files.pcap([(0, frame(0xB8))]), MEGABIT).warnings
    assert "--as-pcn" in warning


def test_memory_does_not_grow_with_the_capture(tmp_path, monkeypatch):
    # Small enough for both runs to fill.
    monkeypatch.setattr("pcn._captures.arrivals._BATCH_BYTES", 4096)
    monkeypatch.setattr("pcn._captures.writer._FLUSH_BYTES", 4096)

    def peak_bytes(packets):
        content = files.pcap(steady(packets, gap_ns=0))
        tracemalloc.start()
        try:
            replayed(content, MEGABIT, output=tmp_path / "out")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak_bytes(10)  # fills the caches
    assert peak_bytes(10_000) < peak_bytes(2000) + 20_000


@pytest.mark.kernel
@pytest.mark.parametrize("as_pcn", [False, True])
@pytest.mark.parametrize("path", files.public_captures())
def test_kernel_and_model_agree_on_public_captures(tmp_path, path, as_pcn):
    content = path.read_bytes()
    domain = {"dscp": ["EF", 0, "AF11", "AF21", "CS1", "CS6"]}
    link = {
        "threshold": {"rate": 8000, "depth": 1500, "mark_below": 1400},
        "excess": {"rate": 16_000, "depth": 1500},
        "dropper": {"rate": 64_000, "depth": 10_000},
    }
    kernel, model = (replayed(content, link, e, as_pcn, tmp_path / e, domain) for e in EngineName)
    assert kernel.model_dump(exclude={"engine"}) == model.model_dump(exclude={"engine"})
    assert (tmp_path / "kernel").read_bytes() == (tmp_path / "model").read_bytes()
    assert sum(count.packets for _, count in kernel.counters) == len(files.packets_in(content))
    assert (
        len(files.packets_in((tmp_path / "model").read_bytes()))
        == model.packets - model.counters.dropped.packets
    )


@pytest.mark.parametrize("path", files.public_captures())
def test_a_public_capture_changes_in_no_more_than_ds_bytes_and_checksums(tmp_path, path):
    content = path.read_bytes()
    replayed(content, {}, output=tmp_path / "same")
    assert (tmp_path / "same").read_bytes() == content

    result = replayed(content, ALWAYS_MARKS, as_pcn=True, output=tmp_path / "marked")
    assert result.oddities.malformed == 0
    changed = 0
    for before, after in zip(
        files.opened(content), files.opened((tmp_path / "marked").read_bytes()), strict=True
    ):
        places = [at for at, (a, b) in enumerate(zip(before.raw, after.raw, strict=True)) if a != b]
        if places:
            changed += 1
            offsets = {at - places[0] for at in places}
            assert offsets <= {0, 1} or offsets <= {0, 9, 10}  # IPv6; or IPv4's DS byte and checksum.
    assert changed == result.counters.threshold_marked.packets


def test_big_tcp_is_metered_at_its_true_size():
    no_length = frame(NM)[:16] + bytes(2) + frame(NM)[18:]
    result = replayed(files.pcap([(0, no_length.ljust(80_014, b"\0"))]), MEGABIT)
    assert result.counters.unchanged.bytes == 80_000
    assert "larger than a bucket can absorb" in result.warnings[0]


@pytest.mark.parametrize("engine", BOTH_ENGINES)
def test_of_an_unfiltered_capture_watch_meters_only_the_class_and_as_pcn_warns(tmp_path, engine):
    calls_and_bulk = [(files.EPOCH_NS + n * 500_000, frame(0 if n % 20 else 0xB8, 1000)) for n in range(400)]
    content = files.pcap(calls_and_bulk)
    watched = replayed(content, MEGABIT | {"watch": True}, engine, output=tmp_path / "out")
    assert (packet_counts(watched.counters), watched.warnings) == ({"unchanged": 20, "other": 380}, [])
    assert watched.suggestions[0].rate == 800_000
    assert (tmp_path / "out").read_bytes() == content
    (warning,) = replayed(content, MEGABIT, engine, as_pcn=True).warnings
    assert warning.startswith("380 packets: outside this link's DSCPs") and "watch = true" in warning
