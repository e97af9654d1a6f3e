/* SPDX-License-Identifier: MIT */
/* Time, and the CPU's lane. Tests and replay inject both; in production the verifier removes that code. */
#pragma once

#include "link.h"

#define INJECTED_TICK_SHIFT 22 /* 4.2 ms, near the tick of a kernel built with HZ=250 */

struct injected {
	__u64 now_ns;
	__u32 frame_length;
	__u32 lane_offset; /* lets one real CPU play many, each with the lane of a spare slot */
	__u64 locks;       /* counts the packets that took a link's lock */
};

LOAD_TIME_CONSTANT(__u32, is_injected);
DEFINE_GLOBAL(struct injected, injection);

INLINE const struct injected *injected(void)
{
	return UNLIKELY(is_injected) ? GLOBAL(injection) : NULL;
}

INLINE __u64 clock_ns(void)
{
	const struct injected *given = injected();
	return given ? given->now_ns : bpf_ktime_get_ns();
}

/* The kernel's tick costs one load, where the clock costs more than all the rest of the packet path. */
INLINE __u64 clock_tick(void)
{
	const struct injected *given = injected();
	return given ? given->now_ns >> INJECTED_TICK_SHIFT : bpf_jiffies64();
}

INLINE __u32 injected_frame_length(void)
{
	const struct injected *given = injected();
	return given ? given->frame_length : 0;
}

INLINE void count_lock(void)
{
	if (injected())
		GLOBAL(injection)->locks++;
}

/* The key is read where it lies, which saves a trip through the stack. */
INLINE struct lane *lane_at(const __u32 *slot)
{
	const struct injected *given = injected();
	if (!given)
		return bpf_map_lookup_elem(MAP(lanes), slot);
	__u32 played_slot = *slot + given->lane_offset;
	return bpf_map_lookup_elem(MAP(lanes), &played_slot);
}
