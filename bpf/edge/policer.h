/* SPDX-License-Identifier: MIT */
/* Counts a flow and holds it to its rate. A packet of any size passes while the burst is not used up, and is
 * then paid for. */
#pragma once

#include "clock.h"
#include "types.h"

#define NANOBITS_PER_BYTE 8000000000ULL
#define LEAST_COARSE_BURST_NS 150000000ULL

/* A tick is lost in the usual burst. A learnt flow's times also measure its rate, so they stay exact. */
INLINE __u64 time_for(const struct edge_flow *flow)
{
	bool is_lenient = flow->burst_nanobits >= flow->rate_bps * LEAST_COARSE_BURST_NS;
	return LIKELY(is_lenient && !flow->is_learnt) ? edge_coarse_ns() : edge_now_ns();
}

INLINE bool within_rate(struct edge_flow *flow, const struct packet *packet, __u32 early_bytes, __u64 now_ns)
{
	bpf_spin_lock(&flow->lock);
	__u64 spent = flow->spent_nanobits;
	if (now_ns > flow->updated_ns) {
		__u64 earned = LESSER(now_ns - flow->updated_ns, flow->refill_ns) * flow->rate_bps;
		spent -= LESSER(spent, earned);
		flow->updated_ns = now_ns;
	}
	bool conforms = spent < flow->burst_nanobits;
	flow->spent_nanobits =
	        conforms ? spent + (packet->wire_bytes + early_bytes) * NANOBITS_PER_BYTE : spent;
	flow->packets += packet->segments;
	flow->bytes += packet->wire_bytes;
	flow->policed += conforms || flow->terminated ? 0 : packet->segments;
	bpf_spin_unlock(&flow->lock);
	return conforms;
}
