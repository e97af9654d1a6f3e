"""The node's links in the kernel: the marker's programs on their hooks, and their settings in its maps."""

import logging
from collections.abc import Collection
from dataclasses import dataclass, replace

from pcn._dataplane import layout
from pcn._dataplane.attach import Attachments, AttachPoint
from pcn._dataplane.bpf import Program
from pcn._dataplane.interfaces import InterfaceWatch, find_device
from pcn._dataplane.loader import LoaderName, LoadRequest
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._dataplane.pins import Pins, Superseded
from pcn._dataplane.slots import wait_for_running_programs
from pcn._dataplane.stacks import Stacks
from pcn._dataplane.tallies import Tallies
from pcn._errors import ConflictError, PcnError
from pcn._node.link_sampler import LinkSampler
from pcn._rules.link import Hook, LinkSettings
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import Settings, clashes

ROLE = "marker"

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LiveLink:
    settings: LinkSettings
    placed: Placed
    obstacle: str | None = None
    """Why it is waiting."""

    @property
    def point(self) -> AttachPoint | None:
        return self.placed.device and AttachPoint(self.placed.hook, self.placed.device.ifindex)

    def waiting(self, obstacle: str) -> "LiveLink":
        return replace(self, placed=self.placed._replace(device=None), obstacle=obstacle)


class Marking:
    """A change is `prepare`, which can fail and alters no packet's fate, then `commit` or `abandon`."""

    def __init__(self, pins: Pins, attachments: Attachments, loader: LoaderName | None) -> None:
        self._pins, self._attachments = pins, attachments
        was_pinned = pins.format_of(ROLE) is not None
        self._loaded, self._superseded = pins.load(
            LoadRequest(ROLE), layout.PIN_FORMAT, loader, layout.STATE_MAPS
        )
        self._has_new_maps = self._superseded is not None or not was_pinned
        self.maps = MarkerMaps(self._loaded.maps)
        self.sampler = LinkSampler(self.maps.tallies)
        self.links: dict[str, LiveLink] = {}
        self.notes: list[str] = []
        self.settings = Settings()
        self._points_in_force = attachments.points(ROLE)
        self._changes = InterfaceWatch()
        self._stacks: Stacks | None = None

    def stacks(self) -> Stacks:
        """Read again only after a change, since a node may have thousands of devices."""
        if self._changes.drain():
            self._stacks = None
        if self._stacks is None:
            self._stacks = Stacks()
            self._stacks.write_ifbs(self._loaded.maps["ifbs"])
        return self._stacks

    def program(self, hook: Hook) -> Program:
        return self._loaded.programs[layout.PROGRAM_NAMES[hook]]

    def hindered(self) -> list[str]:
        """The links that wait although their interface is there."""
        waiting = {
            name: link.settings.interface or name for name, link in self.links.items() if link.obstacle
        }
        return [name for name, interface in waiting.items() if find_device(interface)]

    def fill_new_maps(self, settings: Settings) -> None:
        """At start, so that the programs meter from the moment at which they replace a predecessor's."""
        if self._has_new_maps:
            self.maps.put_in_force({name: self._locate(settings, name).placed for name in settings.links})

    def prepare(
        self, settings: Settings, must_attach: Collection[str], recheck: Collection[str]
    ) -> dict[str, LiveLink]:
        """Attach where needed. Links that are neither changed nor in `recheck` are taken to be in place."""
        same_context = (settings.domain, settings.peers) == (self.settings.domain, self.settings.peers)
        own_names = {name: device.name for name, device in self.stacks().by_name.items()}
        prepared, clashing = {}, clashes(settings, own_names)
        for name, link in settings.links.items():
            known = self.links.get(name)
            if name in clashing:  # An altname has come to mean the interface of another link.
                prepared[name] = self._locate(settings, name).waiting(clashing[name])
                continue
            if known and same_context and known.settings is link and name not in recheck:
                prepared[name] = known
                continue
            prepared[name] = live = self._attach(self._locate(settings, name))
            if live.obstacle and name in must_attach:
                raise ConflictError(f"links.{name}.interface: {live.obstacle}")
        return prepared

    def _locate(self, settings: Settings, name: str) -> LiveLink:
        link = settings.links[name]
        device = find_device(link.interface or name)
        if device and link.hook == "xdp":
            device = device._replace(members=self.stacks().xdp_members(device.ifindex))
        obstacle = None if device else f"there is no interface {link.interface}"
        return LiveLink(link, Placed(plan_link(settings, name), link.hook, device), obstacle)

    def _attach(self, link: LiveLink) -> LiveLink:
        _, hook, device = link.placed
        try:
            if device:
                self._attachments.attach(ROLE, self.program(hook), hook, device)
        except PcnError as error:
            return link.waiting(f"cannot attach to {link.settings.interface}: {error}")
        return link

    def commit(self, settings: Settings, prepared: dict[str, LiveLink]) -> None:
        watched = {name: link.placed.plan for name, link in prepared.items() if link.settings.watch}
        with self.sampler.changing_to(watched):
            self.maps.put_in_force({name: link.placed for name, link in prepared.items()})
            self.settings, self.links = settings, prepared
            self._points_in_force = {link.point for link in prepared.values() if link.point}
            self._detach_unused()
            if superseded := self._superseded:
                self._superseded = None
                self._retire(superseded)

    def abandon(self) -> None:
        self._detach_unused()

    def _detach_unused(self) -> None:
        try:
            self._attachments.keep_only(ROLE, self._points_in_force)
        except PcnError as error:  # With no settings, the program passes everything. The next change retries.
            _log.warning("a program that is no longer needed stays attached: %s", error)

    def _retire(self, old: Superseded) -> None:
        wait_for_running_programs()
        can_read = Tallies.can_read(old.maps)
        if can_read:
            self.maps.tallies.carry_over(Tallies(old.maps))
        self._pins.replace(ROLE, layout.PIN_FORMAT, self._loaded, layout.STATE_MAPS)
        old.close()
        counters = "were carried over" if can_read else "start from zero"
        note = f"the pinned maps were replaced, since {old.reason}; the counters {counters}"
        if can_read and old.pin_format < layout.PIN_FORMAT:  # An upgrade, in which nothing was lost.
            _log.info(note)
        else:
            self.notes.append(note)

    def close(self) -> None:
        self._changes.close()
        self.sampler.close()
        self._loaded.close()
