"""Keeps an eye on the links in force, and describes them."""

import logging
import time
from collections import deque

from pcn._dataplane.attach import Attachments
from pcn._errors import PcnError
from pcn._node.alarms import Alarms
from pcn._node.events import Events
from pcn._node.marking import ROLE, LiveLink, Marking
from pcn._node.queues import Queues
from pcn._rules.alarm_kinds import Faults
from pcn._rules.domain import DomainSettings
from pcn._rules.link_monitor import ALARMS_OF_SETTINGS, LinkMonitor, Reading
from pcn._rules.settings import link_warnings
from pcn._rules.status import BucketStats, LinkState, LinkStats

# Asking the kernel about a tc filter takes milliseconds, so a node with many links takes them in turns.
_INSPECTIONS_PER_TURN = 16

_REMOVED = "someone else removed the program, so nothing is metered; apply the settings again to restore it"
_GENERIC_XDP = 'the driver has no XDP, so it runs in the slow generic mode; hook = "tc-ingress" is faster'

_log = logging.getLogger(__name__)


class LinkReports:
    def __init__(
        self, marking: Marking, attachments: Attachments, alarms: Alarms, events: Events, queues: Queues
    ) -> None:
        self._queues = queues
        self._marking, self._attachments, self._alarms, self._events = marking, attachments, alarms, events
        self._monitors: dict[str, LinkMonitor] = {}
        self._followed: dict[str, LiveLink] = {}
        self._ahead: dict[str, list[str] | None] = {}
        self._turns: deque[str] = deque()
        self._device_faults: Faults = {}
        self._device_warnings: dict[str, str | None] = {}

    def follow(self) -> None:
        """After the links may have changed."""
        earlier, links, settings = self._followed, self._marking.links, self._marking.settings
        self._followed = links
        self._monitors = {
            name: self._monitors.get(name) or LinkMonitor(settings, name, self._read(name)) for name in links
        }
        self._ahead = {name: ahead for name, ahead in self._ahead.items() if links.get(name) is earlier[name]}
        for name, link in (earlier | links).items():
            if name not in links or link is not earlier.get(name):
                self._alarms.clear("link_removed", name)
                if name in links and link.obstacle:
                    self._alarms.report("link_waiting", name, link.obstacle)
                else:
                    self._alarms.clear("link_waiting", name)
        for name, before in earlier.items():
            if name not in links or links[name].placed.plan != before.placed.plan:
                for kind in ALARMS_OF_SETTINGS:
                    self._alarms.clear(kind, name)
        for name in links.keys() & earlier.keys():
            if (links[name].settings, links[name].placed.plan) != (
                earlier[name].settings,
                earlier[name].placed.plan,
            ):
                self._monitors[name].configure(settings)
            if links[name].point != earlier[name].point:
                self._announce(name, links[name])
        self._follow_devices()

    def _follow_devices(self) -> None:
        """What the devices hide from the links, wherever their programs are in place."""
        stacks, earlier = self._marking.stacks(), self._device_faults
        self._device_faults, self._device_warnings, arrivals, is_leaving = {}, {}, [], False
        for name, link in self._marking.links.items():
            if link.point and (device := stacks.devices.get(link.point.ifindex)):
                if blind := stacks.why_blind(device, link.point.hook):
                    self._device_faults["sees_nothing", name] = blind
                self._device_warnings[name] = stacks.warning(device, link.point.hook)
                if link.settings.watch:  # It rewrites nothing.
                    continue
                is_leaving |= link.point.hook == "tc-egress"
                if link.point.hook == "tc-ingress":
                    arrivals += [device, *stacks.beneath(device)]
        if is_leaving or arrivals:
            self._device_faults |= stacks.gro_faults(None if is_leaving else arrivals)
        for alarm in earlier.keys() - self._device_faults.keys():
            self._alarms.clear(*alarm)
        self._report_device_faults()

    def _report_device_faults(self) -> None:
        for alarm, message in self._device_faults.items():
            self._alarms.report(*alarm, message)

    def _announce(self, name: str, link: LiveLink) -> None:
        self._events.publish("link_waiting" if link.obstacle else "link_attached", link=name)
        if not link.obstacle:  # Waiting is logged as an alarm.
            _log.info("link %s is attached to %s", name, link.settings.interface)

    def sample(self) -> None:
        """Once a second."""
        self.inspect_some()
        self._report_device_faults()
        self._queues.sample()
        for name, link in self._marking.links.items():
            alarms = self._monitors[name].take(self._read(name))
            if link.obstacle:
                alarms["link_waiting"] = link.obstacle
            elif self._ahead.get(name, []) is None:
                alarms["link_removed"] = _REMOVED
            for kind, message in alarms.items():
                self._alarms.report(kind, name, message)

    def inspect_some(self) -> None:
        if not self._turns:
            self._turns.extend(self._marking.links)
        for _ in range(min(_INSPECTIONS_PER_TURN, len(self._turns))):
            self.inspect(self._turns.popleft())

    def inspect(self, name: str) -> None:
        """Ask the kernel whether the program is still there, and what runs before it."""
        self._queues.inspect(name)
        if (link := self._marking.links.get(name)) and link.point:
            try:
                stacks = self._marking.stacks()
                if device := stacks.devices.get(link.point.ifindex):
                    self._device_warnings[name] = stacks.warning(device, link.point.hook)
                self._ahead[name] = self._attachments.ahead(
                    ROLE, self._marking.program(link.point.hook), link.point
                )
            except PcnError:  # The interface has just gone, and word of that is on its way.
                self._ahead.pop(name, None)

    def _read(self, name: str) -> Reading:
        tallies = self._marking.maps.tallies
        return Reading(time.monotonic_ns(), *tallies.read(name), tallies.not_pcn_bytes(name))

    def stats(self, name: str, domain: DomainSettings) -> LinkStats:
        link, reading = self._marking.links[name], self._read(name)
        plan, ahead = link.placed.plan, self._ahead.get(name, [])
        mode = self._attachments.mode(ROLE, link.point) if link.point else None
        state: LinkState = "waiting" if link.obstacle else "removed" if ahead is None else "attached"
        warnings = [
            link.obstacle,
            _REMOVED if state == "removed" else None,
            _GENERIC_XDP if mode == "xdp-generic" else None,
            self._device_warnings.get(name),
            *self._queues.warnings(name),
        ]
        buckets = {}
        for meter, fill_bytes in self._marking.maps.fills_bytes(name, plan, reading.time_ns).items():
            bucket = getattr(plan, meter)
            buckets[meter] = BucketStats(
                rate=bucket.rate,
                depth_bytes=bucket.depth_bytes,
                fill_bytes=fill_bytes,
                mark_below_bytes=getattr(bucket, "mark_below_bytes", None),
            )
        return LinkStats(
            name=name,
            interface=link.settings.interface or name,
            hook=link.settings.hook,
            state=state,
            mode=mode,
            counters=reading.counters,
            oddities=reading.oddities,
            rates=self._monitors[name].rates,
            buckets=buckets,
            ahead=ahead or [],
            warnings=[*filter(None, warnings), *link_warnings(domain, link.settings)],
            watching=bool(link.settings.watch),
            suggestion=self._marking.sampler.suggestion(name, domain.marking),
            not_pcn_rate=self._monitors[name].not_pcn_rate,
        )
