/* SPDX-License-Identifier: MIT */
/* Size: a GSO or GRO packet counts as the segments that it stands for, each with its own headers. */
#pragma once

#include "packet.h"

#define JUMBO_OPTION_BYTES 8
#define VXLAN_HEADER_BYTES 8 /* and Geneve's, without its options */
#define GRE_WORD_BYTES 4

INLINE __u16 word_at(struct __sk_buff *skb, __u32 offset)
{
	__u16 word = 0;
	bpf_skb_load_bytes(skb, offset, &word, sizeof(word));
	return word;
}

INLINE __u32 byte_at(struct __sk_buff *skb, __u32 offset)
{
	return word_at(skb, offset) & 0xff;
}

/* Where the inner IP header would be, if this were IP-in-IP, GRE, Geneve or VXLAN. */
INLINE __u32 inner_offset(struct __sk_buff *skb, const struct packet *packet)
{
	__u32 offset = packet->transport_offset;
	if (packet->key.protocol == PROTOCOL_GRE) {
		__u32 flags = byte_at(skb, offset);
		__u32 words = 1 + (flags >> 7) + (flags >> 5 & 1) + (flags >> 4 & 1);
		return offset + words * GRE_WORD_BYTES +
		       (word_at(skb, offset + 2) == TYPE_ETHERNET ? ETHERNET_HEADER_BYTES : 0);
	}
	if (packet->key.protocol != PROTOCOL_UDP)
		return offset;
	offset += UDP_HEADER_BYTES;
	__u32 options = word_at(skb, offset + 2) == TYPE_ETHERNET ? (byte_at(skb, offset) & 0x3f) * 4 : 0;
	return offset + VXLAN_HEADER_BYTES + options + ETHERNET_HEADER_BYTES;
}

/* Only a tunnelled super-packet holds an IP header whose length runs to its end, so no port is assumed. */
INLINE bool read_inner(struct __sk_buff *skb, const struct packet *outer, struct packet *inner)
{
	__u32 offset = inner_offset(skb, outer);
	return read_ip(skb, inner, offset, byte_at(skb, offset) >> 4) &&
	       offset + inner->stated_length == outer->offset + outer->length && read_transport(skb, inner);
}

/* The bytes from the IP header to the payload. */
INLINE __u32 header_bytes_of(struct __sk_buff *skb, const struct packet *packet)
{
	struct packet inner = {};
	const struct packet *last = packet;
	if (packet->key.protocol != PROTOCOL_TCP) {
		__u32 segments = skb->gso_segs;
		if (read_inner(skb, packet, &inner))
			last = &inner;
		/* The kernel knows more kinds of tunnel, but only on the way out is its sum the same in all
		 * versions. */
		else if (segments > 1 && skb->wire_len > skb->len && skb->ingress_ifindex != skb->ifindex)
			return (skb->wire_len - skb->len) / (segments - 1) - packet->offset;
	}
	__u32 offset = last->transport_offset;
	return offset - packet->offset +
	       (last->key.protocol == PROTOCOL_TCP ? (byte_at(skb, offset + 12) >> 4) * 4 : UDP_HEADER_BYTES);
}

/* Corrects the sizes of a packet that has a gso_size, once read_transport() has seen it. */
VERIFIED_ONCE int count_segments(struct __sk_buff *skb, struct packet *packet)
{
	if (!packet)
		return 0;
	__u32 header_bytes = header_bytes_of(skb, packet), payload_each = skb->gso_size;
	if (packet->length <= header_bytes || !payload_each)
		return 0;
	__u32 payload_bytes = packet->length - header_bytes;
	/* BIG TCP's option is taken out before segmentation. */
	if (packet->length > IPV6_HEADER_BYTES + 0xffff && packet->key.version == 6 &&
	    byte_at(skb, packet->offset + offsetof(struct ipv6_header, next_header)) == PROTOCOL_HOP_BY_HOP)
		header_bytes -= JUMBO_OPTION_BYTES;
	/* Packets from tun devices and virtual machines come without a count, and encapsulation drops it. */
	packet->segments = skb->gso_segs ?: (payload_bytes + payload_each - 1) / payload_each;
	packet->segment_length = header_bytes + LESSER(payload_each, payload_bytes);
	packet->wire_bytes = payload_bytes + packet->segments * header_bytes;
	return 0;
}

/* Completes what read_ip() began. */
INLINE void read_flow_and_size(struct __sk_buff *skb, struct packet *packet)
{
	if (!packet->key_known)
		read_transport(skb, packet);
	if (UNLIKELY(skb->gso_size))
		count_segments(skb, packet);
}
