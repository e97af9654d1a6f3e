/* SPDX-License-Identifier: MIT */
/*
 * The packet path cut down to the usual case: a single IPv4 or IPv6 packet on Ethernet, with at most one
 * VLAN tag, that is either not metered or covered by its CPU's plan. It has no loop, and fits in registers.
 *
 * Each function returns false, having changed nothing, for a packet that needs the full path.
 */
#pragma once

#include "injection.h"
#include "outcome.h"
#include "quantum.h"

/* The type and the first byte of the IP header, as one load finds them. */
#define PLAIN_IPV4 (0x45 << 16 | TYPE_IPV4)
#define ANY_IPV6 (0x60 << 16 | TYPE_IPV6)

struct fast_path {
	struct frame frame;
	const struct link_settings *link;
	struct lane *lane;
	__u64 tick;
};

INLINE bool fast_ip(const struct fast_path *fast, struct ip_header *ip)
{
	const struct link_settings *link = fast->link;
	struct lane *lane = fast->lane;
	__u64 size = ip->length + link->overhead_bytes;
	__u32 role = link->role[ip->ds];
	if (role <= ROLE_NOT_PCN) {
		count_other(lane, role, 1, size);
		return true;
	}
	if (role & (ROLE_COMPETING | ROLE_UNEXPECTED) ||
	    !take_from_quantum(lane, link, role, size, fast->tick))
		return false;
	mark_and_count(&fast->frame, ip, link, lane, follow_plan(lane, role), 1, size);
	return true;
}

/* `offset` is a constant, so each kind of frame gets code of its own, with no pointer to carry. */
INLINE bool fast_at(const struct fast_path *fast, __u8 *start, __u32 frame_bytes, __u32 offset)
{
	struct ip_header ip = {.start = start + offset};
	__u32 head = *(__u32 *)(ip.start - 2);
	if (LIKELY((head & 0xffffff) == PLAIN_IPV4)) {
		ip.version = 4;
		ip.ds = head >> 24;
		ip.length = NET16(*(__u16 *)(ip.start + 2));
		return ip.length >= IPV4_HEADER_BYTES && ip.length <= frame_bytes - offset &&
		       fast_ip(fast, &ip);
	}
	if ((head & 0xf0ffff) != ANY_IPV6)
		return false;
	ip.version = 6;
	ip.ds = NET32(head) >> 4 & 0xff;
	ip.length = IPV6_HEADER_BYTES + NET16(*(__u16 *)(ip.start + 4));
	return ip.length > IPV6_HEADER_BYTES && ip.length <= frame_bytes - offset && fast_ip(fast, &ip);
}

INLINE bool take_fast_path(void *context, bool is_xdp, __u32 hook, __u64 ifindex)
{
	if (UNLIKELY(ifindex >= DIRECT_IFINDEXES || (!is_xdp && ((struct __sk_buff *)context)->gso_size)))
		return false;
	struct fast_path fast = {{context, is_xdp, .has_ethernet = true},
	                         .link = settings_at(find_settings(hook, ifindex))};
	/* The helpers come first, since the compiler gives up half its registers across each. */
	fast.lane = lane_at(&fast.link->fast_slot);
	if (UNLIKELY(!fast.lane))
		return false;
	fast.tick = clock_tick();

	__u8 *start = frame_start(&fast.frame), *end = frame_linear_end(&fast.frame);
	if (UNLIKELY(start + ETHERNET_HEADER_BYTES + VLAN_TAG_BYTES + IPV4_HEADER_BYTES > end))
		return false;
	__u32 frame_bytes = is_xdp ? end - start : frame_length(&fast.frame);
	if (LIKELY(*(__u16 *)(start + ETHERNET_HEADER_BYTES - 2) != TYPE_VLAN))
		return fast_at(&fast, start, frame_bytes, ETHERNET_HEADER_BYTES);
	return fast_at(&fast, start, frame_bytes, ETHERNET_HEADER_BYTES + VLAN_TAG_BYTES);
}
