/* SPDX-License-Identifier: MIT */
/*
 * The packet path cut down to the usual case: a single IPv4 or IPv6 packet on Ethernet, with at most one
 * VLAN tag. It has no loop, and fits in registers.
 *
 * It returns FATE_OPEN, having changed nothing, for a packet that needs the full path.
 */
#pragma once

#include "injection.h"
#include "outcome.h"
#include "settle.h"

/* The type and the first byte of the IP header, as one load finds them. */
#define PLAIN_IPV4 (0x45 << 16 | TYPE_IPV4)
#define ANY_IPV6 (0x60 << 16 | TYPE_IPV6)

/* `offset` is a constant, so each kind of frame gets code of its own. */
INLINE bool parse_plain(struct ip_header *ip, __u8 *start, __u64 frame_bytes, __u32 offset)
{
	ip->start = start + offset;
	__u32 head = *(__u32 *)(ip->start - 2);
	if (LIKELY((head & 0xffffff) == PLAIN_IPV4)) {
		ip->version = 4;
		ip->ds = head >> 24;
		ip->length = NET16(*(__u16 *)(ip->start + 2));
		return ip->length >= IPV4_HEADER_BYTES && ip->length + offset <= frame_bytes;
	}
	if ((head & 0xf0ffff) != ANY_IPV6)
		return false;
	ip->version = 6;
	ip->ds = NET32(head) >> 4 & 0xff;
	ip->length = IPV6_HEADER_BYTES + NET16(*(__u16 *)(ip->start + 4));
	return ip->length > IPV6_HEADER_BYTES && ip->length + offset <= frame_bytes;
}

INLINE enum fate take_fast_path(void *context, bool is_xdp, __u32 hook, __u64 ifindex)
{
	if (UNLIKELY(ifindex >= DIRECT_IFINDEXES || (!is_xdp && ((struct __sk_buff *)context)->gso_size)))
		return FATE_OPEN;
	__u32 entry = direct_entry(hook, ifindex), slot = (entry >> 16) - 1;
	const struct link_settings *link = settings_at(entry);
	/* The helpers come first, since the compiler gives up half its registers across each. */
	struct lane *lane = lane_at(&slot);
	if (UNLIKELY(!lane))
		return FATE_OPEN;
	__u64 tick = clock_tick();

	struct frame frame = {context, is_xdp, .has_ethernet = true};
	__u8 *start = frame_start(&frame), *end = frame_linear_end(&frame);
	if (UNLIKELY(start + ETHERNET_HEADER_BYTES + VLAN_TAG_BYTES + IPV4_HEADER_BYTES > end))
		return FATE_OPEN;
	__u64 frame_bytes = is_xdp ? end - start : frame_length(&frame);
	struct ip_header ip;
	if (UNLIKELY(LIKELY(*(__u16 *)(start + ETHERNET_HEADER_BYTES - 2) != TYPE_VLAN)
	                     ? !parse_plain(&ip, start, frame_bytes, ETHERNET_HEADER_BYTES)
			     : !parse_plain(&ip, start, frame_bytes, ETHERNET_HEADER_BYTES + VLAN_TAG_BYTES)))
		return FATE_OPEN;

	__u64 size = ip.length + link->overhead_bytes, role = link->role[ip.ds];
	if (role <= ROLE_NOT_PCN) {
		count_other(lane, role, 1, size);
		return FATE_PASS;
	}
	if (UNLIKELY(role >= ROLE_COMPETING))
		return FATE_OPEN;
	if (LIKELY(take_from_share(lane, link, role, size, tick))) {
		mark_and_count(&frame, &ip, link, lane, follow_plan(LOAD_ONCE(*plan_of(link)), lane, role), 1,
		               size);
		return FATE_PASS;
	}
	__u64 verdict = meter(link, lane, role, size, 1);
	if (UNLIKELY(verdict & VERDICT_DROP))
		return count_drop(link, lane, 1, size);
	mark_and_count(&frame, &ip, link, lane, verdict, 1, size);
	return FATE_PASS;
}
