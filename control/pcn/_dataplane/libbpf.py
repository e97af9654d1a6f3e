"""The system's libbpf through ctypes: the functions that this project calls, and their option structs."""

import ctypes
import errno
import os
from ctypes import c_char_p, c_int, c_size_t, c_uint32, c_uint64, c_void_p
from functools import cache

from pcn._dataplane.privileges import missing_privileges
from pcn._errors import KernelError

_LOG_BYTES = 2**20
_LOG_LINES_SHOWN = 12
_POINTER = c_void_p
_SIGNATURES: dict[str, tuple[type | None, ...]] = {
    # name: result, then arguments
    "libbpf_set_print": (_POINTER, _POINTER),
    "libbpf_num_possible_cpus": (c_int,),
    "libbpf_version_string": (c_char_p,),
    "bpf_object__open_mem": (_POINTER, c_char_p, c_size_t, _POINTER),
    "bpf_object__load": (c_int, _POINTER),
    "bpf_object__close": (None, _POINTER),
    "bpf_object__btf": (_POINTER, _POINTER),
    "bpf_object__next_map": (_POINTER, _POINTER, _POINTER),
    "bpf_object__next_program": (_POINTER, _POINTER, _POINTER),
    "bpf_program__name": (c_char_p, _POINTER),
    "bpf_program__fd": (c_int, _POINTER),
    "bpf_program__set_autoload": (c_int, _POINTER, ctypes.c_bool),
    "bpf_map__name": (c_char_p, _POINTER),
    "bpf_map__fd": (c_int, _POINTER),
    "bpf_map__type": (c_uint32, _POINTER),
    "bpf_map__key_size": (c_uint32, _POINTER),
    "bpf_map__value_size": (c_uint32, _POINTER),
    "bpf_map__max_entries": (c_uint32, _POINTER),
    "bpf_map__set_max_entries": (c_int, _POINTER, c_uint32),
    "bpf_map__reuse_fd": (c_int, _POINTER, c_int),
    "bpf_map__initial_value": (_POINTER, _POINTER, _POINTER),
    "btf__find_by_name_kind": (c_int, _POINTER, c_char_p, c_uint32),
    "btf__type_by_id": (_POINTER, _POINTER, c_uint32),
    "btf__name_by_offset": (c_char_p, _POINTER, c_uint32),
    "bpf_map_create": (c_int, c_uint32, c_char_p, c_uint32, c_uint32, c_uint32, _POINTER),
    "bpf_map_lookup_elem_flags": (c_int, c_int, _POINTER, _POINTER, c_uint64),
    "bpf_map_update_elem": (c_int, c_int, _POINTER, _POINTER, c_uint64),
    "bpf_map_delete_elem": (c_int, c_int, _POINTER),
    "bpf_map_get_next_key": (c_int, c_int, _POINTER, _POINTER),
    "bpf_map_lookup_batch": (c_int, c_int, *[_POINTER] * 6),
    "bpf_map_lookup_and_delete_batch": (c_int, c_int, *[_POINTER] * 6),
    "bpf_obj_pin": (c_int, c_int, c_char_p),
    "bpf_obj_get": (c_int, c_char_p),
    "bpf_obj_get_info_by_fd": (c_int, c_int, _POINTER, _POINTER),
    "bpf_prog_test_run_opts": (c_int, c_int, _POINTER),
    "bpf_prog_load": (c_int, c_uint32, c_char_p, c_char_p, c_char_p, c_size_t, _POINTER),
    "bpf_prog_query": (c_int, c_int, c_uint32, c_uint32, _POINTER, _POINTER, _POINTER),
    "bpf_prog_get_fd_by_id": (c_int, c_uint32),
    "bpf_link_get_next_id": (c_int, c_uint32, _POINTER),
    "bpf_link_get_fd_by_id": (c_int, c_uint32),
    "bpf_link_update": (c_int, c_int, c_int, _POINTER),
    "bpf_link_detach": (c_int, c_int),
}
# These take microseconds, and getting the interpreter's lock back from a busy thread takes a millisecond.
_KEEPING_THE_LOCK = (
    "bpf_map_lookup_elem_flags",
    "bpf_map_update_elem",
    "bpf_map_delete_elem",
    "bpf_map_get_next_key",
    "bpf_map_lookup_batch",
    "bpf_map_lookup_and_delete_batch",
)
_FILE_NAME = "libbpf.so.1"


@cache
def libbpf() -> ctypes.CDLL:
    try:
        library = ctypes.CDLL(_FILE_NAME, use_errno=True)
    except OSError:
        raise KernelError("libbpf 1.x is not installed; run: sudo apt-get install libbpf1") from None
    for name, (result, *arguments) in _SIGNATURES.items():
        if not hasattr(library, name):
            raise KernelError(f"this libbpf is too old, and lacks {name}; run: sudo apt-get install libbpf1")
        if name in _KEEPING_THE_LOCK:
            setattr(library, name, getattr(ctypes.PyDLL(_FILE_NAME), name))
        function = getattr(library, name)
        function.restype, function.argtypes = result, arguments
    if not os.environ.get("PCN_DEBUG"):
        library.libbpf_set_print(None)
    return library


def checked(result: int, action: str) -> int:
    """libbpf returns a negative error number on failure. `action` completes "cannot ..."."""
    if result >= 0:
        return result
    lacking = missing_privileges() if -result in (errno.EPERM, errno.EACCES) else None
    raise KernelError(f"cannot {action}: {lacking or os.strerror(-result)}", -result)


def verifier_log() -> "ctypes.Array[ctypes.c_char]":
    return ctypes.create_string_buffer(_LOG_BYTES)


def checked_load(result: int, name: str, log: "ctypes.Array[ctypes.c_char]") -> int:
    """Like `checked`, with the verifier's last words."""
    try:
        return checked(result, f"load the {name} program")
    except KernelError as error:
        verifier_lines = log.value.decode(errors="replace").splitlines()[-_LOG_LINES_SHOWN:]
        message = "\n".join([f"{error}; `pcn doctor` checks this machine", *verifier_lines])
        raise KernelError(message, error.errno) from None


class OpenOptions(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        ("object_name", c_char_p),
        ("relaxed_maps", ctypes.c_bool),
        ("pin_root_path", c_char_p),
        ("unused", c_uint32),
        ("kconfig", c_char_p),
        ("btf_custom_path", c_char_p),
        ("kernel_log_buf", c_void_p),
        ("kernel_log_size", c_size_t),
        ("kernel_log_level", c_uint32),
    )


class ProgramOptions(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        ("attempts", c_int),
        ("expected_attach_type", c_uint32),
        ("prog_btf_fd", c_uint32),
        ("prog_flags", c_uint32),
        ("unused", c_uint32 * 16),
        ("log_level", c_uint32),
        ("log_size", c_uint32),
        ("log_buf", c_void_p),
    )


class TestRunOptions(ctypes.Structure):
    _fields_ = (
        ("sz", c_size_t),
        ("data_in", c_char_p),
        ("data_out", c_void_p),
        ("data_size_in", c_uint32),
        ("data_size_out", c_uint32),
        ("ctx_in", c_char_p),
        ("ctx_out", c_void_p),
        ("ctx_size_in", c_uint32),
        ("ctx_size_out", c_uint32),
        ("retval", ctypes.c_int32),
        ("repeat", c_int),
        ("duration", c_uint32),
        ("flags", c_uint32),
        ("cpu", c_uint32),
        ("batch_size", c_uint32),
    )
