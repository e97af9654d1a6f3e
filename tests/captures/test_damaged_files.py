"""Seeded damage to sound files: a result or a clear error, never a crash, a hang or a large allocation."""

import gzip
import tracemalloc

from hypothesis import given, settings
from hypothesis import strategies as st

from pcn._captures.source import CaptureError
from pcn._cli.replay_views import replay_page
from tests.captures import files
from tests.captures.replays import ALWAYS_MARKS, replayed
from tests.conformance.markers import NM, frame

PACKETS = [
    (files.EPOCH_NS + number * 10**6, frame(NM, 60, version)) for number, version in enumerate((4, 6, 4))
]
SOUND = [
    files.pcap(PACKETS),
    files.pcap(
        [(time_ns, b"\0\0" + data) for time_ns, data in PACKETS], ">", nano=True, link_type=0x24000071
    ),
    b"".join(files.every_kind_of_block(frame(NM, 41))),
]
LENGTHS = [0, 1, 12, 0xFFFF, 2**20, 2**24, 2**31, 2**32 - 4, 2**32 - 1]
WORDS = st.builds(int.to_bytes, st.sampled_from(LENGTHS), st.just(4), st.sampled_from(["little", "big"]))


@st.composite
def damage(draw, content):
    damaged = bytearray(content)
    for _ in range(draw(st.integers(1, 3))):
        at = draw(st.sampled_from(range(len(damaged) + 1)))
        match draw(st.sampled_from(["word", "word", "bytes", "bytes", "insert", "delete", "cut"])):
            case "word":
                damaged[at & ~3 : (at & ~3) + 4] = draw(WORDS)
            case "bytes":
                junk = draw(st.binary(min_size=1, max_size=8))
                damaged[at : at + len(junk)] = junk
            case "insert":
                damaged[at:at] = draw(st.binary(min_size=1, max_size=16))
            case "delete":
                del damaged[at : at + draw(st.integers(1, 16))]
            case "cut":
                del damaged[at:]
    return bytes(damaged)


def zipped(content):
    return gzip.compress(content, mtime=0)


DAMAGED = st.one_of(
    st.sampled_from(SOUND).flatmap(damage),
    st.sampled_from(SOUND).flatmap(damage).map(zipped),
    st.sampled_from(SOUND).map(zipped).flatmap(damage),
)


@settings(max_examples=1000)
@given(DAMAGED)
def test_the_reader_gives_the_files_own_bytes_or_an_error(content):
    tracemalloc.start()
    try:
        capture = files.opened(content)
        read = b"".join(record.raw for record in capture)
    except CaptureError as error:
        assert str(error).startswith("test.cap ") or " of test.cap " in str(error)
    else:
        if not capture.source.gzipped:
            assert content.startswith(read)
            assert capture.cut_off == (read != content)
    finally:
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak_bytes < 2**20


@settings(max_examples=300)
@given(content=DAMAGED)
def test_replay_writes_a_sound_file_or_none(tmp_path_factory, content):
    output = tmp_path_factory.mktemp("damaged") / "out"
    try:
        result = replayed(content, ALWAYS_MARKS, as_pcn=True, output=output)
    except CaptureError:
        assert list(output.parent.iterdir()) == []
        return
    again = replayed(output.read_bytes(), ALWAYS_MARKS)
    assert again.packets == result.packets == sum(count.packets for _, count in result.counters)
    assert not any("cut off" in warning for warning in again.warnings)
    replay_page(result)
