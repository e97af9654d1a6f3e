/* SPDX-License-Identifier: MIT */
/* Adds and removes the outer header of the edge-to-edge IP-in-IP tunnel. */
#pragma once

#include "maps.h"
#include "new_header.h"

/* False, with the packet as it was, if the kernel cannot: it is already tunnelled, say, or has two VLAN tags.
 */
SLOW_PATH bool encapsulate(struct __sk_buff *skb, const struct edge_settings *settings,
                           const struct packet *packet, const struct address *far_end, __u8 ds)
{
	struct new_header outer = {
	        .src = &settings->tunnel_address,
	        .dst = far_end,
	        .payload_bytes = packet->length,
	        .version = settings->tunnel_version,
	        .protocol = packet->key.version == 4 ? PROTOCOL_IPV4 : PROTOCOL_IPV6,
	        .ds = ds,
	};
	__u32 added = ip_header_bytes(outer.version);
	__u64 flags = outer.version == 4 ? BPF_F_ADJ_ROOM_ENCAP_L3_IPV4 : BPF_F_ADJ_ROOM_ENCAP_L3_IPV6;
	if (packet->length + added > 0xffff ||
	    bpf_skb_adjust_room(skb, added, BPF_ADJ_ROOM_MAC, flags | BPF_F_ADJ_ROOM_FIXED_GSO))
		return false;
	/* Making room also made these bytes writable, so neither store can fail. */
	write_ethertype(skb, packet->offset, outer.version);
	write_ip_header(skb, packet->offset, &outer);
	return true;
}

/* The peer, or THIS_NODE, from whose end of a tunnel this packet claims to come. */
INLINE __u64 *tunnel_sender(const struct edge_settings *settings, const struct packet *packet)
{
	if (packet->key.version != settings->tunnel_version || !carries_ip(packet))
		return NULL;
	return bpf_map_lookup_elem(MAP(edge_end_owners), &packet->key.src);
}

/* Removes the outer header of `packet`, the inner packet, and brings its offsets up to date. */
SLOW_PATH bool decapsulate(struct __sk_buff *skb, struct packet *packet, __u32 outer_offset,
                           __u8 outer_version)
{
	__u8 version = packet->key.version;
	__u32 removed = packet->offset - outer_offset;
	__s32 room = removed;
	/* Before Linux 6.3 only this helper changes the buffer's protocol. It resizes the header as it does
	 * so. */
	if (version != outer_version) {
		if (bpf_skb_change_proto(skb, type_of_ip(version), 0))
			return false;
		room += ip_header_bytes(version) - ip_header_bytes(outer_version);
	}
	packet->offset -= removed;
	packet->transport_offset -= removed;
	return !bpf_skb_adjust_room(skb, -room, BPF_ADJ_ROOM_MAC, BPF_F_ADJ_ROOM_FIXED_GSO) &&
	       !write_ethertype(skb, outer_offset, version);
}
