"""Pre-Congestion Notification for Linux.

`Client` talks to a running pcnd, and `Node` is what pcnd serves. The names listed here, `pcn.lab` and
`pcn.testing` are public and stay compatible. Names that begin with an underscore are not.
"""

import importlib
from typing import TYPE_CHECKING

from pcn._errors import (
    AccessError,
    BlockedError,
    ConflictError,
    KernelError,
    NotFoundError,
    PcnError,
    SettingsError,
    StateError,
    UnreachableError,
)
from pcn._version import VERSION

if TYPE_CHECKING:
    from pcn._client.client import Client
    from pcn._node.node import Node
    from pcn._rules.edge.aggregate import Aggregate
    from pcn._rules.edge.flow import Flow
    from pcn._rules.link import LinkSettings
    from pcn._rules.preview import Preview
    from pcn._rules.settings import Settings, parse_settings
    from pcn._rules.settings_file import load_settings
    from pcn._rules.status import Alarm, Event, LinkStats, Status

__version__ = VERSION
__all__ = [
    "AccessError",
    "Aggregate",
    "Alarm",
    "BlockedError",
    "Client",
    "ConflictError",
    "Event",
    "Flow",
    "KernelError",
    "LinkSettings",
    "LinkStats",
    "Node",
    "NotFoundError",
    "PcnError",
    "Preview",
    "Settings",
    "SettingsError",
    "StateError",
    "Status",
    "UnreachableError",
    "load_settings",
    "parse_settings",
]

# Imported on first use, so that a short command does not pay for all of them.
_HOMES = {
    "_client.client": ("Client",),
    "_node.node": ("Node",),
    "_rules.edge.aggregate": ("Aggregate",),
    "_rules.edge.flow": ("Flow",),
    "_rules.link": ("LinkSettings",),
    "_rules.preview": ("Preview",),
    "_rules.settings": ("Settings", "parse_settings"),
    "_rules.settings_file": ("load_settings",),
    "_rules.status": ("Alarm", "Event", "LinkStats", "Status"),
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        for module, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"pcn.{module}"), name)
        raise AttributeError(f"module 'pcn' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return __all__
