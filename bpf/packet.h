/* SPDX-License-Identifier: MIT */
/* Parse, at tc: read on from an IP header to the ports. Headers are copied, so they may lie anywhere. */
#pragma once

#include "protocols.h"

#define MAX_CHAINED_HEADERS 8

struct flow_key {
	struct address src, dst;
	__u32 ports; /* as on the wire */
	__u8 protocol, version, kind, unused;
};

/* To the verifier, a VERIFIED_ONCE function's pointer to this may be NULL, and its result is a number. */
struct packet {
	struct flow_key key;
	__u32 offset;           /* of the IP header */
	__u32 transport_offset; /* of what follows the IP and extension headers */
	__u32 length;           /* of the IP packet, or of the whole GSO packet */
	__u32 stated_length;
	__u32 segments;
	__u32 segment_length; /* of the longest packet that this one becomes on the wire */
	__u32 wire_bytes;     /* of all of them */
	__u32 datagram_id;
	__u8 ds, is_fragment, is_later_fragment, may_fragment;
	__u8 key_known; /* the protocol and ports in key are the real ones */
};

INLINE bool read_ipv4(struct __sk_buff *skb, struct packet *packet)
{
	struct ipv4_header header;
	if (bpf_skb_load_bytes(skb, packet->offset, &header, sizeof(header)))
		return false;
	__u32 header_bytes = (header.version_words & 0x0f) * 4;
	__u16 fragment = NET16(header.fragment);
	packet->key.src.words[0] = header.src;
	packet->key.dst.words[0] = header.dst;
	packet->key.protocol = header.protocol;
	packet->transport_offset = packet->offset + header_bytes;
	packet->stated_length = NET16(header.length);
	packet->datagram_id = header.protocol << 16 | header.id;
	packet->ds = header.ds;
	packet->is_fragment = !!(fragment & (IPV4_MORE_FRAGMENTS | IPV4_FRAGMENT_OFFSET));
	packet->is_later_fragment = !!(fragment & IPV4_FRAGMENT_OFFSET);
	packet->may_fragment = !(fragment & IPV4_DONT_FRAGMENT);
	return header.version_words >> 4 == 4 && header_bytes >= sizeof(header);
}

INLINE bool read_ipv6(struct __sk_buff *skb, struct packet *packet)
{
	struct ipv6_header header;
	if (bpf_skb_load_bytes(skb, packet->offset, &header, sizeof(header)))
		return false;
	__u32 first_word = NET32(header.version_ds_label);
	packet->key.src = header.src;
	packet->key.dst = header.dst;
	packet->key.protocol = header.next_header;
	packet->transport_offset = packet->offset + sizeof(header);
	packet->stated_length = sizeof(header) + NET16(header.payload_length);
	packet->ds = first_word >> 20;
	return first_word >> 28 == 6;
}

/* Reads the fixed header. False if there is none of that version at the offset. */
VERIFIED_ONCE int read_ip(struct __sk_buff *skb, struct packet *packet, __u32 offset, __u32 version)
{
	if (!packet)
		return false;
	__builtin_memset(packet, 0, sizeof(*packet));
	packet->offset = offset;
	packet->key.version = version;
	if (!(version == 4 ? read_ipv4(skb, packet) : version == 6 && read_ipv6(skb, packet)))
		return false;
	/* The length field of a GSO packet can be 0, and no field is trusted beyond the buffer. */
	packet->length = skb->gso_size ? skb->len - offset : LESSER(packet->stated_length, skb->len - offset);
	packet->segment_length = packet->wire_bytes = packet->length;
	packet->segments = 1;
	return true;
}

INLINE bool load_within(struct __sk_buff *skb, const struct packet *packet, __u32 offset, void *to,
                        __u32 bytes)
{
	return offset + bytes <= packet->offset + packet->length &&
	       !bpf_skb_load_bytes(skb, offset, to, bytes);
}

INLINE bool is_extension(__u8 protocol, __u8 version)
{
	if (protocol == PROTOCOL_AH)
		return true;
	return version == 6 && (protocol == PROTOCOL_HOP_BY_HOP || protocol == PROTOCOL_ROUTING ||
	                        protocol == PROTOCOL_FRAGMENT || protocol == PROTOCOL_DESTINATION);
}

/* False if the chain is cut short or too long, or if this is a later fragment, which holds only payload. */
INLINE bool skip_extensions(struct __sk_buff *skb, struct packet *packet)
{
	for (int seen = 0; seen <= MAX_CHAINED_HEADERS && !packet->is_later_fragment; seen++) {
		__u8 protocol = packet->key.protocol;
		struct extension_header header;
		if (LIKELY(!is_extension(protocol, packet->key.version)))
			return true;
		if (!load_within(skb, packet, packet->transport_offset, &header, sizeof(header)))
			return false;
		packet->key.protocol = header.next_header;
		if (protocol == PROTOCOL_FRAGMENT) {
			packet->is_fragment =
			        !!(header.fragment & NET16(IPV6_MORE_FRAGMENTS | IPV6_FRAGMENT_OFFSET));
			packet->is_later_fragment = !!(header.fragment & NET16(IPV6_FRAGMENT_OFFSET));
			packet->datagram_id = header.id;
			packet->transport_offset += sizeof(header);
		} else if (protocol == PROTOCOL_AH) {
			packet->transport_offset += (header.length + 2) * 4;
		} else {
			packet->transport_offset += (header.length + 1) * 8;
		}
	}
	return false;
}

INLINE bool read_ports(struct __sk_buff *skb, struct packet *packet)
{
	__u8 protocol = packet->key.protocol;
	if (protocol != PROTOCOL_UDP && protocol != PROTOCOL_TCP && protocol != PROTOCOL_SCTP &&
	    protocol != PROTOCOL_DCCP && protocol != PROTOCOL_UDP_LITE)
		return true;
	return load_within(skb, packet, packet->transport_offset, &packet->key.ports,
	                   sizeof(packet->key.ports));
}

/* Returns whether the key is known. */
VERIFIED_ONCE int read_transport(struct __sk_buff *skb, struct packet *packet)
{
	if (!packet)
		return false;
	return packet->key_known = skip_extensions(skb, packet) && read_ports(skb, packet);
}

INLINE bool carries_ip(const struct packet *packet)
{
	return packet->key.protocol == PROTOCOL_IPV4 || packet->key.protocol == PROTOCOL_IPV6;
}
