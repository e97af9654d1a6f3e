"""Loading an object's programs and maps, by whichever loader was chosen."""

import importlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal, Protocol, cast

from pcn._dataplane.bpf import Map, Program
from pcn._dataplane.privileges import missing_privileges
from pcn._errors import KernelError

OBJECTS = Path(__file__).parent / "objects"
OBJECT_NAMES = ("marker", "edge")

LoaderName = Literal["libbpf", "bcc"]

default_loader: LoaderName = "libbpf"
"""Used where a caller names none. The test suite changes it, to run the same tests under each loader."""


class MapsDiffer(KernelError):
    """The maps offered for reuse are not the ones that the program defines."""


@dataclass(frozen=True)
class LoadRequest:
    name: str
    """Of bpf/NAME.bpf.c; or the absolute path of an object, without its ending."""
    constants: Mapping[str, int] = field(default_factory=dict)
    programs: Collection[str] | None = None
    """Default: all of them."""
    entries: Mapping[str, int] = field(default_factory=dict)
    """Sizes of maps, where the source's are not wanted."""
    reuse: Mapping[str, Map] | None = None
    """Maps of an earlier load, which stay the caller's to close. The others are new."""


@dataclass
class Loaded:
    programs: dict[str, Program]
    maps: dict[str, Map]
    """By the names in the source; a global is an array of one entry."""

    def close(self) -> None:
        for handle in (*self.programs.values(), *self.maps.values()):
            handle.close()


class _Loader(Protocol):
    def load(self, request: LoadRequest) -> Loaded: ...


def load(request: LoadRequest, loader: LoaderName | None = None) -> Loaded:
    if lacking := missing_privileges():
        raise KernelError(f"cannot load BPF programs: {lacking}", 1)
    module = importlib.import_module(f"pcn._dataplane.{loader or default_loader}_loader")
    return cast(_Loader, module).load(request)
