/* SPDX-License-Identifier: MIT */
/* Holds a flow to its rate. A packet of any size passes while the burst is not used up, and is then paid for.
 */
#pragma once

#include "types.h"

#define NANOBITS_PER_BYTE 8000000000ULL

INLINE bool within_rate(struct edge_flow *flow, __u32 bytes, __u64 now_ns)
{
	bpf_spin_lock(&flow->lock);
	__u64 spent = flow->spent_nanobits;
	if (now_ns > flow->updated_ns) {
		__u64 earned = LESSER(now_ns - flow->updated_ns, flow->refill_ns) * flow->rate_bps;
		spent -= LESSER(spent, earned);
		flow->updated_ns = now_ns;
	}
	bool conforms = spent < flow->burst_nanobits;
	flow->spent_nanobits = conforms ? spent + bytes * NANOBITS_PER_BYTE : spent;
	flow->packets += 1;
	flow->bytes += bytes;
	flow->policed += !conforms;
	bpf_spin_unlock(&flow->lock);
	return conforms;
}
