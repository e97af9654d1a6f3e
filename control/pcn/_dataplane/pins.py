"""The pin directory, which keeps maps and attachments alive while no process holds them.

PIN_DIR/net-COOKIE/       one for each network namespace, since ifindexes repeat between them
    marker/, edge/        an object's maps, and `format`, which holds their format's number
    hooks/                one pin for each attachment
"""

import dataclasses
import fcntl
import os
import shutil
import struct
from collections.abc import Collection
from pathlib import Path

from pcn._dataplane.bpf import ARRAY, Map, MapShape
from pcn._dataplane.bpffs import SYSTEM_BPFFS, ensure_bpffs, shares_namespace_with_init
from pcn._dataplane.interfaces import namespace_cookie
from pcn._dataplane.loader import Loaded, LoaderName, LoadRequest, MapsDiffer, load
from pcn._errors import ConflictError, StateError

DEFAULT_PIN_DIR = SYSTEM_BPFFS / "pcn"
NAMESPACE_PREFIX = "net-"
_FORMAT = "format"


@dataclasses.dataclass
class Superseded:
    """Pinned maps that the new programs cannot use. The attached programs still do."""

    pin_format: int
    maps: dict[str, Map]
    reason: str = ""

    def close(self) -> None:
        for handle in self.maps.values():
            handle.close()


class Pins:
    """One network namespace's directory, locked against other processes until it is closed."""

    def __init__(self, directory: Path, is_fleeting: bool = False) -> None:
        self.directory = directory
        self.is_fleeting = is_fleeting
        """On a file system that goes when this process's mount namespace does."""
        try:
            directory.mkdir(mode=0o700, exist_ok=True)
            self._lock = os.open(directory, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise StateError(f"cannot use {directory}: {error.strerror}") from None
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            self.close()
            raise ConflictError(f"a running pcnd is using {directory.parent}; stop it first") from None

    @classmethod
    def of_this_namespace(cls, pin_dir: Path) -> "Pins":
        mounted = ensure_bpffs(pin_dir.absolute())
        return cls(namespace_directory(pin_dir), mounted and not shares_namespace_with_init("mnt"))

    def format_of(self, name: str) -> int | None:
        """None if the object has no maps here, or if pinning them never finished."""
        path = self.directory / name / _FORMAT
        if not path.exists():
            return None
        pinned = Map.from_pin(path)
        try:
            return int.from_bytes(pinned.get(0) or b"", "little")
        finally:
            pinned.close()

    def refuse_newer(self, name: str, pin_format: int) -> None:
        if (found := self.format_of(name)) is not None and found > pin_format:
            raise StateError(
                f"{self.directory / name} has pin format {found}, and this version knows formats up to "
                f"{pin_format}; install the newer pcn again, or run `pcn detach` to start afresh"
            )

    def load(
        self,
        request: LoadRequest,
        pin_format: int,
        loader: LoaderName | None = None,
        state: Collection[str] | None = None,
        lasting: Collection[str] = (),
    ) -> tuple[Loaded, Superseded | None]:
        """Load an object onto its pinned maps, or onto new ones, which it pins.

        `state` names the maps to pin, if not all. If the pinned maps do not fit, they are returned beside
        new, unpinned ones: fill those, move the attachments to the new programs, and then call `replace`.
        The maps in `lasting` mean the same in every format, so they go on as they are.
        """
        self.refuse_newer(request.name, pin_format)
        found = self.format_of(request.name)
        if found is None:
            loaded = load(request, loader)
            self.replace(request.name, pin_format, loaded, state)
            return loaded, None
        paths = (path for path in (self.directory / request.name).iterdir() if path.name != _FORMAT)
        pinned = Superseded(found, {path.name: Map.from_pin(path) for path in paths})
        pinned.reason = f"they have format {found}, not {pin_format}"
        if found == pin_format:
            try:
                loaded = load(dataclasses.replace(request, reuse=pinned.maps), loader)
            except MapsDiffer as difference:
                pinned.reason = str(difference)
            else:
                if not (absent := set(state or loaded.maps) - pinned.maps.keys()):
                    pinned.close()
                    return loaded, None
                loaded.close()
                pinned.reason = f"the map {min(absent)} is missing"
        kept = {name: handle for name, handle in pinned.maps.items() if name in lasting}
        try:
            return load(dataclasses.replace(request, reuse=kept), loader), pinned
        except MapsDiffer:
            return load(request, loader), pinned

    def replace(
        self, name: str, pin_format: int, loaded: Loaded, state: Collection[str] | None = None
    ) -> None:
        """Pin an object's maps in place of any others. A crash leaves one whole set, or none."""
        staging, outgoing = self.directory / f"{name}-new", self.directory / f"{name}-old"
        for leftover in (staging, outgoing):
            shutil.rmtree(leftover, ignore_errors=True)
        staging.mkdir()
        for map_name in state or loaded.maps:
            loaded.maps[map_name].pin(staging / map_name)
        stamp = Map.create("pcn_format", MapShape(ARRAY, 4, 4, 1))
        stamp.set(0, struct.pack("I", pin_format))
        stamp.pin(staging / _FORMAT)
        stamp.close()
        if (self.directory / name).exists():
            (self.directory / name).rename(outgoing)
        staging.rename(self.directory / name)
        shutil.rmtree(outgoing, ignore_errors=True)

    def remove(self, name: str) -> None:
        """Unpin an object's maps."""
        shutil.rmtree(self.directory / name, ignore_errors=True)

    def close(self) -> None:
        if self._lock >= 0:
            os.close(self._lock)
            self._lock = -1


def namespace_directory(pin_dir: Path) -> Path:
    return pin_dir.absolute() / f"{NAMESPACE_PREFIX}{namespace_cookie()}"
