/* SPDX-License-Identifier: MIT */
/*
 * Batching, the shared side; and with no quantum, the per-packet path.
 *
 * A CPU reports what it has passed, and the buckets take it in one piece. What overflows the excess
 * bucket is owed as marks. Every CPU pays that debt with the same chance for each packet, so the
 * total is that of the exact meter, a little late, and no CPU, flow or packet size is favoured.
 */
#pragma once

#include "injection.h"
#include "meters.h"
#include "quantum.h"

#define LAPSE_NS 1000000 /* with no quantum given out for this long, the link is exact again */
/* The debt is spread over this many rounds of quanta, which keeps the chance steady. */
#define HORIZON_QUANTA 16

INLINE void owe(struct link_buckets *shared, const struct link_settings *link, __s64 marked_bytes)
{
	shared->owed_bytes += (floor_at_empty(&shared->excess, &link->excess) >> 3) - marked_bytes;
}

/* The traffic is charged before the refill, since the two happened side by side. */
INLINE void take_in(struct link_buckets *shared, const struct link_settings *link,
                    const struct report *report, __u64 now_ns)
{
	if (report->metered_bytes) {
		shared->dropper.deficit_bits += link->dropper.rate ? report->metered_bytes * 8 : 0;
		shared->threshold.deficit_bits += link->threshold.rate ? report->metered_bytes * 8 : 0;
		shared->excess.deficit_bits += link->excess.rate ? report->excess_metered_bytes * 8 : 0;
	}
	refill_all(shared, link, now_ns);
	if (report->metered_bytes) {
		floor_at_empty(&shared->dropper, &link->dropper);
		floor_at_empty(&shared->threshold, &link->threshold);
		owe(shared, link, report->excess_marked_bytes);
	}
}

INLINE void start_census(struct link_buckets *shared, __u64 granted_before_bytes)
{
	shared->census++;
	shared->granted_before_bytes = granted_before_bytes;
	shared->granted_bytes = 0;
}

/* The debt is dropped: paying it after a pause would mark traffic that is within the rate. */
INLINE void lapse(struct link_buckets *shared)
{
	shared->lapses += shared->batched_until_ns != 0;
	shared->batched_until_ns = 0;
	shared->owed_bytes = 0;
	start_census(shared, 0);
}

/* The quanta are counted anew each tick, so a CPU that falls idle drops out of the count. */
INLINE void grant(struct link_buckets *shared, struct lane *lane, __s64 bytes, __u64 tick, __u64 now_ns)
{
	if (tick > shared->tick) {
		shared->tick = tick;
		start_census(shared, shared->granted_bytes);
	}
	shared->granted_bytes += bytes - (lane->census == shared->census ? lane->granted_bytes : 0);
	lane->census = shared->census;
	if (bytes)
		shared->batched_until_ns = GREATER(shared->batched_until_ns, now_ns + LAPSE_NS);
}

/* Takes the debt midway through this CPU's own report: before or after it would favour the quieter CPU. */
INLINE __u32 mark_chance(struct link_buckets *shared, const struct link_settings *link,
                         __s64 owed_before_bytes)
{
	__s64 owed_bytes = (owed_before_bytes + shared->owed_bytes) >> 1;
	if (owed_bytes <= 0)
		return 0;
	__u64 granted_bytes = GREATER(shared->granted_bytes, shared->granted_before_bytes);
	__s64 horizon_bytes = HORIZON_QUANTA * GREATER(granted_bytes, MIN_QUANTUM_BYTES);
	if (owed_bytes < horizon_bytes)
		return ((__u64)owed_bytes << CHANCE_BITS) / (__u64)horizon_bytes;
	/* Competing traffic alone can overflow the bucket, and no mark could ever pay for that. */
	shared->owed_bytes = LESSER(shared->owed_bytes, 2 * horizon_bytes + (link->excess.depth_bits >> 3));
	return 1 << CHANCE_BITS;
}

/* One packet's turn at the excess meter while some CPU is batching. */
INLINE __u32 share_excess(struct link_buckets *shared, const struct link_settings *link, struct lane *lane,
                          __u32 chance, __u32 role, __s64 size)
{
	if (!link->excess.rate || !(role & ROLE_EXCESS_METERS))
		return 0;
	__u32 verdict = draw_excess(lane, chance) & role;
	shared->excess.deficit_bits += size * 8;
	owe(shared, link, verdict ? size : 0);
	return verdict;
}

/* Meters one packet against the shared buckets, and renews this CPU's plan. Returns the packet's verdict. */
VERIFIED_ONCE __u32 settle(__u32 settings_index, __u32 role, __u32 size, __u32 segments)
{
	const struct link_settings *link = settings_at(settings_index);
	struct link_buckets *shared = bpf_map_lookup_elem(MAP(buckets), &link->slot);
	struct lane *lane = lane_at(&link->slot);
	if (!shared || !lane)
		return 0;
	if (UNLIKELY(size > link->largest_packet_bytes))
		lane->oddities[ODD_OVERSIZE]++;

	__u64 tick = clock_tick(), now_ns = clock_ns(), elapsed_ns = now_ns - lane->settled_ns;
	struct report report = take_report(lane);
	__s64 quantum = link->batching ? next_quantum(lane, link, elapsed_ns, report.metered_bytes, size) : 0;
	if (elapsed_ns > link->forget_ns)
		report = (struct report){};
	__u32 verdict = VERDICT_DROP, chance = 0;

	bpf_spin_lock(&shared->lock);
	if (UNLIKELY(shared->version != link->version))
		adopt_settings(shared, link);
	__s64 owed_before_bytes = shared->owed_bytes;
	take_in(shared, link, &report, now_ns);
	bool is_batched = now_ns < shared->batched_until_ns;
	if (is_batched)
		chance = mark_chance(shared, link, owed_before_bytes);
	else if (shared->batched_until_ns | shared->owed_bytes)
		lapse(shared);
	if (!dropper_drops(&shared->dropper, link, role, size * 8LL)) {
		verdict = threshold_meter(&shared->threshold, link, size * 8LL);
		verdict |= is_batched ? share_excess(shared, link, lane, chance, role, size)
		                      : excess_meter(&shared->excess, link, role, size * 8LL, segments > 1);
	}
	/* A drop cannot be made up for later, so the dropper never guesses once it is in use. */
	if (shared->dropper.deficit_bits > link->dropper.depth_bits >> 2)
		quantum = 0;
	if (quantum | lane->granted_bytes)
		grant(shared, lane, quantum, tick, now_ns);
	__u32 lapses = shared->lapses;
	bpf_spin_unlock(&shared->lock);

	if ((verdict ^ lane->threshold_verdict) & VERDICT_THRESHOLD)
		lose_trust(lane, report.metered_bytes * TRUST_PER_DOUBTFUL_BYTE);
	if (lapses != lane->lapses && lane->mark_chance)
		lose_trust(lane, (__s64)lane->quantum_bytes * TRUST_PER_QUANTUM_BYTE);
	lane->lapses = lapses;
	lane->settled_ns = now_ns;
	lane->stamp = tick ^ link->version;
	lane->left_bytes = lane->granted_bytes = quantum;
	lane->threshold_verdict = verdict & VERDICT_THRESHOLD;
	lane->mark_chance = chance;
	/* This packet is already paid for, but the caller has yet to count it. */
	lane->reported_excess_bytes =
	        lane->counts[COUNT_EXCESS_MARKED].bytes + (verdict & VERDICT_EXCESS ? size : 0);
	return verdict & (VERDICT_DROP | (role & VERDICT_MARKS));
}
