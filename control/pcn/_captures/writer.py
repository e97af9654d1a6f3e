"""Writes records back in the form in which they were read."""

import gzip
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from pcn._captures.reader import Block, SectionHeader
from pcn._report.whole_file import whole_file

_SECTION_LENGTH = slice(16, 24)
_LENGTH_NOT_STATED = b"\xff" * 8
_FLUSH_BYTES = 1 << 18


class CaptureWriter:
    """A pcapng section that states its length gets the true one, since packets may have been left out."""

    def __init__(self, file: BinaryIO, gzipped: bool) -> None:
        self._file = file
        self._gzipped = gzipped
        self._member: gzip.GzipFile | None = None
        self._pending = bytearray()
        self._section_bytes = 0
        self._measured_section: tuple[SectionHeader, int] | None = None

    def write(self, raw: bytes) -> None:
        self._pending += raw
        if len(self._pending) >= _FLUSH_BYTES:
            self._flush()

    def write_block(self, block: Block) -> None:
        if isinstance(block, SectionHeader):
            self.end_section()
            if block.raw[_SECTION_LENGTH] != _LENGTH_NOT_STATED:
                self._measured_section = block, self._file.tell()
                self._write_replaceable(block.raw)
                return
        self.write(block.raw)

    def end_section(self) -> None:
        self._flush()
        self.close_member()
        if self._measured_section:
            header, position = self._measured_section
            raw = bytearray(header.raw)
            raw[_SECTION_LENGTH] = struct.pack(f"{header.byte_order}q", self._section_bytes)
            end = self._file.tell()
            self._file.seek(position)
            self._write_replaceable(bytes(raw))
            self._file.seek(end)
        self._measured_section, self._section_bytes = None, 0

    def close_member(self) -> None:
        member, self._member = self._member, None
        if member:
            member.close()

    def _write_replaceable(self, raw: bytes) -> None:
        # A gzip member of its own, not compressed, has the same size whatever it holds.
        self._file.write(gzip.compress(raw, compresslevel=0, mtime=0) if self._gzipped else raw)

    def _flush(self) -> None:
        if not self._pending:
            return
        if self._gzipped and not self._member:
            self._member = gzip.GzipFile("", "wb", compresslevel=1, fileobj=self._file, mtime=0)
        (self._member or self._file).write(self._pending)
        self._section_bytes += len(self._pending)
        self._pending.clear()


@contextmanager
def write_capture(path: Path, gzipped: bool) -> Iterator[CaptureWriter]:
    """`path` changes only if the block ends well, so it may be the very file that is being read."""
    with whole_file(path) as file:
        writer = CaptureWriter(file, gzipped)
        try:
            yield writer
            writer.end_section()
        finally:
            writer.close_member()
