/* SPDX-License-Identifier: MIT */
/*
 * A packet's journey, the same behind every hook:
 *   1. Find the link from the hook and the interface (link.h).
 *   2. Parse down to the IP header (frame.h), and take the packet's size (packet.h, super_packet.h).
 *   3. Classify it by its DS byte. Anything that is not metered is counted, and leaves here.
 *   4. Drop and meter: at the link's buckets (settle.h, meters.h), or by its plan on a share (plan.h,
 * share.h).
 *   5. Mark (remark.h) and count (outcome.h).
 * Most packets need only a part of steps 2 to 5, and take that in a straight line
 * (fast_path.h).
 */
#pragma once

#include "fast_path.h"
#include "injection.h"
#include "outcome.h"
#include "settle.h"
#include "stamp.h"
#include "super_packet.h"

INLINE void count_unparsed(const struct frame *frame, const struct link_settings *link, struct lane *lane,
                           enum parsed parsed)
{
	__u32 length = frame_length(frame), header_bytes = frame->has_ethernet ? ETHERNET_HEADER_BYTES : 0;
	lane->oddities[parsed == PARSED_NOT_IP ? ODD_NOT_IP
	               : parsed == PARSED_MPLS ? ODD_MPLS
	                                       : ODD_MALFORMED]++;
	count(&lane->counts[COUNT_OTHER], 1,
	      GREATER(length, header_bytes) - header_bytes + link->overhead_bytes);
}

/* The segments in the upper half and their bytes in the lower, since a function can return no more. */
VERIFIED_ONCE __u64 size_super_packet(struct __sk_buff *skb, __u32 offset, __u32 version, __u32 length)
{
	struct packet packet = {};
	read_ip(skb, &packet, offset, version);
	packet.wire_bytes = packet.length = length;
	read_flow_and_size(skb, &packet);
	return (__u64)GREATER(packet.segments, 1) << 32 | packet.wire_bytes;
}

VERIFIED_ONCE __u32 meter_apart(__u32 settings_index, __u32 role, __u32 size, __u32 segments)
{
	const struct link_settings *link = settings_at(settings_index);
	struct lane *lane = lane_at(&link->slot);
	return lane ? meter(link, lane, role, size, segments) : 0;
}

INLINE enum fate run_link(void *context, bool is_xdp, __u32 settings_index)
{
	const struct link_settings *link = settings_at(settings_index);
	struct lane *lane = lane_at(&link->slot);
	if (UNLIKELY(!lane))
		return FATE_PASS;

	struct frame frame = {context, is_xdp, is_xdp || link->has_ethernet, injected_frame_length()};
	struct ip_header ip;
	enum parsed parsed = find_ip(&frame, &ip);
	if (UNLIKELY(parsed != PARSED_IP)) {
		count_unparsed(&frame, link, lane, parsed);
		return FATE_PASS;
	}
	__u64 segments = 1, size = ip.length + link->overhead_bytes;
	if (!is_xdp && UNLIKELY(((struct __sk_buff *)context)->gso_size)) {
		__u64 segmented = size_super_packet(context, ip.offset, ip.version, ip.length);
		segments = segmented >> 32;
		size = (__u32)segmented + segments * link->overhead_bytes;
	}

	__u32 role = link->role[ip.ds];
	if (!(role & ROLE_METERED)) {
		if (role & ROLE_COMPETING)
			count(&lane->counts[COUNT_COMPETING], segments, size);
		else
			count_other(lane, role, segments, size);
		return FATE_PASS;
	}
	if (UNLIKELY(role & ROLE_UNEXPECTED))
		lane->oddities[ODD_UNEXPECTED] += segments;

	__u64 verdict = take_from_share(lane, link, role, size, clock_tick())
	                        ? follow_plan(LOAD_ONCE(*plan_of(link)), lane, role)
	                        : meter_apart(settings_index, role, size, segments);
	if (UNLIKELY(verdict & VERDICT_DROP))
		return count_drop(link, lane, segments, size);
	if (UNLIKELY(role & ROLE_COMPETING))
		count(&lane->counts[COUNT_COMPETING], segments, size);
	else
		mark_and_count(&frame, &ip, link, lane, verdict, segments, size);
	return FATE_PASS;
}

VERIFIED_ONCE int run_link_at_tc(struct __sk_buff *skb, __u32 settings_index)
{
	return run_link(skb, false, settings_index);
}

VERIFIED_ONCE int run_link_at_xdp(struct xdp_md *xdp, __u32 settings_index)
{
	return run_link(xdp, true, settings_index);
}

INLINE __u32 ifindex_of(void *context, bool is_xdp)
{
	return is_xdp ? LOAD_ONCE(((struct xdp_md *)context)->ingress_ifindex)
	              : LOAD_ONCE(((struct __sk_buff *)context)->ifindex);
}

INLINE enum fate run_links(void *context, bool is_xdp, __u32 hook)
{
	enum fate fate = take_fast_path(context, is_xdp, hook, ifindex_of(context, is_xdp));
	if (LIKELY(fate != FATE_OPEN))
		return fate;
	/* Found afresh, so that the fast path need keep nothing. */
	__u32 index = find_settings(hook, ifindex_of(context, is_xdp));
	for (int i = 0; i < MAX_LINKS_PER_HOOK && index; i++) {
		if ((is_xdp ? run_link_at_xdp(context, index) : run_link_at_tc(context, index)) == FATE_DROP)
			return FATE_DROP;
		index = settings_at(index)->next;
	}
	return FATE_PASS;
}

INLINE int mark_at_tc(struct __sk_buff *skb, __u32 hook)
{
	if (hook == HOOK_TC_EGRESS && is_second_pass(skb, STAMP_MARKER))
		return TC_CONTINUE;
	return run_links(skb, false, hook) == FATE_DROP ? TC_DROP : TC_CONTINUE;
}

INLINE int mark_at_xdp(struct xdp_md *xdp)
{
	return run_links(xdp, true, HOOK_XDP) == FATE_DROP ? XDP_DROP : XDP_PASS;
}
