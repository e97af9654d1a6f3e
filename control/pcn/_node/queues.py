"""Keeps the links' own queues in the kernel, and judges those that someone else set up."""

import logging
from dataclasses import dataclass, replace

from pcn._dataplane import queue
from pcn._dataplane.interfaces import DeviceDetails, addresses_by_ifindex, device_details
from pcn._dataplane.pins import Pins
from pcn._dataplane.scheduler import read_scheduler
from pcn._errors import ConflictError, PcnError
from pcn._node.alarms import Alarms
from pcn._rules.interfaces import QueueFault
from pcn._rules.queue import QueuePlan, plan_queue
from pcn._rules.scheduler import filter_commands, queue_faults
from pcn._rules.settings import Settings

# After a failure the class overflows for a moment, until enough calls have been ended.
_OVERFLOW_SECONDS = 3
_OVERFLOW = (
    "calls are losing packets in the queue, since their class carries more than the line; lower the link's "
    "rates, set its overhead, or keep traffic that is not admitted out of the class (edge.unadmitted)"
)
# These state a speed, but can run faster. `pcn domain check` takes them at their word; an alarm does not.
_VIRTUAL, _NOMINAL_SPEED = ("veth", "tun", "bridge", "macvlan", "ipvlan", "vlan", "vxlan"), 10**10

_log = logging.getLogger(__name__)


@dataclass
class _Installed:
    plan: QueuePlan
    ifindex: int
    mtu: int
    fingerprint: object
    dropped: int
    seconds_dropping: int = 0


class Queues:
    def __init__(self, pins: Pins, alarms: Alarms) -> None:
        self._records, self._alarms = queue.QueueRecords(pins.directory), alarms
        self._settings = Settings()
        self._installed: dict[str, _Installed] = {}
        self._missing: dict[str, str] = {}
        self._faults: dict[str, list[QueueFault]] = {}

    def apply(self, settings: Settings, previous: Settings | None = None) -> None:
        """Install those that differ from the `previous` ones, or raise. Others may wait, with an alarm."""
        earlier, self._settings = self._settings, settings
        for name, link in earlier.links.items():
            if settings.links.get(name) is not link:
                self._note_missing(name, None)
                self._faults.pop(name, None)
                self._alarms.clear("rates_above_capacity", name)
        queued = {name: link for name, link in settings.links.items() if link.queue}
        self._installed = {name: each for name, each in self._installed.items() if name in queued}
        for name, link in queued.items():
            old = previous and previous.links.get(name)
            if previous and not (old and (old.interface, old.queue) == (link.interface, link.queue)):
                self._install(name)

    def restore(self, previous: Settings) -> None:
        self.apply(previous)
        self.commit()

    def commit(self) -> None:
        """Once a change stands, or an interface has changed. A queue that goes takes its packets with it."""
        for name, link in self._settings.links.items():
            if link.queue:
                self._keep(name)
        for ifindex in self._records.ifindexes() - {each.ifindex for each in self._installed.values()}:
            try:
                self._records.remove_queue(ifindex)
            except PcnError as error:  # The next change retries.
                _log.warning("a queue that is no longer needed stays: %s", error)

    def _install(self, name: str) -> None:
        plan = plan_queue(self._settings, name)
        device = device_details(self._settings.links[name].interface or name)
        if not plan or not device:  # The link waits for its interface, and says so.
            self._installed.pop(name, None)
            return
        known = self._installed.get(name)
        is_as_planned = known and (known.plan, known.ifindex, known.mtu) == (plan, device.ifindex, device.mtu)
        if known and is_as_planned and known.fingerprint == queue.fingerprint(device.ifindex):
            return
        if foreign := queue.foreign_qdisc(device.ifindex):
            self._installed.pop(name, None)
            raise ConflictError(_refusal(name, device, foreign.kind, plan), code="foreign_queue")
        self._records.add(device.ifindex)
        queue.install(device, plan)
        state = queue.fingerprint(device.ifindex), queue.calls_dropped(device.ifindex)
        self._installed[name] = _Installed(plan, device.ifindex, device.mtu, *state)
        if is_as_planned:
            _log.warning("someone changed or removed the queue of link %s; it has been put back", name)

    def _keep(self, name: str) -> None:
        try:
            self._install(name)
        except PcnError as error:
            self._note_missing(name, str(error).replace(":\n", ": ").replace("\n", "; "))
        else:
            self._note_missing(name, None)

    def _note_missing(self, name: str, reason: str | None) -> None:
        if reason:
            self._missing[name] = reason
            self._alarms.report("queue_missing", name, reason)
        elif self._missing.pop(name, None):
            self._alarms.clear("queue_missing", name)

    def inspect(self, name: str) -> None:
        """Put the link's own queue back if need be, and see whether calls are safe in what is there."""
        if (link := self._settings.links.get(name)) is None or link.hook != "tc-egress":
            return
        if link.queue:
            self._keep(name)
        try:
            device = device_details(interface := link.interface or name)
            faults = _alarming_faults(self._settings, interface, device) if device else []
        except PcnError:  # The interface has just gone.
            faults = []
        if self._faults.get(name, faults) != faults:
            self._alarms.clear("rates_above_capacity", name)
        self._faults[name] = [fault for fault in faults if fault.link in (None, name)]

    def warnings(self, name: str) -> list[str]:
        missing = [self._missing[name]] if name in self._missing else []
        return missing + [fault.message for fault in self._faults.get(name, [])]

    def sample(self) -> None:
        """Once a second."""
        for name, reason in self._missing.items():
            self._alarms.report("queue_missing", name, reason)
        for name, faults in self._faults.items():
            for fault in faults:
                if fault.kind == "rates_above_capacity":
                    self._alarms.report(fault.kind, name, fault.message)
        for name, each in self._installed.items():
            before, each.dropped = each.dropped, queue.calls_dropped(each.ifindex)
            each.seconds_dropping = each.seconds_dropping + 1 if each.dropped > before else 0
            if each.seconds_dropping >= _OVERFLOW_SECONDS:
                self._alarms.report("queue_overflow", name, _OVERFLOW)


def _alarming_faults(settings: Settings, interface: str, device: DeviceDetails) -> list[QueueFault]:
    scheduler = read_scheduler(device)
    if device.kind in _VIRTUAL and scheduler.speed == _NOMINAL_SPEED:
        scheduler = replace(scheduler, speed=None)
    # Only filters can differ by IP version, and a list of all addresses is slow to get.
    addresses = addresses_by_ifindex().get(device.ifindex, []) if scheduler.filters else []
    return queue_faults(settings, interface, scheduler, addresses)


def _refusal(name: str, device: DeviceDetails, kind: str, plan: QueuePlan) -> str:
    scheduler = read_scheduler(device)
    keep = (
        "add these filters to it"
        if len(scheduler.classes) > 1
        else "give it a first class, with these filters"
    )
    return "\n".join(
        [
            f"links.{name}.queue: {device.name} has a queue that someone configured ({kind}), and pcn never "
            f"replaces one. Remove it (tc qdisc del dev {device.name} root), or "
            f"do without pcn's queue and {keep}:",
            *filter_commands(scheduler, plan.dscps),
        ]
    )
