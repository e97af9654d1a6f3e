"""The pin that stands for one attachment."""

from pathlib import Path
from typing import Literal, NamedTuple, Self, cast, get_args

from pcn._errors import StateError
from pcn._rules.link import Hook

Mode = Literal["tcx", "clsact", "xdp-native", "xdp-generic"]


class AttachPoint(NamedTuple):
    hook: Hook
    ifindex: int


class HookPin(NamedTuple):
    """Its name tells all of this. It is a BPF link, or for clsact a symbolic link to the filter's name."""

    role: str
    point: AttachPoint
    order: int
    mode: Mode

    @classmethod
    def at(cls, path: Path) -> Self:
        match path.name.split("_"):
            case [role, hook, ifindex, order, mode] if (
                hook in get_args(Hook) and mode in get_args(Mode) and (ifindex + order).isdecimal()
            ):
                return cls(role, AttachPoint(cast(Hook, hook), int(ifindex)), int(order), cast(Mode, mode))
        raise StateError(
            f"{path} is not a pin that this version knows; install the newer pcn again, or remove that file"
        )

    @property
    def name(self) -> str:
        return "_".join(map(str, (self.role, *self.point, self.order, self.mode)))
