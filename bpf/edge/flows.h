/* SPDX-License-Identifier: MIT */
/* Finds a packet's flow. A later fragment has no ports, so it takes those of its datagram's first. */
#pragma once

#include "clock.h"
#include "maps.h"

/* Long enough for any reordering, and short enough that a fragment id is not used again. */
#define DATAGRAM_LIFE_NS 2000000000ULL
#define MAX_DATAGRAM_BYTES 65535

INLINE struct edge_flow *host_pair(const struct packet *packet)
{
	struct flow_key key = packet->key;
	key.ports = 0;
	key.kind |= FLOW_HOST_PAIR;
	return bpf_map_lookup_elem(MAP(edge_flows), &key);
}

INLINE struct edge_flow *from_any_port(const struct packet *packet)
{
	struct flow_key key = packet->key;
	key.ports &= NET32(0xffff);
	return key.ports ? bpf_map_lookup_elem(MAP(edge_flows), &key) : NULL;
}

/* Completes a later fragment's key if it can. Returns the bytes that came ahead of a first fragment. */
VERIFIED_ONCE __u32 follow_datagram(struct packet *packet)
{
	if (!packet)
		return 0;
	struct flow_key key = packet->key;
	key.ports = packet->datagram_id;
	key.protocol = 0; /* IPv6 fragments of one datagram may differ in it */

	__u64 now_ns = edge_now_ns();
	struct edge_datagram datagram = {.expires_ns = now_ns + DATAGRAM_LIFE_NS};
	struct edge_datagram *known = bpf_map_lookup_elem(MAP(edge_datagrams), &key);
	__u32 early_bytes = 0;
	if (known && now_ns < known->expires_ns) {
		if (packet->is_later_fragment && known->first_seen) {
			packet->key.ports = known->ports;
			packet->key.protocol = known->protocol;
			packet->key_known = true;
			return 0;
		}
		early_bytes = known->early_bytes;
	}
	if (packet->is_later_fragment) {
		datagram.early_bytes = LESSER(early_bytes + packet->length, MAX_DATAGRAM_BYTES);
	} else {
		datagram.ports = packet->key.ports;
		datagram.protocol = packet->key.protocol;
		datagram.first_seen = true;
	}
	bpf_map_update_elem(MAP(edge_datagrams), &key, &datagram, BPF_ANY);
	return packet->is_later_fragment ? 0 : early_bytes;
}

INLINE struct edge_flow *find_flow(struct packet *packet, __u8 kind, __u32 *early_bytes)
{
	packet->key.kind = kind;
	if (UNLIKELY(packet->is_fragment))
		*early_bytes = follow_datagram(packet);
	if (!may_be_awaited(&packet->key.dst))
		return NULL;
	if (UNLIKELY(!packet->key_known))
		return packet->is_later_fragment ? host_pair(packet) : NULL;
	return bpf_map_lookup_elem(MAP(edge_flows), &packet->key) ?: from_any_port(packet);
}
