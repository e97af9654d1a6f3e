"""One link's packet path in plain Python: parse, classify, drop, meter, mark, count."""

from pcn._rules.counters import COUNTER_NAMES, ODDITY_NAMES, Count, Counters, Oddities
from pcn._rules.encodings import Role
from pcn._rules.frames import ETHERNET_HEADER_BYTES, find_ip, with_ds
from pcn._rules.link_plan import plan_link
from pcn._rules.meters import Dropper, ExcessMeter, ThresholdMeter
from pcn._rules.settings import Settings

# Plain integers, since arithmetic on flags would be most of a packet's cost.
_THRESHOLD_MARKS, _EXCESS_MARKS = Role.THRESHOLD_MARKS.value, Role.EXCESS_MARKS.value
_EXCESS_METERS, _METERED = Role.EXCESS_METERS.value, Role.METERED.value
_DROP_FIRST, _NEVER_DROP = Role.DROP_FIRST.value, Role.NEVER_DROP.value
_COMPETING, _UNEXPECTED = Role.COMPETING.value, Role.UNEXPECTED.value


class ModelMarker:
    """Always exact: it has no batching."""

    def __init__(self, settings: Settings, link_name: str) -> None:
        plan = plan_link(settings, link_name)
        self._table, self._count_only = plan.table, plan.count_only
        self._overhead_bytes = plan.overhead_bytes
        self._largest_packet_bytes = plan.largest_packet_bytes
        self._dropper = Dropper(plan.dropper) if plan.dropper else None
        self._threshold = ThresholdMeter(plan.threshold) if plan.threshold else None
        self._excess = ExcessMeter(plan.excess) if plan.excess else None
        self._buckets = [bucket for bucket in (self._dropper, self._threshold, self._excess) if bucket]
        self._newest_ns = 0
        self._counts = {name: [0, 0] for name in COUNTER_NAMES}
        self._oddities = dict.fromkeys(ODDITY_NAMES, 0)

    def process(self, frame: bytes, now_ns: int, wire_length: int | None = None) -> bytes | None:
        """The frame as it leaves, or None if it is dropped."""
        header = find_ip(frame, wire_length)
        if isinstance(header, str):
            self._oddities[header] += 1
            payload_bytes = max(0, (wire_length or len(frame)) - ETHERNET_HEADER_BYTES)
            self._count("other", payload_bytes + self._overhead_bytes)
            return frame
        size_bytes = header.length + self._overhead_bytes
        outcome = self._meter(self._table.role[header.ds], size_bytes, now_ns)
        self._count(outcome, size_bytes)
        if outcome == "excess_marked":
            return with_ds(frame, header, self._table.after_excess[header.ds])
        if outcome == "threshold_marked":
            return with_ds(frame, header, self._table.after_threshold[header.ds])
        return None if outcome == "dropped" and not self._count_only else frame

    def _meter(self, role: int, size_bytes: int, now_ns: int) -> str:
        if not role & _METERED:
            return "competing" if role & _COMPETING else "other"
        if role & _UNEXPECTED:
            self._oddities["unexpected"] += 1
        if size_bytes > self._largest_packet_bytes:
            self._oddities["oversize"] += 1
        if now_ns > self._newest_ns:
            for bucket in self._buckets:
                bucket.refill(now_ns - self._newest_ns)
            self._newest_ns = now_ns

        if self._dropper and role & _NEVER_DROP:
            self._dropper.take_regardless(size_bytes)
        elif self._dropper and self._dropper.drops(size_bytes, first=bool(role & _DROP_FIRST)):
            return "dropped"
        over_threshold = self._threshold is not None and self._threshold.marks(size_bytes)
        if self._excess and role & _EXCESS_METERS:
            if not role & _EXCESS_MARKS:
                self._excess.take_regardless(size_bytes)
            elif self._excess.marks(size_bytes):
                return "excess_marked"
        if over_threshold and role & _THRESHOLD_MARKS:
            return "threshold_marked"
        return "competing" if role & _COMPETING else "unchanged"

    def _count(self, name: str, size_bytes: int) -> None:
        count = self._counts[name]
        count[0] += 1
        count[1] += size_bytes

    def counters(self) -> Counters:
        return Counters(**{name: Count(packets=n, bytes=size) for name, (n, size) in self._counts.items()})

    def oddities(self) -> Oddities:
        return Oddities(**self._oddities)

    def close(self) -> None:
        """Nothing is held; this matches the kernel engine."""
