"""The default loader: libbpf, on the object that was compiled into the package."""

import ctypes
import os
import struct
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pcn._dataplane.bpf import Map, MapShape, Program
from pcn._dataplane.libbpf import OpenOptions, checked, checked_load, libbpf, verifier_log
from pcn._dataplane.loader import OBJECTS, Loaded, LoadRequest, MapsDiffer
from pcn._errors import KernelError

_BTF_KIND_DATASEC = 15
_GLOBAL_PREFIX = ".bss."


def packaged_image(name: str) -> bytes:
    path = OBJECTS / f"{name}.bpf.o"
    try:
        return path.read_bytes()
    except OSError as error:
        raise KernelError(f"cannot open {path}: {error.strerror}; install the package again") from None


@contextmanager
def opened(
    name: str, log: "ctypes.Array[ctypes.c_char] | None" = None, image: bytes | None = None
) -> Iterator[int]:
    """A parsed object, of which the kernel knows nothing yet. `image` stands in for the packaged one."""
    image = packaged_image(name) if image is None else image
    options = OpenOptions(sz=ctypes.sizeof(OpenOptions), object_name=b"pcn")
    if log:
        options.kernel_log_buf, options.kernel_log_size = ctypes.addressof(log), len(log)
    handle = libbpf().bpf_object__open_mem(image, len(image), ctypes.byref(options))
    if not handle:
        raise KernelError(f"libbpf cannot read the compiled {name} program; `pcn doctor` gives the fix")
    try:
        yield handle
    finally:
        libbpf().bpf_object__close(handle)


def load(request: LoadRequest, image: bytes | None = None) -> Loaded:
    library, log = libbpf(), verifier_log()
    with opened(request.name, log, image) as handle:
        maps = _by_name(handle, "map")
        constants = maps.pop("pcn.rodata", None)
        # Other sections are the compiler's own read-only data.
        maps = {name: m for name, m in maps.items() if "." not in name}
        if request.constants:
            _set_constants(handle, constants, request.constants)
        for name, entries in request.entries.items():
            checked(library.bpf_map__set_max_entries(maps[name], entries), f"size the map {name}")
        if request.reuse is not None:
            _reuse(maps, request.reuse)
        programs = _by_name(handle, "program")
        for name in list(programs):
            if request.programs is not None and name not in request.programs:
                library.bpf_program__set_autoload(programs.pop(name), False)
        checked_load(library.bpf_object__load(handle), request.name, log)
        return Loaded(
            {name: Program(os.dup(library.bpf_program__fd(p))) for name, p in programs.items()},
            {name: Map(os.dup(library.bpf_map__fd(m))) for name, m in maps.items()},
        )


def outline(name: str, image: bytes | None = None) -> dict[str, MapShape | None]:
    """What the control plane relies on in an object: its programs, and its maps with their shapes."""
    with opened(name, image=image) as handle:
        shapes = {key: _shape(found) for key, found in _by_name(handle, "map").items() if "." not in key}
        return {**dict.fromkeys(_by_name(handle, "program")), **shapes}


def _by_name(handle: int, kind: str) -> dict[str, int]:
    found, item = {}, None
    while item := getattr(libbpf(), f"bpf_object__next_{kind}")(handle, item):
        found[getattr(libbpf(), f"bpf_{kind}__name")(item).decode().removeprefix(_GLOBAL_PREFIX)] = item
    return found


def _shape(definition: int) -> MapShape:
    getters = ("type", "key_size", "value_size", "max_entries")
    return MapShape(*(getattr(libbpf(), f"bpf_map__{getter}")(definition) for getter in getters))


def _reuse(maps: Mapping[str, int], offered: Mapping[str, Map]) -> None:
    library = libbpf()
    for name, earlier in offered.items():
        if name not in maps:
            raise MapsDiffer(f"the map {name} is no longer used")
        if _shape(maps[name]) != earlier.shape:
            raise MapsDiffer(f"the map {name} has another size")
        checked(library.bpf_map__reuse_fd(maps[name], earlier.fd), f"reuse the map {name}")


def _set_constants(handle: int, section_map: int | None, constants: Mapping[str, int]) -> None:
    """Write the values into .rodata, at the places that the object's BTF gives."""
    library = libbpf()
    btf = library.bpf_object__btf(handle)
    section_id = checked(library.btf__find_by_name_kind(btf, b".rodata", _BTF_KIND_DATASEC), "find constants")
    section = library.btf__type_by_id(btf, section_id)
    _, info, _ = struct.unpack("III", ctypes.string_at(section, 12))
    places = {}
    for type_id, offset, size in struct.iter_unpack(
        "III", ctypes.string_at(section + 12, 12 * (info & 0xFFFF))
    ):
        name_offset = ctypes.c_uint32.from_address(library.btf__type_by_id(btf, type_id)).value
        places[library.btf__name_by_offset(btf, name_offset).decode()] = offset, size
    data = library.bpf_map__initial_value(section_map, ctypes.byref(ctypes.c_size_t()))
    for name, value in constants.items():
        offset, size = places[name]
        ctypes.memmove(data + offset, value.to_bytes(size, "little"), size)
