"""The boundary programs on real interfaces, with their state pinned so that they outlive the process."""

import errno
import logging
from collections import deque
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

from pcn._dataplane.attach import AFTER_MARKER, BEFORE_MARKER, Attachments, AttachPoint
from pcn._dataplane.bpf import Map
from pcn._dataplane.edge.generation import (
    ENTER,
    LEAVE,
    fill,
    forget_other_devices,
    forget_other_peers,
    write_devices,
)
from pcn._dataplane.edge.interface import EdgeConfig
from pcn._dataplane.edge.maps import STATE_MAPS, EdgeMaps
from pcn._dataplane.edge.probes import Boundary, ProbeSender
from pcn._dataplane.edge.sides import Sides
from pcn._dataplane.interfaces import Device, DeviceDetails
from pcn._dataplane.loader import Loaded, LoaderName, LoadRequest, load
from pcn._dataplane.pins import Pins, Superseded
from pcn._dataplane.stacks import Stacks
from pcn._errors import ConflictError, KernelError, PcnError
from pcn._rules.alarm_kinds import AlarmKind, Faults
from pcn._rules.link import Hook
from pcn._rules.text import printable

PIN_FORMAT = 2
"""Raise it when STATE_MAPS or the entries of `edge_flows` change. Any other map that changes is renamed."""

ROLE = "edge"

# The marker must see packets after they are coloured, and before their marks are taken off.
_PLACES: tuple[tuple[str, Hook, int], ...] = (
    (LEAVE, "tc-ingress", AFTER_MARKER),
    (ENTER, "tc-egress", BEFORE_MARKER),
)
_INSPECTIONS_PER_TURN = 8

_MISSING = "inside interface {} does not exist; the edge attaches when it appears"
_REMOVED = (
    "a program of the edge is gone from this interface, so flows are not protected and marks can leave; "
    "apply the settings again to restore it"
)
_ASTRAY = "flows that arrive here may take another path than their probes: {}"
_HIDDEN = (
    "{} runs before the edge at {}, and a packet that it takes never reaches the edge; "
    "add it again behind the edge, as a tc filter of priority 100 or more"
)

_log = logging.getLogger(__name__)


class _Generation(NamedTuple):
    config: EdgeConfig
    loaded: Loaded


class EdgePrograms:
    """A change is `prepare`, which can fail, then `commit` or `abandon`. Calls must not overlap."""

    def __init__(self, pins: Pins, attachments: Attachments, loader: LoaderName | None = None) -> None:
        pins.refuse_newer(ROLE, PIN_FORMAT)
        self._pins, self._attachments, self._loader = pins, attachments, loader
        self._in_force: _Generation | None = None
        self._prepared: _Generation | None = None
        self._superseded: Superseded | None = None
        self._is_inherited = ROLE in attachments.roles()
        self._boundary = Boundary()
        self._faults: Faults = {}
        self._hindered: dict[int, list[tuple[tuple[AlarmKind, str], str]]] = {}
        self._turns: deque[Device] = deque()

    def prepare(self, config: EdgeConfig | None) -> None:
        """Attach programs with these settings, or with None take them off. No state is lost."""
        if config and not (self._prepared and self._prepared.config == config):
            self._prepared = _Generation(config, self._load())
            fill(self._prepared.loaded.maps, config)
        elif not config:
            self._prepared = None
        self._attach(self._prepared)

    def _load(self) -> Loaded:
        if self._in_force:
            state = {name: self._in_force.loaded.maps[name] for name in STATE_MAPS}
            return load(LoadRequest(ROLE, reuse=state), self._loader)
        lasting = set(STATE_MAPS) - {"edge_flows"}
        loaded, old = self._pins.load(LoadRequest(ROLE), PIN_FORMAT, self._loader, STATE_MAPS, lasting)
        self._superseded = old
        if old and "edge_flows" in old.maps:
            _copy_flows(old.maps["edge_flows"], loaded.maps["edge_flows"])
        return loaded

    def open_maps(self) -> EdgeMaps:
        """Those of the prepared programs, and of all their successors."""
        assert self._prepared is not None
        config, loaded = self._prepared
        return EdgeMaps(loaded.maps, config, ProbeSender(loaded, lambda: self._boundary))

    def commit(self) -> None:
        """Without programs, the flows and counters leave the kernel."""
        previous, self._in_force, self._is_inherited = self._in_force, self._prepared, False
        if previous and previous is not self._in_force:
            previous.loaded.close()
        if self._in_force is None:
            self._pins.remove(ROLE)
            return
        if old := self._superseded:
            self._pins.replace(ROLE, PIN_FORMAT, self._in_force.loaded, STATE_MAPS)
            _log.info("the edge's pinned maps were upgraded, since %s", old.reason)
            self._forget_superseded()
        forget_other_peers(self._in_force.loaded.maps, self._in_force.config)

    def abandon(self) -> None:
        abandoned, self._prepared = self._prepared, self._in_force
        if not self._is_inherited:  # An earlier process's flows are better carried by either version.
            with suppress(PcnError):  # The first failure is the one to report, and `faults` shows this one.
                self._attach(self._in_force)
                if self._in_force is None:
                    self._pins.remove(ROLE)
        if abandoned and abandoned is not self._in_force:
            abandoned.loaded.close()
        self._forget_superseded()

    def _forget_superseded(self) -> None:
        if self._superseded:
            self._superseded.close()
        self._superseded = None

    def interfaces_changed(self) -> None:
        """Attach to inside interfaces that have appeared, and forget those that have gone."""
        if self._in_force:
            self._attach(self._in_force)

    def faults(self) -> Faults:
        """What keeps the programs from their work now."""
        if self._in_force:
            self._inspect_some(self._in_force.loaded)
        return self._faults | {
            alarm: message for found in self._hindered.values() for alarm, message in found
        }

    def _inspect_some(self, loaded: Loaded) -> None:
        for _ in range(min(_INSPECTIONS_PER_TURN, len(self._turns))):
            device = self._turns[0]
            self._turns.rotate(-1)
            with suppress(PcnError):  # The interface has just gone, and word of that is on its way.
                self._hindered[device.ifindex] = list(self._inspect(device, loaded))

    def _inspect(self, device: Device, loaded: Loaded) -> Iterator[tuple[tuple[AlarmKind, str], str]]:
        for program, hook, _ in _PLACES:
            ahead = self._attachments.ahead(ROLE, loaded.programs[program], AttachPoint(hook, device.ifindex))
            if ahead is None:
                yield ("edge_removed", device.name), _REMOVED
            elif ahead:
                yield ("edge_hidden", device.name), _HIDDEN.format(printable(", ".join(ahead)), hook)

    def _attach(self, wanted: _Generation | None) -> None:
        """Does all that it can, and then raises the first failure."""
        self._faults, self._hindered, self._turns = {}, {}, deque()
        if wanted is None:
            self._attachments.keep_only(ROLE, ())
            return
        stacks, maps = Stacks(), wanted.loaded.maps
        sides = Sides(stacks, wanted.config.inside, probes=wanted.config.encoding == "psdm")
        table, self._boundary = sides.table(), sides.boundary()
        stacks.write_ifbs(maps["ifbs"])
        write_devices(maps, table)
        missing = [name for name in wanted.config.inside if name not in stacks.by_name]
        self._faults = sides.faults() | {
            ("interface_missing", name): _MISSING.format(name) for name in missing
        }
        failures = []
        for ifindex, details in sides.attached.items():
            self._turns.append(device := Device(details.name, ifindex, details.has_ethernet))
            try:
                self._attach_to(device, wanted.loaded)
            except PcnError as failure:
                if not _is_gone(failure):
                    failures.append(ConflictError(f"edge.inside: {printable(device.name)}: {failure}"))
        points = {AttachPoint(hook, ifindex) for ifindex in sides.attached for _, hook, _ in _PLACES}
        points.update(self._attach_outside(sides.arrivals.values(), wanted.loaded))
        self._attachments.keep_only(ROLE, points)
        forget_other_devices(maps, table)
        if failures:
            raise failures[0]

    def _attach_to(self, device: Device, loaded: Loaded) -> None:
        for program, hook, order in _PLACES:
            self._attachments.attach(ROLE, loaded.programs[program], hook, device, order)

    def _attach_outside(self, devices: Iterable[DeviceDetails], loaded: Loaded) -> Iterator[AttachPoint]:
        """No setting names these, so none is refused for them."""
        program, hook, order = _PLACES[0]
        for details in devices:
            try:
                device = Device(details.name, details.ifindex, details.has_ethernet)
                self._attachments.attach(ROLE, loaded.programs[program], hook, device, order)
            except PcnError as failure:
                if not _is_gone(failure):
                    self._faults["probe_path", details.name] = _ASTRAY.format(failure)
            else:
                yield AttachPoint(hook, details.ifindex)

    def close(self) -> None:
        """The kernel carries on with the flows and settings that it has."""
        if self._in_force:
            self._in_force.loaded.close()
        self._in_force = self._prepared = None


def _is_gone(failure: PcnError) -> bool:
    return isinstance(failure, KernelError) and failure.errno == errno.ENODEV


def _copy_flows(old: Map, new: Map) -> None:
    """Before the new programs see a packet. An entry only ever grows at its end, which is filled with 0."""
    if old.shape.key_bytes == new.shape.key_bytes and old.shape.value_bytes <= new.shape.value_bytes:
        for key, value in old.items():
            new.set(key, value)
