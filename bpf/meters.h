/* SPDX-License-Identifier: MIT */
/* Drop and meter: the token buckets of RFC 5670, exact to the packet. The caller holds the lock. */
#pragma once

#include "link.h"

#define SHORT_GAP_NS (1 << 23) /* times 800 Gbit/s, it fits 63 bits */

INLINE void refill(struct bucket *bucket, const struct bucket_settings *settings, __u64 gap_ns)
{
	__u64 nanobits = gap_ns * settings->rate + bucket->spare_nanobits;
	__s64 deficit = bucket->deficit - (nanobits >> TOKEN_SHIFT);
	*bucket = deficit > 0 ? (struct bucket){deficit, nanobits % (1 << TOKEN_SHIFT)} : (struct bucket){};
}

/* A bucket may be left over full, for refill() to put right. */
INLINE void refill_long(struct bucket *bucket, const struct bucket_settings *settings, __u64 gap_ns)
{
	bucket->deficit -= LESSER(gap_ns >> TOKEN_SHIFT, settings->longest_gap) * settings->rate;
}

INLINE void refill_all(struct link_buckets *shared, const struct link_settings *link, __u64 now_ns)
{
	__u64 gap_ns = now_ns - shared->refilled_ns;
	if (UNLIKELY(gap_ns >= SHORT_GAP_NS)) {
		/* A CPU that read the clock before another but locked after it earns nothing: no time is paid
		 * twice. */
		if (now_ns < shared->refilled_ns)
			return;
		refill_long(&shared->threshold, &link->threshold, gap_ns);
		refill_long(&shared->excess, &link->excess, gap_ns);
		refill_long(&shared->dropper, &link->dropper, gap_ns);
		gap_ns %= 1 << TOKEN_SHIFT;
	}
	shared->refilled_ns = now_ns;
	refill(&shared->threshold, &link->threshold, gap_ns);
	refill(&shared->excess, &link->excess, gap_ns);
	if (UNLIKELY(link->dropper.rate))
		refill(&shared->dropper, &link->dropper, gap_ns);
}

INLINE void floor_at_empty(struct bucket *bucket, const struct bucket_settings *settings)
{
	if (bucket->deficit > settings->depth)
		*bucket = (struct bucket){.deficit = settings->depth};
}

/* Charges traffic that cannot be marked or dropped, so that others answer for it: up to a depth's debt. */
INLINE void take_regardless(struct bucket *bucket, const struct bucket_settings *settings, __s64 tokens)
{
	__s64 limit = 2 * settings->depth;
	if (bucket->deficit + tokens <= limit)
		bucket->deficit += tokens;
	else if (bucket->deficit <= limit)
		*bucket = (struct bucket){.deficit = limit};
}

/* The lower half of the bucket is kept for the packets that are not dropped first. */
INLINE bool dropper_drops(struct bucket *bucket, const struct link_settings *link, __u32 role, __s64 tokens)
{
	if (LIKELY(!link->dropper.rate))
		return false;
	if (role & ROLE_NEVER_DROP) {
		take_regardless(bucket, &link->dropper, tokens);
		return false;
	}
	if (bucket->deficit > link->dropper.depth)
		return true;
	/* Half of the depth may end in the middle of a token, so the spare counts. */
	if (role & ROLE_DROP_FIRST &&
	    2 * bucket->deficit - (__s64)(bucket->spare_nanobits >> (TOKEN_SHIFT - 1)) > link->dropper.depth)
		return true;
	bucket->deficit += tokens;
	return false;
}

INLINE __u32 threshold_meter(struct bucket *bucket, const struct link_settings *link, __s64 tokens)
{
	if (UNLIKELY(!link->threshold.rate))
		return 0;
	bucket->deficit += tokens;
	floor_at_empty(bucket, &link->threshold);
	return bucket->deficit > link->threshold_room ? VERDICT_THRESHOLD : 0;
}

INLINE __u32 excess_meter(struct bucket *bucket, const struct link_settings *link, __u32 role, __s64 tokens,
                          bool is_super_packet)
{
	if (UNLIKELY(!link->excess.rate))
		return 0;
	if (UNLIKELY(!(role & ROLE_EXCESS_MARKS))) {
		if (role & ROLE_EXCESS_METERS)
			take_regardless(bucket, &link->excess, tokens);
		return 0;
	}
	/* A super-packet may be larger than the bucket, and the classic rule would then mark every one. */
	__s64 needed = UNLIKELY(link->classic) && !is_super_packet ? tokens : 0;
	if (bucket->deficit + needed > link->excess.depth)
		return VERDICT_EXCESS;
	bucket->deficit += tokens;
	return 0;
}

/* Buckets keep what they lack across a change of settings, as far as the new depths allow. */
INLINE void adopt_settings(struct link_buckets *shared, const struct link_settings *link)
{
	if (LIKELY(shared->version == link->version))
		return;
	shared->version = link->version;
	shared->planned_ns = shared->steady_bytes = 0;
	floor_at_empty(&shared->dropper, &link->dropper);
	floor_at_empty(&shared->threshold, &link->threshold);
	floor_at_empty(&shared->excess, &link->excess);
}
