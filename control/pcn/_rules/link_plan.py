"""One link's settings, resolved against its domain: what both the kernel program and the model run on."""

from dataclasses import dataclass

from pcn._rules.counters import PCN_COUNTER_NAMES
from pcn._rules.encodings import DsTable, ds_table
from pcn._rules.link import Bucket, DropperSettings, ExcessSettings, ThresholdSettings
from pcn._rules.settings import Settings, find_link


@dataclass(frozen=True)
class LinkPlan:
    table: DsTable
    overhead_bytes: int
    batching: bool
    count_only: bool
    """Any packet in the link's DSCPs is metered as not-marked. Marks and drops are counted, and not done."""
    metered_counters: tuple[str, ...]
    """The counters whose sum is the load on the meters."""
    threshold: ThresholdSettings | None
    excess: ExcessSettings | None
    dropper: DropperSettings | None

    @property
    def buckets(self) -> dict[str, Bucket]:
        """Those in use, by their keys in the settings."""
        named = {"threshold": self.threshold, "excess": self.excess, "dropper": self.dropper}
        return {name: bucket for name, bucket in named.items() if bucket}

    @property
    def largest_packet_bytes(self) -> int:
        """The most that one packet can take from full buckets without emptying one or being marked."""
        rooms = [bucket.depth_bytes for bucket in (self.excess, self.dropper) if bucket]
        if self.threshold:
            rooms.append(self.threshold.depth_bytes - self.threshold.mark_below_bytes)
        return min([*rooms, 2**32 - 1])


def plan_link(settings: Settings, name: str) -> LinkPlan:
    """A meter that the domain's marking does not use is off."""
    domain, link = settings.domain, find_link(settings, name)
    count_only = bool(link.watch) or any(peer.link == name for peer in settings.peers.values())
    return LinkPlan(
        table=ds_table(domain, link.dscp, link.competing, count_only),
        overhead_bytes=link.overhead,
        batching=link.batching,
        count_only=count_only,
        metered_counters=PCN_COUNTER_NAMES
        + (("competing",) if link.competing and link.competing.metered else ()),
        threshold=None if domain.marking == "excess" else link.threshold,
        excess=None if domain.marking == "threshold" else link.excess,
        dropper=link.dropper,
    )
