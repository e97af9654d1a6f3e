"""A link's plan as the kernel wants it, with everything worked out that the packet path should not."""

import ctypes
import zlib

from pcn._dataplane import layout
from pcn._rules.link import Bucket
from pcn._rules.link_plan import LinkPlan
from pcn._rules.units import NS_PER_SECOND

# A level that is a little off shifts the threshold meter's marks by much more than the excess meter's.
SLACKS_PER_THRESHOLD_ROOM, SLACKS_PER_DEPTH = 128, 64
_MOST_SLACK_BYTES, _LONGEST_SLACK_NS = 2**24, 2**24  # The program's products then fit 64 bits.
_MOST_EARNED_TOKENS = 2**62


def link_struct(plan: LinkPlan, slot: int, has_ethernet: bool) -> layout.LinkSettings:
    slacks: list[tuple[int, Bucket]]
    slacks = [(b.depth_bytes // SLACKS_PER_DEPTH, b) for b in (plan.dropper, plan.excess) if b]
    room_bytes = 0
    if plan.threshold:
        room_bytes = plan.threshold.depth_bytes - plan.threshold.mark_below_bytes
        slacks.append((room_bytes // SLACKS_PER_THRESHOLD_ROOM, plan.threshold))
    struct = layout.LinkSettings(
        slot=slot,
        overhead_bytes=plan.overhead_bytes,
        has_ethernet=has_ethernet,
        classic=plan.excess is not None and plan.excess.algorithm == "classic",
        largest_packet_bytes=plan.largest_packet_bytes,
        calm_slack_bytes=min([_MOST_SLACK_BYTES, *(size for size, _ in slacks)]) if plan.batching else 0,
        slack_ns=min([_LONGEST_SLACK_NS, *(_ns_to_earn(*slack) for slack in slacks)]),
        forget_ns=max((_ns_to_earn(b.depth_bytes, b) for b in plan.buckets.values()), default=0),
        threshold_room=room_bytes * layout.TOKENS_PER_BYTE,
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
    return layout.BucketSettings(
        bucket.rate, _MOST_EARNED_TOKENS // bucket.rate, bucket.depth_bytes * layout.TOKENS_PER_BYTE
    )
