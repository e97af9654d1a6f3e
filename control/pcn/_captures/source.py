"""The bytes of a capture, from a file or a pipe, unzipped if need be."""

import gzip
import io
import zlib
from typing import TYPE_CHECKING, BinaryIO

from pcn._errors import PcnError

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 1 << 16


class CaptureError(PcnError):
    """The input is no capture, is damaged, or holds something that cannot be replayed."""

    status = 422


class CutOffError(Exception):
    """The input ended inside a record."""


class Source:
    def __init__(self, file: BinaryIO, name: str) -> None:
        self.name = name
        self._stored = _Stored(file, name)
        self.gzipped = self._stored.head == _GZIP_MAGIC
        self._unzipped = _Unzipped(self._stored, name) if self.gzipped else None
        self._read = io.BufferedReader(self._unzipped or self._stored, _CHUNK_BYTES).read

    @property
    def stored_bytes_read(self) -> int:
        """How far into the file, as it is stored, reading has come."""
        return self._stored.bytes_read

    def start_of_record(self, count: int) -> bytes:
        """Exactly `count` bytes, or none at a clean end."""
        data = self._read(count)
        if len(data) < count and (data or (self._unzipped and self._unzipped.cut_off)):
            raise CutOffError
        return data

    def exactly(self, count: int) -> bytes:
        data = self._read(count) if count <= _CHUNK_BYTES else self._read_in_chunks(count)
        if len(data) < count:
            raise CutOffError
        return data

    def _read_in_chunks(self, count: int) -> bytes:
        """Memory then follows the bytes that exist, not a length that a damaged file claims."""
        chunks = []
        while count and (chunk := self._read(min(count, _CHUNK_BYTES))):
            chunks.append(chunk)
            count -= len(chunk)
        return b"".join(chunks)

    def damaged(self, packets_read: int, fault: str) -> CaptureError:
        if not packets_read:
            return CaptureError(f"{self.name} is damaged before its first packet: {fault}. Copy it again")
        return CaptureError(
            f"{self.name} is damaged after packet {packets_read}: {fault}. Copy it again, "
            f"or keep the sound part with: editcap -r IN OUT 1-{packets_read}"
        )


class _Stored(io.RawIOBase):
    """Looks at the first bytes without seeking, which a pipe cannot do."""

    def __init__(self, file: BinaryIO, name: str) -> None:
        self._read_some = getattr(file, "read1", file.read)
        self._name = name
        self.bytes_read = 0
        self.head = self._unread = self._read(1) + self._read(1)

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._unread[: len(view)] or self._read(len(view))
        self._unread = self._unread[len(data) :]
        view[: len(data)] = data
        return len(data)

    def _read(self, count: int) -> bytes:
        try:
            data: bytes = self._read_some(count)
        except OSError as error:
            raise CaptureError(f"cannot read {self._name}: {error.strerror or error}") from error
        self.bytes_read += len(data)
        return data


class _Unzipped(io.RawIOBase):
    """Gives all that precedes a cut in the gzip stream, where GzipFile alone would lose its last buffer."""

    def __init__(self, stored: _Stored, name: str) -> None:
        self._file = gzip.GzipFile(fileobj=io.BufferedReader(stored, _CHUNK_BYTES), mode="rb")
        self._name = name
        self.cut_off = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        if self.cut_off:
            return 0
        try:
            return self._file.readinto1(buffer)
        except EOFError:
            self.cut_off = True
            return 0
        except (gzip.BadGzipFile, zlib.error) as error:
            raise CaptureError(f"{self._name} is damaged: gzip reports '{error}'. Copy it again") from error
