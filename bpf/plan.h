/* SPDX-License-Identifier: MIT */
/*
 * Batching, the link's side: its slack, which is what all CPUs together may pass unreported, and its plan.
 *
 * The plan is one word: VERDICT_THRESHOLD if that meter is marking, and above it the chance of an excess
 * mark, out of 2^32. Every packet follows the same plan, so no CPU, flow or size is favoured.
 */
#pragma once

#include "link.h"

#define MOST_CALM_SLACKS 8
#define STEADY_BYTES_PER_SLACK_BYTE 512
#define STEADY_RESERVE 2   /* so that one change does not end batching */
#define CAUTION 8          /* while a meter is about to start, so that its first mark comes on time */
#define OVERDRAFT_SLACKS 2 /* the overdraft at which every packet is marked; less would oscillate */

INLINE __u32 *plan_of(const struct link_settings *link)
{
	return &GLOBAL(links)->plans[(__u64)link->slot % LINK_SLOTS];
}

/* Marks fall at random, since any pattern would lock onto periodic flows and favour some. */
INLINE __u64 follow_plan(__u64 plan, struct lane *lane, __u64 role)
{
	if (plan > VERDICT_THRESHOLD) {
		/* The number was made a packet ago, so this packet does not wait for the multiplication. */
		__u64 random = lane->random;
		lane->random = (__u32)(random * 1664525 + 1013904223);
		/* Arithmetic, because a branch on a random number is mispredicted. */
		plan = (plan & VERDICT_THRESHOLD) | ((random - plan) >> 62 & VERDICT_EXCESS);
	}
	return plan & role;
}

/* Reports overdraw the excess bucket. The chance rises with that until marks hold the rest to the rate. */
INLINE __u32 excess_chance(const struct link_buckets *shared, const struct link_settings *link)
{
	if (shared->excess.deficit <= link->excess.depth)
		return 0;
	__u64 overdraft_bytes = (__u64)(shared->excess.deficit - link->excess.depth) / TOKENS_PER_BYTE;
	__u64 most_bytes = OVERDRAFT_SLACKS * shared->slack_bytes;
	return (overdraft_bytes < most_bytes ? (overdraft_bytes << 32) / most_bytes : ~0U) & ~VERDICT_MARKS;
}

/* Which meters are marking. An excess meter that marks little is often just short of empty, and still counts.
 */
INLINE __u32 congestion_of(const struct link_buckets *shared, const struct link_settings *link)
{
	__s64 excess_level =
	        shared->congestion & VERDICT_EXCESS ? link->excess.depth >> 1 : link->excess.depth;
	return (shared->threshold.deficit > link->threshold_room ? VERDICT_THRESHOLD : 0) |
	       (shared->excess.deficit > excess_level ? VERDICT_EXCESS : 0);
}

INLINE __u64 next_slack(const struct link_buckets *shared, const struct link_settings *link, __u64 bytes,
                        __u64 elapsed_ns)
{
	__u64 calm = link->calm_slack_bytes, slack = shared->slack_bytes;
	/* A drop cannot be made up for later, so the dropper is exact once it is in use. */
	if (shared->dropper.deficit > link->dropper.depth >> 2)
		return 0;
	__u32 half_empty = (shared->threshold.deficit > link->threshold_room >> 1 ? VERDICT_THRESHOLD : 0) |
	                   (shared->excess.deficit > link->excess.depth >> 1 ? VERDICT_EXCESS : 0);
	/* Far from any mark, a packet's timing hardly matters. */
	if (!half_empty)
		return calm;

	/* Steers towards slack_ns of the traffic, so that an overload takes the lock no more often. */
	bool is_short = elapsed_ns < 2 * link->slack_ns && bytes * link->slack_ns > slack * elapsed_ns;
	slack = GREATER(is_short ? slack + slack / 8 : slack - slack / 8, calm);
	__u64 earned = shared->steady_bytes / STEADY_BYTES_PER_SLACK_BYTE;
	if (half_empty & ~shared->congestion)
		earned /= CAUTION;
	return LESSER(LESSER(slack, MOST_CALM_SLACKS * calm), earned);
}

/*
 * Whenever a meter starts or stops, the marks may be off by a slack or two. So slack must be earned by far
 * more traffic than that, and each such change takes half of it away.
 */
INLINE void earn_slack(struct link_buckets *shared, const struct link_settings *link, __u64 bytes)
{
	__u64 most = link->calm_slack_bytes * MOST_CALM_SLACKS * STEADY_BYTES_PER_SLACK_BYTE * STEADY_RESERVE;
	__u64 steady_bytes = LESSER(shared->steady_bytes + bytes, most);
	__u32 congestion = congestion_of(shared, link);
	shared->steady_bytes = congestion == shared->congestion ? steady_bytes : steady_bytes / 2;
	shared->congestion = congestion;
}

/* Not at every report: each new plan costs every CPU a cache miss. The caller holds the lock. */
INLINE void renew_plan(struct link_buckets *shared, const struct link_settings *link)
{
	__u64 bytes = shared->reported_bytes - shared->planned_bytes;
	__u64 elapsed_ns = shared->refilled_ns - shared->planned_ns;
	if (bytes < shared->slack_bytes / 2 && elapsed_ns < link->slack_ns)
		return;
	shared->planned_bytes = shared->reported_bytes;
	shared->planned_ns = shared->refilled_ns;
	earn_slack(shared, link, bytes);
	shared->slack_bytes = next_slack(shared, link, bytes, elapsed_ns);
	__u32 plan = excess_chance(shared, link) | (shared->congestion & VERDICT_THRESHOLD);
	if (*plan_of(link) != plan)
		*plan_of(link) = plan;
}
