// SPDX-License-Identifier: MIT
/*
 * A boundary node. Both programs sit on each inside interface:
 *
 * 1. pcn_edge_enter, at tc egress ahead of the marker, sees what this node sends into the domain, whether
 *    forwarded or its own. It colours admitted flows, tunnels them if asked, and polices the rest.
 * 2. pcn_edge_leave, at tc ingress behind the marker, counts marks and removes them, and ends the tunnels.
 *
 * What goes from one inside interface to another is the domain's own traffic, and passes both untouched.
 */
#include "edge/egress.h"
#include "edge/ingress.h"

INLINE bool read_frame(struct __sk_buff *skb, struct packet *packet)
{
	__u32 ifindex = skb->ifindex;
	__u32 *has_ethernet = bpf_map_lookup_elem(MAP(edge_inside), &ifindex);
	if (!has_ethernet)
		return false;
	struct frame frame = {.context = skb, .has_ethernet = *has_ethernet};
	struct ip_header ip;
	return find_ip(&frame, &ip) == PARSED_IP && read_ip(skb, packet, ip.offset, ip.version);
}

TC_PROGRAM int pcn_edge_enter(struct __sk_buff *skb)
{
	const struct edge_settings *settings = GLOBAL(edge_setup);
	struct packet packet = {};
	if (is_inside(skb->ingress_ifindex) || !read_frame(skb, &packet))
		return TC_CONTINUE;
	return enter_domain(skb, settings, &packet);
}

TC_PROGRAM int pcn_edge_leave(struct __sk_buff *skb)
{
	const struct edge_settings *settings = GLOBAL(edge_setup);
	struct packet packet = {};
	if (!read_frame(skb, &packet))
		return TC_CONTINUE;
	return leave_domain(skb, settings, &packet);
}
