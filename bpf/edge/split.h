/* SPDX-License-Identifier: MIT */
/* Fragments an IPv4 packet ahead of the tunnel (RFC 2003, 5.1), so that the egress reassembles nothing. */
#pragma once

#include "../stamp.h"
#include "maps.h"

#define MAX_TAIL_BYTES 9216
/* Each further piece nests one transmission in another, and the kernel allows eight. */
#define MAX_PIECES 7

struct edge_tail {
	__u8 bytes[MAX_TAIL_BYTES];
};

DEFINE_MAP(edge_tails, PERCPU_ARRAY, __u32, struct edge_tail, 1, 0);

/* Nothing reports this state, but in it the helper leaves a checksum field alone. */
INLINE bool checksum_is_offloaded(struct __sk_buff *skb, const struct packet *packet)
{
	__u32 offset = packet->offset + offsetof(struct ipv4_header, checksum);
	__u16 before = 0, after = 0;
	bpf_skb_load_bytes(skb, offset, &before, sizeof(before));
	bpf_l4_csum_replace(skb, offset, 0, 1, sizeof(before));
	bpf_skb_load_bytes(skb, offset, &after, sizeof(after));
	bpf_skb_store_bytes(skb, offset, &before, sizeof(before), 0);
	return before == after;
}

INLINE bool can_split(struct __sk_buff *skb, const struct packet *packet, __u32 room)
{
	return packet->may_fragment && !skb->gso_size && packet->length <= MAX_TAIL_BYTES &&
	       packet->length <= MAX_PIECES * (room - 68) && !checksum_is_offloaded(skb, packet);
}

INLINE void replace_field(struct __sk_buff *skb, __u32 header_offset, __u32 field_offset, __u16 value)
{
	__u16 before = 0, after = NET16(value);
	bpf_skb_load_bytes(skb, header_offset + field_offset, &before, sizeof(before));
	bpf_skb_store_bytes(skb, header_offset + field_offset, &after, sizeof(after), 0);
	bpf_l3_csum_replace(skb, header_offset + offsetof(struct ipv4_header, checksum), before, after,
	                    sizeof(after));
}

INLINE long resize_fragment(struct __sk_buff *skb, __u32 offset, __u32 length, __u16 fragment)
{
	replace_field(skb, offset, offsetof(struct ipv4_header, length), length);
	replace_field(skb, offset, offsetof(struct ipv4_header, fragment), fragment);
	return bpf_skb_change_tail(skb, offset + length, 0);
}

/* Sends the head, which fits, and then the tail. Each meets the ingress afresh, as a fragment like any other.
 */
VERIFIED_ONCE int split(struct __sk_buff *skb, __u32 offset, __u32 length, __u32 room)
{
	__u32 zero = 0;
	struct edge_tail *tail = bpf_map_lookup_elem(MAP(edge_tails), &zero);
	struct ipv4_header header;
	if (!tail || bpf_skb_load_bytes(skb, offset, &header, sizeof(header)))
		return TC_DROP;
	__u32 header_bytes = (header.version_words & 0x0f) * 4;
	__u32 head_bytes = (room - header_bytes) & ~7;
	__u16 fragment = NET16(header.fragment);
	__u64 tail_bytes = length - header_bytes - head_bytes - 1;
	OPAQUE(tail_bytes);
	if (tail_bytes >= MAX_TAIL_BYTES)
		return TC_DROP;
	tail_bytes += 1; /* in this order, an older verifier sees that it is not 0 */

	skb->tc_index &= ~STAMP_EDGE;
	if (bpf_skb_load_bytes(skb, offset + header_bytes + head_bytes, tail, tail_bytes) ||
	    resize_fragment(skb, offset, header_bytes + head_bytes, fragment | IPV4_MORE_FRAGMENTS))
		return TC_DROP;
	bpf_clone_redirect(skb, skb->ifindex, 0);
	if (resize_fragment(skb, offset, header_bytes + tail_bytes, fragment + head_bytes / 8) ||
	    bpf_skb_store_bytes(skb, offset + header_bytes, tail, tail_bytes, 0))
		return TC_DROP;
	return bpf_redirect(skb->ifindex, 0);
}
