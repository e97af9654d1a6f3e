/* SPDX-License-Identifier: MIT */
/* Carries out one entry of a table in the settings. */
#pragma once

#include "../remark.h"
#include "maps.h"

/* The kernel has unshared the linear area before the program began. */
VERIFIED_ONCE int write_ds(struct __sk_buff *skb, __u64 offset, __u32 version, __u32 old_ds, __u32 ds)
{
	struct frame frame = {.context = skb};
	struct ip_header ip = {.version = version, .ds = old_ds};
	if (offset > MAX_HEADERS_BYTES)
		return false;
	/* Decapsulation can bring an IP header to the front that is still in a page fragment. */
	if (UNLIKELY(frame_start(&frame) + offset + IPV4_HEADER_BYTES > frame_linear_end(&frame)))
		bpf_skb_pull_data(skb, offset + IPV4_HEADER_BYTES);
	ip.start = frame_start(&frame) + offset;
	if (ip.start + IPV4_HEADER_BYTES > frame_linear_end(&frame))
		return false;
	remark(&frame, &ip, ds);
	return true;
}

INLINE int apply_rule(struct __sk_buff *skb, const struct packet *packet, struct edge_rule rule)
{
	raise_alarm(rule.alarm);
	if (rule.drop)
		return TC_DROP;
	if (rule.ds != packet->ds && !write_ds(skb, packet->offset, packet->key.version, packet->ds, rule.ds))
		return TC_DROP;
	return TC_CONTINUE;
}
