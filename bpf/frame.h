/* SPDX-License-Identifier: MIT */
/* Parse, at any hook: find the outermost IP header behind Ethernet, VLAN tags and PPPoE. */
#pragma once

#include "protocols.h"

#define MAX_VLAN_TAGS 4
#define MAX_LINK_HEADER_BYTES 127 /* one less than a power of 2 */
#define MAX_HEADERS_BYTES (MAX_LINK_HEADER_BYTES + IPV6_HEADER_BYTES)

/* A tc or XDP context. `is_xdp` is known at compile time, so each entry point keeps only its own half. */
struct frame {
	void *context;
	bool is_xdp;
	bool has_ethernet;
	/* If not 0, the frame stands for a longer one of which a capture kept the start. */
	__u32 claimed_length;
};

struct ip_header {
	__u8 *start; /* valid until a helper changes the packet's memory */
	__u32 offset;
	__u32 length; /* of the whole IP packet, header included */
	__u32 version;
	__u32 ds;
};

enum parsed {
	PARSED_NOT_IP,
	PARSED_MPLS,
	PARSED_MALFORMED,
	PARSED_IP,
	PARSED_SHORT, /* the linear area ended inside the headers */
};

/* Volatile, since the verifier accepts only a plain load of these fields, which a merged one is not. */
INLINE __u8 *frame_start(const struct frame *frame)
{
	if (frame->is_xdp)
		return (__u8 *)(long)LOAD_ONCE(((struct xdp_md *)frame->context)->data);
	return (__u8 *)(long)LOAD_ONCE(((struct __sk_buff *)frame->context)->data);
}

INLINE __u8 *frame_linear_end(const struct frame *frame)
{
	if (frame->is_xdp)
		return (__u8 *)(long)LOAD_ONCE(((struct xdp_md *)frame->context)->data_end);
	return (__u8 *)(long)LOAD_ONCE(((struct __sk_buff *)frame->context)->data_end);
}

INLINE __u32 frame_length(const struct frame *frame)
{
	if (frame->claimed_length)
		return frame->claimed_length;
	return frame->is_xdp ? bpf_xdp_get_buff_len(frame->context)
	                     : ((struct __sk_buff *)frame->context)->len;
}

INLINE bool is_vlan(__u16 type)
{
	return type == TYPE_VLAN || type == NET16(0x88a8) || type == NET16(0x9100);
}

INLINE __u16 type_of_ppp(__u16 protocol)
{
	if (protocol == NET16(0x0021))
		return TYPE_IPV4;
	if (protocol == NET16(0x0057))
		return TYPE_IPV6;
	return protocol == NET16(0x0281) || protocol == NET16(0x0283) ? TYPE_MPLS : 0;
}

/* Holds the stated length against the frame. Before segmentation a packet may state none (`unstated`). */
INLINE enum parsed check_length(const struct frame *frame, struct ip_header *ip, __u32 header_bytes,
                                bool unstated, __u64 linear_bytes)
{
	/* Asking XDP for the length of a frame in several buffers costs a call. */
	if (frame->is_xdp && LIKELY(ip->length <= linear_bytes && ip->length >= header_bytes && !unstated))
		return PARSED_IP;
	__u32 available = frame_length(frame) - ip->offset;
	if (UNLIKELY(unstated))
		ip->length = available;
	return LIKELY(ip->length >= header_bytes && ip->length <= available) ? PARSED_IP : PARSED_MALFORMED;
}

INLINE enum parsed parse_ipv4(const struct frame *frame, struct ip_header *ip, const __u8 *end)
{
	const __u8 *header = ip->start;
	if (UNLIKELY(header + IPV4_HEADER_BYTES > end))
		return PARSED_SHORT;
	__u32 first = header[0];
	if (UNLIKELY(first - 0x45 > 0x4f - 0x45))
		return PARSED_MALFORMED;
	ip->version = 4;
	ip->ds = header[1];
	ip->length = NET16(*(const __u16 *)(header + 2));
	return check_length(frame, ip, (first & 0x0f) * 4, !ip->length, end - header);
}

INLINE enum parsed parse_ipv6(const struct frame *frame, struct ip_header *ip, const __u8 *end)
{
	const __u8 *header = ip->start;
	if (UNLIKELY(header + IPV6_HEADER_BYTES > end))
		return PARSED_SHORT;
	__u32 first = NET16(*(const __u16 *)header);
	if (UNLIKELY(first >> 12 != 6))
		return PARSED_MALFORMED;
	__u32 payload = NET16(*(const __u16 *)(header + 4));
	ip->version = 6;
	ip->ds = first >> 4 & 0xff;
	ip->length = IPV6_HEADER_BYTES + payload;
	return check_length(frame, ip, IPV6_HEADER_BYTES, UNLIKELY(!payload) && header[6] != PROTOCOL_NONE,
	                    end - header);
}

INLINE bool has_link_header_over(struct __sk_buff *skb, __u32 linear_bytes, __u32 bytes)
{
	__u8 last;
	return bytes < linear_bytes && bpf_skb_load_bytes_relative(skb, linear_bytes - bytes - 1, &last,
	                                                           sizeof(last), BPF_HDR_START_NET);
}

/*
 * A device with no Ethernet may yet have something before the IP header: xfrm keeps the link header that the
 * packet came with, and multipoint GRE shows its outer headers. The kernel does not tell how much, but it
 * refuses to read from the IP header beyond the linear area, so a bisection finds out.
 */
VERIFIED_ONCE __u32 link_header_bytes(struct __sk_buff *skb, __u32 linear_bytes)
{
	if (linear_bytes > 0xffff || LIKELY(!has_link_header_over(skb, linear_bytes, 0)))
		return 0;
	__u32 bytes = 0;
	for (__u32 step = (MAX_LINK_HEADER_BYTES + 1) / 2; step; step /= 2)
		bytes += has_link_header_over(skb, linear_bytes, bytes + step - 1) ? step : 0;
	return bytes;
}

INLINE enum parsed parse_linear(const struct frame *frame, struct ip_header *ip)
{
	__u8 *at = frame_start(frame), *end = frame_linear_end(frame);
	__u32 offset = 0;
	__u16 type;

	if (frame->is_xdp || LIKELY(frame->has_ethernet)) {
		at += ETHERNET_HEADER_BYTES;
		offset = ETHERNET_HEADER_BYTES;
		if (UNLIKELY(at > end))
			return PARSED_SHORT;
		type = *(__u16 *)(at - 2);
	} else {
		type = ((struct __sk_buff *)frame->context)->protocol;
		offset = link_header_bytes(frame->context, end - at) & MAX_LINK_HEADER_BYTES;
		at += offset;
	}
	if (UNLIKELY(type != TYPE_IPV4 && type != TYPE_IPV6)) {
		for (int tags = 0; tags < MAX_VLAN_TAGS && is_vlan(type); tags++) {
			at += VLAN_TAG_BYTES;
			offset += VLAN_TAG_BYTES;
			if (at > end)
				return PARSED_SHORT;
			type = *(__u16 *)(at - 2);
		}
		if (UNLIKELY(type == TYPE_PPPOE_SESSION)) {
			at += PPPOE_HEADER_BYTES;
			offset += PPPOE_HEADER_BYTES;
			if (at > end)
				return PARSED_SHORT;
			type = type_of_ppp(*(__u16 *)(at - 2));
		}
	}
	ip->start = at;
	ip->offset = offset;
	if (LIKELY(type == TYPE_IPV4))
		return parse_ipv4(frame, ip, end);
	if (type == TYPE_IPV6)
		return parse_ipv6(frame, ip, end);
	return type == TYPE_MPLS || type == TYPE_MPLS_MULTICAST ? PARSED_MPLS : PARSED_NOT_IP;
}

/* Some senders and drivers leave the headers in a page fragment. XDP's first buffer always holds them. */
INLINE bool pull_headers(const struct frame *frame)
{
	struct __sk_buff *skb = frame->context;
	return !frame->is_xdp && !bpf_skb_pull_data(skb, LESSER(skb->len, MAX_HEADERS_BYTES));
}

/* Never returns PARSED_SHORT. */
INLINE enum parsed find_ip(const struct frame *frame, struct ip_header *ip)
{
	enum parsed parsed = parse_linear(frame, ip);
	if (UNLIKELY(parsed == PARSED_SHORT) && pull_headers(frame))
		parsed = parse_linear(frame, ip);
	return parsed == PARSED_SHORT ? PARSED_MALFORMED : parsed;
}
