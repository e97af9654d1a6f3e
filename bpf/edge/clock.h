/* SPDX-License-Identifier: MIT */
/* Tests inject the time; in production the verifier removes that code. */
#pragma once

#include "../platform.h"

struct edge_clock {
	__u64 now_ns;
};

LOAD_TIME_CONSTANT(__u32, is_injected);
DEFINE_GLOBAL(struct edge_clock, edge_time);

INLINE __u64 edge_now_ns(void)
{
	const struct edge_clock *given = is_injected ? GLOBAL(edge_time) : NULL;
	return given ? given->now_ns : bpf_ktime_get_ns();
}

/* Up to a tick behind, which is 10 ms at most, and a fraction of the cost. */
INLINE __u64 edge_coarse_ns(void)
{
	return is_injected ? edge_now_ns() : bpf_ktime_get_coarse_ns();
}
