/* SPDX-License-Identifier: MIT */
/* A packet that no share covers goes to the link's buckets: alone, or with its CPU's report. */
#pragma once

#include "injection.h"
#include "meters.h"
#include "plan.h"
#include "share.h"

#define LONGEST_TICK_NS 10000000

/* The traffic is charged before the refill, since the two happened side by side. */
INLINE void take_report(struct link_buckets *shared, const struct link_settings *link,
                        const struct report *report, __u64 now_ns)
{
	shared->reported_bytes += report->bytes;
	shared->threshold.deficit += (report->bytes - report->advanced_bytes) * TOKENS_PER_BYTE;
	take_regardless(&shared->excess, &link->excess, report->excess_unmarked_bytes * TOKENS_PER_BYTE);
	take_regardless(&shared->dropper, &link->dropper, report->bytes * TOKENS_PER_BYTE);
	refill_all(shared, link, now_ns);
	floor_at_empty(&shared->threshold, &link->threshold);
}

/* The lane that keeps this CPU's pace. */
INLINE struct lane *first_lane(void)
{
	__u32 slot = 0;
	return lane_at(&slot);
}

/* Reports this CPU's share, meters one packet, and takes a new share. Returns the packet's verdict. */
VERIFIED_ONCE __u32 settle(__u32 settings_index, __u32 role, __u32 size, __u32 segments, __u64 now_ns)
{
	const struct link_settings *link = settings_at(settings_index);
	struct link_buckets *shared = bpf_map_lookup_elem(MAP(buckets), &link->slot);
	struct lane *lane = lane_at(&link->slot), *cpu = first_lane();
	if (!shared || !lane || !cpu)
		return 0;
	__u64 stamp = clock_tick() ^ link->version, share_bytes = 0;
	struct report report = end_share(lane, link, now_ns);
	__s64 tokens = size * TOKENS_PER_BYTE;
	__u32 verdict = VERDICT_DROP;
	keep_pace(&cpu->cpu_pace_ns, report.packets, now_ns);

	bpf_spin_lock(&shared->lock);
	adopt_settings(shared, link);
	take_report(shared, link, &report, now_ns);
	keep_pace(&shared->pace_ns, report.packets, now_ns);
	renew_plan(shared, link);
	if (!dropper_drops(&shared->dropper, link, role, tokens)) {
		verdict = threshold_meter(&shared->threshold, link, tokens);
		if (now_ns >= shared->batched_until_ns || !shared->slack_bytes || !(role & ROLE_EXCESS_MARKS))
			verdict |= excess_meter(&shared->excess, link, role, tokens, segments > 1);
		else if (follow_plan(*plan_of(link), lane, VERDICT_EXCESS) & VERDICT_EXCESS)
			verdict |= VERDICT_EXCESS;
		else
			take_regardless(&shared->excess, &link->excess, tokens);
	}
	shared->reported_bytes += size;
	if (is_busy(GREATER(shared->pace_ns, cpu->cpu_pace_ns), now_ns))
		share_bytes =
		        part_of(shared->slack_bytes, lane, link, report.bytes + size, shared->reported_bytes);
	if (share_bytes < size)
		share_bytes = 0;
	if (share_bytes) {
		shared->batched_until_ns = now_ns + LONGEST_TICK_NS;
		shared->threshold.deficit += advance_on(share_bytes) * TOKENS_PER_BYTE;
	}
	bpf_spin_unlock(&shared->lock);

	start_share(lane, share_bytes, stamp, verdict & VERDICT_EXCESS ? size : 0, now_ns);
	return verdict;
}

/* Without the lock, since a race can only start or end batching a packet sooner. */
INLINE bool must_settle(const struct link_settings *link, const struct lane *lane,
                        struct link_buckets *shared, __u64 size, __u64 now_ns)
{
	if (lane->share_bytes || now_ns < shared->batched_until_ns)
		return true;
	if (size > link->calm_slack_bytes)
		return false;
	struct lane *cpu = first_lane();
	if (!cpu || is_busy(GREATER(shared->pace_ns, cpu->cpu_pace_ns), now_ns))
		return true;
	keep_pace(&cpu->cpu_pace_ns, 1, now_ns);
	keep_pace(&shared->pace_ns, 1, now_ns);
	return false;
}

/* Returns the packet's verdict. */
INLINE __u32 meter(const struct link_settings *link, struct lane *lane, __u32 role, __u64 size,
                   __u32 segments)
{
	struct link_buckets *shared = bpf_map_lookup_elem(MAP(buckets), &link->slot);
	if (UNLIKELY(!shared))
		return 0;
	if (UNLIKELY(size > link->largest_packet_bytes))
		lane->oddities[ODD_OVERSIZE]++;
	count_lock();
	__u64 now_ns = clock_ns();
	if (link->calm_slack_bytes | lane->share_bytes && must_settle(link, lane, shared, size, now_ns))
		return settle(link->index, role, size, segments, now_ns) &
		       (VERDICT_DROP | (role & VERDICT_MARKS));

	__s64 tokens = size * TOKENS_PER_BYTE;
	__u32 verdict = VERDICT_DROP;
	bpf_spin_lock(&shared->lock);
	adopt_settings(shared, link);
	refill_all(shared, link, now_ns);
	if (!dropper_drops(&shared->dropper, link, role, tokens))
		verdict = (threshold_meter(&shared->threshold, link, tokens) & role) |
		          excess_meter(&shared->excess, link, role, tokens, segments > 1);
	bpf_spin_unlock(&shared->lock);
	return verdict;
}
