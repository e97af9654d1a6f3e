"""When each metered packet came and its size, kept on disk so that memory stays flat."""

import tempfile
from array import array
from collections.abc import Iterator

from pcn._errors import PcnError
from pcn._rules.meters import TOKENS_PER_BYTE
from pcn._rules.units import NS_PER_SECOND

_BATCH_BYTES = 1 << 18
_MAX_GAP_NS = 2**63


class Arrivals:
    def __init__(self) -> None:
        self.span_ns = 0
        self._newest_ns: int | None = None
        self._batch = array("Q")
        self._batch_length = _BATCH_BYTES // self._batch.itemsize
        self._spool = tempfile.SpooledTemporaryFile(_BATCH_BYTES)  # noqa: SIM115

    def add(self, time_ns: int, size_bytes: int) -> None:
        gap_ns = 0 if self._newest_ns is None else time_ns - self._newest_ns
        self._newest_ns = time_ns
        self.span_ns += gap_ns
        self._batch.append(gap_ns if gap_ns < _MAX_GAP_NS else _MAX_GAP_NS)
        self._batch.append(size_bytes)
        if len(self._batch) == self._batch_length:
            self._spool_batch()

    def busiest_rate(self, window_ns: int) -> int:
        """The bit/s of the fullest window. Each window opens with the first packet after the one before."""
        most_bytes = window_bytes = age_ns = 0
        for batch in self._batches():
            for gap_ns, size_bytes in batch:
                age_ns += gap_ns
                if age_ns >= window_ns:
                    age_ns = window_bytes = 0
                window_bytes += size_bytes
                if window_bytes > most_bytes:
                    most_bytes = window_bytes
        return -(-most_bytes * 8 * NS_PER_SECOND // window_ns)

    def burst_bytes(self, rate: int) -> int:
        """The furthest that the traffic ever runs ahead of `rate`: the least depth that holds it."""
        most = ahead = 0
        for batch in self._batches():
            for gap_ns, size_bytes in batch:
                ahead -= gap_ns * rate
                if ahead < 0:
                    ahead = 0
                ahead += size_bytes * TOKENS_PER_BYTE
                if ahead > most:
                    most = ahead
        return -(-most // TOKENS_PER_BYTE)

    def close(self) -> None:
        self._spool.close()

    def _spool_batch(self) -> None:
        try:
            self._spool.write(self._batch)
            self._spool.flush()
        except OSError as error:
            raise PcnError(
                f"cannot write a temporary file: {error.strerror}. Set TMPDIR to a directory with room"
            ) from error
        del self._batch[:]

    def _batches(self) -> Iterator[Iterator[tuple[int, int]]]:
        self._spool.seek(0)
        while stored := self._spool.read(_BATCH_BYTES):
            yield _pairs(array("Q", stored))
        yield _pairs(self._batch)


def _pairs(batch: "array[int]") -> Iterator[tuple[int, int]]:
    return zip(batch[::2], batch[1::2], strict=True)
