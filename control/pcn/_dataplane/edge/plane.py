"""The boundary programs on real interfaces, with their state pinned so that they outlive the process."""

import errno
import logging
import struct
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass

from pcn._dataplane.attach import AFTER_MARKER, BEFORE_MARKER, Attachments, AttachPoint
from pcn._dataplane.bpf import Map
from pcn._dataplane.edge.generation import ENTER, LEAVE, STATE_MAPS, load_generation
from pcn._dataplane.edge.interface import EdgeConfig, FlowKey
from pcn._dataplane.edge.probes import ProbeSender
from pcn._dataplane.edge.state import EdgeState
from pcn._dataplane.edge.structs import U64
from pcn._dataplane.interfaces import Device, find_device
from pcn._dataplane.loader import Loaded, LoaderName, MapsDiffer
from pcn._dataplane.pins import Pins
from pcn._errors import ConflictError, KernelError, PcnError
from pcn._rules.link import Hook
from pcn._rules.text import printable

PIN_FORMAT = 1
"""Raise it with any change to the layout or meaning of a map in STATE_MAPS."""

ROLE = "edge"

# The marker must see packets after they are coloured, and before their marks are taken off.
_PLACES: tuple[tuple[str, Hook, int], ...] = (
    (LEAVE, "tc-ingress", AFTER_MARKER),
    (ENTER, "tc-egress", BEFORE_MARKER),
)
_U32 = struct.Struct("I")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _InForce:
    config: EdgeConfig
    loaded: Loaded


class KernelEdge(EdgeState):
    """The EdgeDataPlane of this network namespace. `pins` and `attachments` stay the caller's."""

    def __init__(self, pins: Pins, attachments: Attachments, loader: LoaderName | None = None) -> None:
        self._pins, self._attachments, self._loader = pins, attachments, loader
        self._probes = ProbeSender()
        self._in_force: _InForce | None = None
        self._waiting: list[str] = []

    def configure(self, config: EdgeConfig) -> None:
        previous = self._in_force
        if previous and previous.config == config:
            return
        if previous:
            loaded, is_pinned = load_generation(config, _state_of(previous.loaded), self._loader), True
        else:
            loaded, is_pinned = self._load_first(config)
        try:
            self._add_peers(loaded.maps, config.peers)
            self._attach(_InForce(config, loaded))
            if not is_pinned:
                self._pin(loaded)
        except PcnError:
            if previous:
                with suppress(PcnError):
                    self._attach(previous)
            loaded.close()
            raise
        self._in_force = _InForce(config, loaded)
        self._settle_on(loaded.maps, config)
        if previous:
            previous.loaded.close()

    def _load_first(self, config: EdgeConfig) -> tuple[Loaded, bool]:
        """Also returns whether the state is pinned. Pins that attached programs use stay until those go."""
        self._pins.refuse_newer(ROLE, PIN_FORMAT)
        found = self._pins.format_of(ROLE)
        with ExitStack() as handles:
            pinned = {}
            for path in (self._pins.directory / ROLE / name for name in STATE_MAPS):
                if found == PIN_FORMAT and path.exists():
                    pinned[path.name] = Map.from_pin(path)
                    handles.callback(pinned[path.name].close)
            if len(pinned) == len(STATE_MAPS):
                with suppress(MapsDiffer):
                    return load_generation(config, pinned, self._loader), True
            loaded = load_generation(config, {}, self._loader)
            _carry_over(pinned, loaded.maps)
        if found is None:
            self._pin(loaded)
        else:
            log.warning(
                "replacing the boundary's pinned maps (format %d), which are another version's", found
            )
        return loaded, found is None

    def _pin(self, loaded: Loaded) -> None:
        self._pins.replace(ROLE, PIN_FORMAT, Loaded({}, _state_of(loaded)))

    def interfaces_changed(self) -> None:
        if self._in_force:
            self._attach(self._in_force)

    def waiting_interfaces(self) -> list[str]:
        return list(self._waiting)

    def _attach(self, wanted: _InForce) -> None:
        """Does all that it can, and then raises the first failure."""
        devices = [device for name in wanted.config.inside if (device := find_device(name))]
        inside = wanted.loaded.maps["edge_inside"]
        for device in devices:
            inside.set(device.ifindex, _U32.pack(device.has_ethernet))
        attached, failures = set(), []
        for device in devices:
            try:
                self._attach_to(device, wanted.loaded)
                attached.add(device.name)
            except PcnError as failure:
                if not (isinstance(failure, KernelError) and failure.errno == errno.ENODEV):
                    failures.append(ConflictError(f"edge.inside: {printable(device.name)}: {failure}"))
        self._waiting = [name for name in wanted.config.inside if name not in attached]
        points = {AttachPoint(hook, device.ifindex) for device in devices for _, hook, _ in _PLACES}
        self._attachments.keep_only(ROLE, points)
        for key in set(inside) - {_U32.pack(device.ifindex) for device in devices}:
            inside.delete(key)
        if failures:
            raise failures[0]

    def _attach_to(self, device: Device, loaded: Loaded) -> None:
        for program, hook, order in _PLACES:
            self._attachments.attach(ROLE, loaded.programs[program], hook, device, order)

    def send_probe(self, key: FlowKey, peer: str, probe_id: int) -> None:
        assert self._in_force is not None
        self._maps["edge_probes_out"].set(U64.pack(probe_id), U64.pack(self._known_peer(peer)))
        self._probes.send(key, self._in_force.config.dscp[0], probe_id)

    def close(self) -> None:
        self._probes.close()
        if self._in_force:
            self._in_force.loaded.close()
        self._in_force = self._flow_table = None

    def detach(self) -> None:
        """Needs no `configure` first, so it also clears what an earlier process left."""
        self._attachments.keep_only(ROLE, ())
        self._pins.remove(ROLE)
        self.close()


def _state_of(loaded: Loaded) -> dict[str, Map]:
    return {name: loaded.maps[name] for name in STATE_MAPS}


def _carry_over(old: Mapping[str, Map], new: Mapping[str, Map]) -> None:
    """Copy the entries of maps that differ only in how many they can hold."""
    for name, source in old.items():
        if source.shape._replace(entries=0) == new[name].shape._replace(entries=0):
            for key in list(source):
                if (value := source.get(key)) is not None:
                    with suppress(KernelError):  # it has shrunk; the store still has the flows
                        new[name].set(key, value)
