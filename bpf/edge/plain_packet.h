/* SPDX-License-Identifier: MIT */
/* The parser cut down to the usual case, read in place: UDP or TCP, unfragmented, directly behind Ethernet.
 */
#pragma once

#include "../frame.h"
#include "../packet.h"

INLINE bool is_plain_transport(__u8 protocol)
{
	return protocol == PROTOCOL_UDP || protocol == PROTOCOL_TCP;
}

/* Does what read_ip() and read_transport() would. False, with `packet` still 0, if they are needed. */
INLINE bool read_plain(struct __sk_buff *skb, struct packet *packet)
{
	struct frame frame = {.context = skb};
	__u8 *ip = frame_start(&frame) + ETHERNET_HEADER_BYTES, *end = frame_linear_end(&frame);
	const struct ipv4_header *v4 = (void *)ip;
	const struct ipv6_header *v6 = (void *)ip;
	__u32 available = skb->len - ETHERNET_HEADER_BYTES, length;
	if (ip + sizeof(*v4) + UDP_HEADER_BYTES > end)
		return false;
	__u16 type = *(__u16 *)(ip - 2);

	if (LIKELY(type == TYPE_IPV4)) {
		length = NET16(v4->length);
		if (v4->version_words != 0x45 ||
		    v4->fragment & NET16(IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET) ||
		    !is_plain_transport(v4->protocol) || length < sizeof(*v4) + UDP_HEADER_BYTES ||
		    length > available)
			return false;
		packet->key.src.words[0] = v4->src;
		packet->key.dst.words[0] = v4->dst;
		packet->key.ports = *(__u32 *)(v4 + 1);
		packet->key.protocol = v4->protocol;
		packet->key.version = 4;
		packet->transport_offset = ETHERNET_HEADER_BYTES + sizeof(*v4);
		packet->ds = v4->ds;
		packet->may_fragment = !(v4->fragment & NET16(IPV4_DONT_FRAGMENT));
	} else {
		if (type != TYPE_IPV6 || ip + sizeof(*v6) + UDP_HEADER_BYTES > end)
			return false;
		__u32 first_word = NET32(v6->version_ds_label);
		length = sizeof(*v6) + NET16(v6->payload_length);
		if (first_word >> 28 != 6 || !is_plain_transport(v6->next_header) ||
		    length < sizeof(*v6) + UDP_HEADER_BYTES || length > available)
			return false;
		packet->key.src = v6->src;
		packet->key.dst = v6->dst;
		packet->key.ports = *(__u32 *)(v6 + 1);
		packet->key.protocol = v6->next_header;
		packet->key.version = 6;
		packet->transport_offset = ETHERNET_HEADER_BYTES + sizeof(*v6);
		packet->ds = first_word >> 20;
	}
	packet->offset = ETHERNET_HEADER_BYTES;
	packet->stated_length = length;
	packet->length = packet->segment_length = packet->wire_bytes = skb->gso_size ? available : length;
	packet->segments = 1;
	packet->key_known = true;
	return true;
}
