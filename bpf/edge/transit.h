/* SPDX-License-Identifier: MIT */
/* A boundary node may also be a hop between two others. Tells the packets that only cross it. */
#pragma once

#include "../stamp.h"
#include "maps.h"

#define FAMILY_V4 2
#define FAMILY_V6 10
#define LOOPBACK_IFINDEX 1

/* The side to which routing would send the packet. */
SLOW_PATH int side_routed_to(struct __sk_buff *skb, const struct packet *packet,
                             const struct edge_device *from)
{
	struct bpf_fib_lookup route;
	__builtin_memset(&route, 0, sizeof(route));
	route.family = packet->key.version == 4 ? FAMILY_V4 : FAMILY_V6;
	route.ifindex = from->routed_as;
	route.l4_protocol = packet->key.protocol;
	route.sport = packet->key.ports;
	route.dport = packet->key.ports >> 16;
	route.tot_len = 1; /* the way matters here, not whether the packet fits it */
	if (packet->key.version == 4)
		route.tos = packet->ds;
	__builtin_memcpy(route.ipv6_src, &packet->key.src, sizeof(route.ipv6_src));
	__builtin_memcpy(route.ipv6_dst, &packet->key.dst, sizeof(route.ipv6_dst));
	long found = bpf_fib_lookup(skb, &route, sizeof(route), 0);
	/* IPv6 forwards whatever the interface's own setting, but the helper obeys it. Loopback's follows
	 * `all`. */
	if (found == BPF_FIB_LKUP_RET_FWD_DISABLED && packet->key.version == 6) {
		if (from->is_in_vrf)
			return SIDE_BOTH;
		route.ifindex = LOOPBACK_IFINDEX;
		found = bpf_fib_lookup(skb, &route, sizeof(route), 0);
	}
	if (found != BPF_FIB_LKUP_RET_SUCCESS && found != BPF_FIB_LKUP_RET_NO_NEIGH)
		return SIDE_OUTSIDE;
	const struct edge_device *to = device_at(route.ifindex);
	return to ? to->side : SIDE_OUTSIDE;
}

/* At ingress. In doubt a packet is leaving, so that no mark gets out. */
INLINE bool stays_in_domain(struct __sk_buff *skb, const struct packet *packet)
{
	__u64 owner = owner_of(packet->key.version, &packet->key.dst);
	const struct edge_device *from = device_at(skb->ifindex);
	if (!from || owner == THIS_NODE)
		return false;
	/* Where no helper tells which device it will be, the way to a peer is through the domain. */
	if (owner != NOBODY && from->hides_the_way)
		return true;
	int side = side_routed_to(skb, packet, from);
	return side == SIDE_INSIDE || (side == SIDE_BOTH && owner != NOBODY);
}

/* At egress, where ingress_ifindex is that of the topmost device: a bridge, a VRF, an ifb. */
INLINE bool came_from_inside(struct __sk_buff *skb)
{
	const struct edge_device *from = device_at(skb->ingress_ifindex);
	return from &&
	       (from->side == SIDE_INSIDE || (from->side == SIDE_BOTH && skb->tc_index & STAMP_TRANSIT));
}
