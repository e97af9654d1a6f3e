"""A link's plan as the kernel wants it, with everything worked out that the packet path should not."""

import ctypes
import zlib

from pcn._dataplane import layout
from pcn._rules.link import Bucket
from pcn._rules.link_plan import LinkPlan
from pcn._rules.units import NS_PER_SECOND

# However many CPUs there are, all their unreported traffic is about one quantum_ns of the link's.
QUANTA_PER_DEPTH = 256
LONGEST_QUANTUM_NS = 100_000
_MOST_EARNED_BITS = 2**60


def link_struct(plan: LinkPlan, slot: int, has_ethernet: bool) -> layout.LinkSettings:
    spans_ns = [_ns_to_earn(b.depth_bytes, b) for b in (plan.dropper, plan.threshold, plan.excess) if b]
    room_bytes = 0
    forget_ns = max(spans_ns, default=0)
    if plan.threshold:
        room_bytes = plan.threshold.depth_bytes - plan.threshold.mark_below_bytes
        spans_ns.append(_ns_to_earn(room_bytes, plan.threshold))
    struct = layout.LinkSettings(
        slot=slot,
        overhead_bytes=plan.overhead_bytes,
        has_ethernet=has_ethernet,
        batching=plan.batching,
        classic=plan.excess is not None and plan.excess.algorithm == "classic",
        largest_packet_bytes=plan.largest_packet_bytes,
        quantum_ns=min([LONGEST_QUANTUM_NS, *(span // QUANTA_PER_DEPTH for span in spans_ns)]),
        forget_ns=forget_ns,
        threshold_room_bits=room_bytes * 8,
        dropper=_bucket_struct(plan.dropper),
        threshold=_bucket_struct(plan.threshold),
        excess=_bucket_struct(plan.excess),
        count_only=plan.count_only,
    )
    ctypes.memmove(struct.role, plan.table.role, 256)
    ctypes.memmove(struct.marked, plan.table.after_threshold + plan.table.after_excess, 512)
    # From the content, so that a restart with the same settings disturbs no bucket.
    struct.version = (zlib.crc32(bytes(struct)) or 1) << 32
    return struct


def _ns_to_earn(size_bytes: int, bucket: Bucket) -> int:
    return size_bytes * 8 * NS_PER_SECOND // bucket.rate


def _bucket_struct(bucket: Bucket | None) -> layout.BucketSettings:
    if bucket is None:
        return layout.BucketSettings()
    whole_bits, nanobits = divmod(bucket.rate, NS_PER_SECOND)
    return layout.BucketSettings(
        bucket.rate, whole_bits, nanobits, _MOST_EARNED_BITS // bucket.rate, bucket.depth_bytes * 8
    )
