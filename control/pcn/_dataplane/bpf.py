"""The kernel's BPF objects, each held by a file descriptor: maps and programs."""

import ctypes
import errno
import mmap
import os
import struct
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from pcn._dataplane.libbpf import ProgramOptions, TestRunOptions, checked, checked_load, libbpf, verifier_log

ARRAY = 2
_PER_CPU_TYPES = (5, 6, 10)
LOCKED = 4
"""A flag for lookups and updates: hold the value's spin lock."""

XDP_ATTACH_TYPE = 37

_TC_PROGRAM, _XDP_PROGRAM = 3, 6
_XDP_HAS_FRAGMENTS = 1 << 5
_INSTRUCTION_BYTES = 8
_INFO_BYTES = 80
_ROOM_TO_GROW_BYTES = 256
_BATCH_ENTRIES = 256

Struct = TypeVar("Struct", bound=ctypes.Structure)


@cache
def possible_cpus() -> int:
    return checked(libbpf().libbpf_num_possible_cpus(), "count the CPUs")


class Handle:
    """Owns its descriptor. The kernel keeps the object for as long as it is pinned or attached."""

    def __init__(self, fd: int) -> None:
        self.fd = fd

    @classmethod
    def from_pin(cls, path: Path) -> Self:
        return cls(checked(libbpf().bpf_obj_get(bytes(path)), f"open the pin {path}"))

    def pin(self, path: Path) -> None:
        checked(libbpf().bpf_obj_pin(self.fd, bytes(path)), f"pin {path}")

    def info(self) -> bytes:
        """The start of the kernel's bpf_map_info, bpf_prog_info or bpf_link_info."""
        buffer, size = ctypes.create_string_buffer(_INFO_BYTES), ctypes.c_uint32(_INFO_BYTES)
        checked(libbpf().bpf_obj_get_info_by_fd(self.fd, buffer, ctypes.byref(size)), "describe a BPF object")
        return buffer.raw

    def close(self) -> None:
        if self.fd >= 0:
            os.close(self.fd)
            self.fd = -1


class MapShape(NamedTuple):
    kind: int
    key_bytes: int
    value_bytes: int
    entries: int


class Map(Handle):
    """Keys and values are bytes; an integer key is a 32-bit index. A per-CPU value holds every CPU's copy."""

    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        self.shape = MapShape(*struct.unpack_from("I4xIII", self.info()))
        self.copies = possible_cpus() if self.shape.kind in _PER_CPU_TYPES else 1
        self.stride = self.shape.value_bytes + (
            -self.shape.value_bytes % 8 if self.shape.kind in _PER_CPU_TYPES else 0
        )
        self._memory: mmap.mmap | None = None
        self._new_value = ctypes.c_char * (self.stride * self.copies)

    @classmethod
    def create(cls, name: str, shape: MapShape) -> Self:
        fd = libbpf().bpf_map_create(shape.kind, name.encode(), *shape[1:], None)
        return cls(checked(fd, f"create the map {name}"))

    def _key(self, key: int | bytes) -> bytes:
        packed = struct.pack("I", key) if isinstance(key, int) else key
        if len(packed) != self.shape.key_bytes:
            raise ValueError(f"a key of {len(packed)} bytes for a map that takes {self.shape.key_bytes}")
        return packed

    def get(self, key: int | bytes, flags: int = 0) -> bytes | None:
        value = self._new_value()
        result = libbpf().bpf_map_lookup_elem_flags(self.fd, self._key(key), value, flags)
        if result == -errno.ENOENT:
            return None
        checked(result, "read a map")
        return value.raw

    def get_structs(self, key: int | bytes, layout: type[Struct], flags: int = 0) -> list[Struct]:
        """One struct for each CPU of a per-CPU map, else one; none if the key is absent."""
        value = self.get(key, flags) or b""
        return [layout.from_buffer_copy(value, start) for start in range(0, len(value), self.stride)]

    def set(self, key: int | bytes, value: bytes, flags: int = 0) -> None:
        """A short value is padded with zeros, so a per-CPU map gets it on the first CPU alone."""
        padded = value.ljust(self.stride * self.copies, b"\0")
        checked(libbpf().bpf_map_update_elem(self.fd, self._key(key), padded, flags), "write a map")

    def delete(self, key: int | bytes) -> bool:
        result = libbpf().bpf_map_delete_elem(self.fd, self._key(key))
        return result != -errno.ENOENT and checked(result, "delete from a map") == 0

    def __iter__(self) -> Iterator[bytes]:
        """The keys. Collect them before deleting any, or the walk starts over."""
        previous, key = None, ctypes.create_string_buffer(self.shape.key_bytes)
        while (result := libbpf().bpf_map_get_next_key(self.fd, previous, key)) != -errno.ENOENT:
            checked(result, "list a map")
            previous = key.raw
            yield previous

    def items(self, remove: bool = False, most: int | None = None) -> Iterator[tuple[bytes, bytes]]:
        """A hash map's entries, read many at a time. With `most`, only the first such batch."""
        read = libbpf().bpf_map_lookup_and_delete_batch if remove else libbpf().bpf_map_lookup_batch
        room, key_bytes, value_bytes = most or _BATCH_ENTRIES, self.shape.key_bytes, self.stride * self.copies
        keys, values = (ctypes.create_string_buffer(room * size) for size in (key_bytes, value_bytes))
        start, place = None, ctypes.byref(ctypes.c_uint32())
        while True:
            result = read(
                self.fd, start, place, keys, values, ctypes.byref(count := ctypes.c_uint32(room)), None
            )
            if result != -errno.ENOENT:
                checked(result, "read a map")
            found = (
                struct.unpack_from(f"{size}s" * count.value, buffer)
                for size, buffer in ((key_bytes, keys), (value_bytes, values))
            )
            yield from zip(*found, strict=True)
            if result or most:
                return
            start = place

    def view(self, layout: type[Struct]) -> Struct:
        """A global, shared with the running program: a store to it needs no system call."""
        if self._memory is None:
            self._memory = mmap.mmap(self.fd, self.shape.value_bytes)
        return layout.from_buffer(self._memory)

    def close(self) -> None:
        self._memory = None  # unmapped when its last view goes
        super().close()


class TestRun(NamedTuple):
    verdict: int
    frame: bytes
    mean_ns: int


class Program(Handle):
    def __init__(self, fd: int) -> None:
        super().__init__(fd)
        info = self.info()
        self.id: int = struct.unpack_from("I", info, 4)[0]
        self.name = info[64:80].partition(b"\0")[0].decode()

    @classmethod
    def from_instructions(cls, name: str, code: bytes, is_xdp: bool = False) -> Self:
        """Of the same kind as libbpf makes, since a link takes only a successor of its program's kind."""
        log = verifier_log()
        options = ProgramOptions(
            sz=ctypes.sizeof(ProgramOptions), log_size=len(log), log_buf=ctypes.addressof(log)
        )
        if is_xdp:
            options.expected_attach_type, options.prog_flags = XDP_ATTACH_TYPE, _XDP_HAS_FRAGMENTS
        kind, count = _XDP_PROGRAM if is_xdp else _TC_PROGRAM, len(code) // _INSTRUCTION_BYTES
        fd = libbpf().bpf_prog_load(kind, name.encode(), b"Dual MIT/GPL", code, count, ctypes.byref(options))
        return cls(checked_load(fd, name, log))

    def test_run(
        self, frame: bytes, context: bytes | None = None, repeat: int = 1, flags: int = 0
    ) -> TestRun:
        """Run the program on a frame that goes nowhere. `context` is a struct __sk_buff or xdp_md."""
        output = ctypes.create_string_buffer(len(frame) + _ROOM_TO_GROW_BYTES)
        options = TestRunOptions(
            sz=ctypes.sizeof(TestRunOptions),
            data_in=frame,
            data_size_in=len(frame),
            data_out=ctypes.addressof(output),
            data_size_out=len(output),
            ctx_in=context,
            ctx_size_in=len(context or b""),
            repeat=repeat,
            flags=flags,
        )
        checked(libbpf().bpf_prog_test_run_opts(self.fd, ctypes.byref(options)), f"test-run {self.name}")
        return TestRun(options.retval, output.raw[: options.data_size_out], options.duration)
