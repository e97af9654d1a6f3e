/* SPDX-License-Identifier: MIT */
/* Turns a packet that does not fit the tunnel into the ICMP error that tells its sender so. */
#pragma once

#include "maps.h"
#include "new_header.h"

/* No MTU that the tunnel accepts is this small, so every packet that is too big has as much to quote. */
#define QUOTED_BYTES 256

/* The sum of the quoted packet from `start` on, which is a multiple of 4 bytes into it. */
INLINE __u32 sum_quote(struct __sk_buff *skb, const struct packet *packet, __u32 start)
{
	__u64 sum = 0;
	for (__u32 index = 1; index <= QUOTED_BYTES / 4; index++) {
		__u32 word, offset = packet->offset + QUOTED_BYTES - index * 4;
		if (offset < start || bpf_skb_load_bytes(skb, offset, &word, sizeof(word)))
			break;
		sum += word;
	}
	sum = (sum & 0xffffffff) + (sum >> 32);
	return sum + (sum >> 32);
}

/*
 * The sender may have left its TCP or UDP checksum for a device to finish. That would now happen inside the
 * quote, and spoil the ICMP checksum. So the quoted field gets the one value that finishing leaves unchanged:
 * half of the checksum of the rest, which in ones' complement is a rotation.
 */
INLINE void settle_quoted_checksum(struct __sk_buff *skb, const struct packet *packet)
{
	__u8 protocol = packet->key.protocol;
	if (packet->is_fragment || (protocol != PROTOCOL_TCP && protocol != PROTOCOL_UDP))
		return;
	__u32 offset = packet->transport_offset + (protocol == PROTOCOL_TCP ? 16 : 6);
	__u16 field = 0;
	bpf_skb_store_bytes(skb, offset, &field, sizeof(field), 0);
	field = checksum_of(sum_quote(skb, packet, packet->transport_offset));
	field = field >> 1 | field << 15;
	bpf_skb_store_bytes(skb, offset, &field, sizeof(field), 0);
}

INLINE void swap_link_addresses(struct __sk_buff *skb)
{
	__u8 to[6], from[6];
	if (bpf_skb_load_bytes(skb, 0, to, sizeof(to)) || bpf_skb_load_bytes(skb, 6, from, sizeof(from)))
		return;
	bpf_skb_store_bytes(skb, 0, from, sizeof(from), 0);
	bpf_skb_store_bytes(skb, 6, to, sizeof(to), 0);
}

/*
 * The error arrives on the inside interface as if from the packet's destination, as with the kernel's own
 * tunnels. That passes reverse-path checks, and reaches a sender on this node as well as one behind it.
 */
VERIFIED_ONCE int answer_too_big(struct __sk_buff *skb, struct packet *packet, __u32 mtu)
{
	if (!packet)
		return TC_DROP;
	bool v4 = packet->key.version == 4;
	struct too_big_header icmp = {
	        .type = v4 ? ICMP_UNREACHABLE : ICMPV6_TOO_BIG,
	        .code = v4 ? ICMP_FRAGMENTATION_NEEDED : 0,
	        .mtu = NET32(mtu),
	};
	struct new_header reply = {
	        .src = &packet->key.dst,
	        .dst = &packet->key.src,
	        .payload_bytes = sizeof(icmp) + QUOTED_BYTES,
	        .version = packet->key.version,
	        .protocol = v4 ? PROTOCOL_ICMP : PROTOCOL_ICMPV6,
	};
	raise_alarm(EDGE_ALARM_TUNNEL_TOO_BIG);
	if (bpf_skb_change_tail(skb, packet->offset + QUOTED_BYTES, 0))
		return TC_DROP;
	settle_quoted_checksum(skb, packet);

	__u32 sum = add_to_sum(sum_quote(skb, packet, packet->offset), &icmp, sizeof(icmp));
	if (!v4) {
		__u32 pseudo_header = NET32(reply.payload_bytes + PROTOCOL_ICMPV6);
		sum = add_to_sum(sum, &packet->key, 2 * sizeof(struct address));
		sum = add_to_sum(sum, &pseudo_header, sizeof(pseudo_header));
	}
	icmp.checksum = checksum_of(sum);

	__u32 header_bytes = ip_header_bytes(reply.version);
	if (bpf_skb_adjust_room(skb, header_bytes + sizeof(icmp), BPF_ADJ_ROOM_MAC, 0) ||
	    write_ip_header(skb, packet->offset, &reply) ||
	    bpf_skb_store_bytes(skb, packet->offset + header_bytes, &icmp, sizeof(icmp), 0))
		return TC_DROP;
	if (packet->offset)
		swap_link_addresses(skb);
	return bpf_redirect(skb->ifindex, BPF_F_INGRESS);
}
