/* SPDX-License-Identifier: MIT */
/* Batching, one CPU's side: the share of bytes that it may pass without the clock and the lock. */
#pragma once

#include "link.h"

#define SLOW_GAP_NS 10000     /* packets this far apart are not busy */
#define BUSY_NS 2000000       /* the lead over that pace which is */
#define MOST_LEAD_NS 16000000 /* over a tick, in which a CPU may report nothing */
#define RECENT_SLACKS 128     /* how far back a CPU's part of the link's traffic is taken */

/* What a CPU has passed on its share. */
struct report {
	__s64 bytes, advanced_bytes, excess_unmarked_bytes;
	__u64 packets;
};

/* False if the share is used up, or if a tick or a change of settings has ended it. */
INLINE bool take_from_share(struct lane *lane, const struct link_settings *link, __u32 role, __u64 size,
                            __u64 tick)
{
	__s64 left_bytes = lane->left_bytes - size;
	if (UNLIKELY(left_bytes < 0 || lane->stamp != (tick ^ link->version)))
		return false;
	lane->left_bytes = left_bytes;
	if (UNLIKELY(!(role & ROLE_EXCESS_METERS)))
		lane->excess_skipped_bytes += size;
	return true;
}

/* A pace is when the packets so far would have ended, had they come SLOW_GAP_NS apart. */
INLINE void keep_pace(__u64 *pace_ns, __u64 packets, __u64 now_ns)
{
	*pace_ns = LESSER(GREATER(*pace_ns, now_ns) + packets * SLOW_GAP_NS, now_ns + MOST_LEAD_NS);
}

INLINE bool is_busy(__u64 pace_ns, __u64 now_ns)
{
	return pace_ns > now_ns + BUSY_NS;
}

INLINE __u64 pcn_packets(const struct lane *lane)
{
	return lane->counts[COUNT_UNCHANGED].packets + lane->counts[COUNT_THRESHOLD_MARKED].packets +
	       lane->counts[COUNT_EXCESS_MARKED].packets;
}

/* The threshold meter takes every share to be half used, which keeps its level right as shares change size.
 */
INLINE __s64 advance_on(__u64 share_bytes)
{
	return share_bytes / 2;
}

INLINE struct report end_share(struct lane *lane, const struct link_settings *link, __u64 now_ns)
{
	__s64 bytes = lane->share_bytes - lane->left_bytes, skipped_bytes = lane->excess_skipped_bytes;
	lane->excess_skipped_bytes = 0;
	if (!lane->share_bytes || now_ns - lane->settled_ns > link->forget_ns)
		return (struct report){.packets = 1};
	__s64 marked_bytes = lane->counts[COUNT_EXCESS_MARKED].bytes - lane->settled_excess_bytes;
	return (struct report){bytes, advance_on(lane->share_bytes), bytes - skipped_bytes - marked_bytes,
	                       pcn_packets(lane) - lane->settled_packets};
}

/* The CPUs divide the link's slack as they have lately divided its traffic. */
INLINE __u64 part_of(__u64 slack_bytes, struct lane *lane, const struct link_settings *link, __u64 own_bytes,
                     __u64 link_bytes)
{
	__u64 recent_bytes = RECENT_SLACKS * link->calm_slack_bytes;
	if (lane->recent_link_bytes > recent_bytes) {
		lane->recent_own_bytes /= 2;
		lane->recent_link_bytes /= 2;
	}
	lane->recent_own_bytes += own_bytes;
	lane->recent_link_bytes +=
	        GREATER(LESSER(link_bytes - lane->settled_link_bytes, recent_bytes), own_bytes);
	lane->settled_link_bytes = link_bytes;
	return slack_bytes * lane->recent_own_bytes / lane->recent_link_bytes;
}

/* `marked_bytes` are those of the packet in hand, which is already paid for but not yet counted. */
INLINE void start_share(struct lane *lane, __u64 bytes, __u64 stamp, __u64 marked_bytes, __u64 now_ns)
{
	lane->left_bytes = lane->share_bytes = bytes;
	lane->stamp = stamp;
	lane->settled_ns = now_ns;
	lane->settled_packets = pcn_packets(lane);
	lane->settled_excess_bytes = lane->counts[COUNT_EXCESS_MARKED].bytes + marked_bytes;
}
