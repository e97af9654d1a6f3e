"""Whatever queues an interface's output, whoever set it up, and whether calls are safe in it."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import count, product
from typing import Literal, NamedTuple

from pcn._rules.dscp import dscp_name
from pcn._rules.encodings import domain_codepoints
from pcn._rules.interfaces import AnyAddress, QueueFault
from pcn._rules.link import LinkSettings
from pcn._rules.queue import SIGNALLING_DSCP, room_for_calls
from pcn._rules.settings import Settings
from pcn._rules.units import format_rate

DSCP_MASK = 0xFC
_OWN_QUEUE = "give the link a queue (pcn link set NAME --queue RATE)"


class QueueClass(NamedTuple):
    priority: int
    """The lowest is served first."""
    assured: int | None = None
    ceiling: int | None = None


class DsFilter(NamedTuple):
    versions: tuple[int, ...]
    value: int
    mask: int
    class_id: str


@dataclass(frozen=True)
class Scheduler:
    """Rates are in bit/s. Handles and class ids are as tc writes them."""

    device: str
    """Where the packets wait: the interface, one below it, or the ifb that it redirects to."""
    kind: str = ""
    """The qdisc that orders the packets, or else the root one. Empty if nothing queues."""
    handle: str = ""
    shaper: int | None = None
    speed: int | None = None
    classes: Mapping[str, QueueClass] = field(default_factory=dict)
    default: str = ""
    filters: tuple[DsFilter, ...] = ()
    other_filters: Literal["none", "not by DSCP", "unreadable"] = "none"
    taken_priorities: frozenset[int] = frozenset()

    @property
    def capacity(self) -> int | None:
        return min(filter(None, (self.shaper, self.speed)), default=None)

    def class_of(self, version: int, ds: int) -> str:
        found = (f.class_id for f in self.filters if version in f.versions and ds & f.mask == f.value)
        return next(found, self.default)


def filter_commands(scheduler: Scheduler, dscps: tuple[int, ...]) -> list[str]:
    """What puts the calls and the edges' reports into the best class of someone's own queue."""
    others = {name: each for name, each in scheduler.classes.items() if name != scheduler.default}
    has_filters = others and scheduler.kind != "cake"
    best = min(others, key=lambda name: others[name].priority) if has_filters else "CLASS"
    free = (priority for priority in count(1) if priority not in scheduler.taken_priorities)
    return [
        f"tc filter add dev {scheduler.device} parent {scheduler.handle or 'HANDLE'} protocol {protocol} "
        f"prio {priority} u32 match {match} {dscp << 2:#04x} {DSCP_MASK:#04x} flowid {best}"
        for (protocol, match), priority in zip(
            (("ip", "ip dsfield"), ("ipv6", "ip6 priority")), free, strict=False
        )
        for dscp in dict.fromkeys((*dscps, SIGNALLING_DSCP))
    ]


def queue_faults(
    settings: Settings, interface: str, scheduler: Scheduler, addresses: Iterable[AnyAddress]
) -> list[QueueFault]:
    """For PCN traffic that leaves by the interface, in the IP versions of its `addresses`."""
    versions = tuple(sorted({address.version for address in addresses})) or (4,)
    links = {
        name: link
        for name, link in settings.links.items()
        if link.interface == interface and link.hook == "tc-egress"
    }
    if own := next((link.queue for link in links.values() if link.queue), None):
        room = min(room_for_calls(own.capacity), scheduler.speed or own.capacity)
        return list(_rate_faults(links, room, f"that calls can have of {interface}"))
    dscps = {dscp for link in links.values() for dscp in link.dscp or settings.domain.dscp}
    judge = _Judge(settings, interface, scheduler, versions, tuple(sorted(dscps)) or settings.domain.dscp)
    faults = [QueueFault(kind="priority_queue", message=message) for message in judge.objections()][:1]
    if (share := judge.share()) and share < (scheduler.capacity or share + 1):
        faults += _rate_faults(links, share, f"that {judge.queue} keeps for calls")
    elif scheduler.capacity:
        limit = "is shaped to" if scheduler.capacity == scheduler.shaper else "runs at"
        faults += _rate_faults(links, scheduler.capacity, f"that {scheduler.device} {limit}")
    return faults


def _rate_faults(links: Mapping[str, LinkSettings], room: int, whose: str) -> Iterator[QueueFault]:
    for name, link in links.items():
        meter, bucket = ("excess", link.excess) if link.excess else ("threshold", link.threshold)
        if bucket and bucket.rate > room:
            message = (
                f"links.{name}.{meter} is {format_rate(bucket.rate)}, above the {format_rate(room)} {whose}, "
                "so calls lose packets before they are marked; lower the link's rates"
            )
            yield QueueFault(kind="rates_above_capacity", link=name, message=message)


class _Judge:
    def __init__(
        self,
        settings: Settings,
        interface: str,
        scheduler: Scheduler,
        versions: tuple[int, ...],
        dscps: tuple[int, ...],
    ) -> None:
        self.scheduler, self.versions = scheduler, versions
        self.queue = f"the {scheduler.kind} queue of {scheduler.device}"
        self.is_behind_edge = bool(settings.edge and interface in settings.edge.inside)
        classes = domain_codepoints(settings.domain)
        self.ds_bytes = {dscp: sorted(classes[dscp].states) for dscp in dscps}
        used = {ds >> 2 for each in self.ds_bytes.values() for ds in each}
        self.cure = "add: " + "; ".join(filter_commands(scheduler, tuple(sorted(used))))

    def objections(self) -> Iterator[str]:
        """The gravest first."""
        scheduler = self.scheduler
        if not scheduler.kind or scheduler.other_filters == "unreadable":
            return
        if len(scheduler.classes) < 2:
            if scheduler.capacity:
                yield (
                    f"{self.queue} does not serve calls first, so other traffic can crowd them out; "
                    f"{'remove it and ' if scheduler.handle else ''}{_OWN_QUEUE}"
                )
            return
        for version, (dscp, ds_bytes) in product(self.versions, self.ds_bytes.items()):
            calls = f"IPv{version} calls in {dscp_name(dscp)}"
            ordinary = scheduler.class_of(version, 0)
            found = {scheduler.class_of(version, ds) for ds in ds_bytes}
            if any(
                scheduler.class_of(version, ds) != scheduler.class_of(version, ds & DSCP_MASK)
                for ds in ds_bytes
            ):
                yield (
                    f"a filter of {self.queue} reads the ECN bits, which PCN sets, so {calls} change class "
                    f"when admitted or marked; give it the mask {DSCP_MASK:#04x}"
                )
            elif ordinary not in found:
                continue
            elif scheduler.other_filters == "none":
                yield f"{self.queue} has no filter for {calls}, so they wait with best effort; {self.cure}"
            elif self.is_behind_edge:
                yield (
                    f"{self.queue} picks {calls} by firewall rules, ports or addresses, so calls that the "
                    f"edge has ended or refused stay in their class; remove those, and {self.cure}"
                )

    def share(self) -> int | None:
        """The least that a class with calls in it can count on while best effort fills the line."""
        scheduler, shares = self.scheduler, []
        for version, ds_bytes in product(self.versions, self.ds_bytes.values()):
            names = scheduler.class_of(version, ds_bytes[0]), scheduler.class_of(version, 0)
            calls, ordinary = map(scheduler.classes.get, names)
            if calls and ordinary and names[0] != names[1]:
                shares.append(calls.ceiling if calls.priority < ordinary.priority else calls.assured)
        return min(filter(None, shares), default=None)
