/* SPDX-License-Identifier: MIT */
/* Writes the IP headers that the boundary makes. */
#pragma once

#include "../protocols.h"

#define FRESH_HOP_LIMIT 64

/* Adds a multiple of 4 bytes to a ones' complement sum. */
INLINE __u32 add_to_sum(__u32 sum, void *data, __u32 bytes)
{
	return bpf_csum_diff(NULL, 0, data, bytes, sum);
}

INLINE __u16 checksum_of(__u32 sum)
{
	sum = (sum & 0xffff) + (sum >> 16);
	return ~(sum + (sum >> 16));
}

/* What the caller chooses of an IP header that this node makes. */
struct new_header {
	const struct address *src;
	const struct address *dst;
	__u32 payload_bytes;
	__u8 version;
	__u8 protocol;
	__u8 ds;
};

INLINE long write_ip_header(struct __sk_buff *skb, __u32 offset, const struct new_header *wanted)
{
	if (wanted->version == 4) {
		struct ipv4_header header = {
		        .version_words = 0x45,
		        .ds = wanted->ds,
		        .length = NET16(sizeof(header) + wanted->payload_bytes),
		        .fragment = NET16(IPV4_DONT_FRAGMENT),
		        .ttl = FRESH_HOP_LIMIT,
		        .protocol = wanted->protocol,
		        .src = wanted->src->words[0],
		        .dst = wanted->dst->words[0],
		};
		header.checksum = checksum_of(add_to_sum(0, &header, sizeof(header)));
		return bpf_skb_store_bytes(skb, offset, &header, sizeof(header), BPF_F_RECOMPUTE_CSUM);
	}
	struct ipv6_header header = {
	        .version_ds_label = NET32(6 << 28 | wanted->ds << 20),
	        .payload_length = NET16(wanted->payload_bytes),
	        .next_header = wanted->protocol,
	        .hop_limit = FRESH_HOP_LIMIT,
	        .src = *wanted->src,
	        .dst = *wanted->dst,
	};
	return bpf_skb_store_bytes(skb, offset, &header, sizeof(header), BPF_F_RECOMPUTE_CSUM);
}

/* `offset` is that of the IP header. Whatever precedes it on a device with no Ethernet is never read again.
 */
INLINE long write_ethertype(struct __sk_buff *skb, __u32 offset, __u8 version)
{
	__u16 type = type_of_ip(version);
	return offset ? bpf_skb_store_bytes(skb, offset - sizeof(type), &type, sizeof(type), 0) : 0;
}
