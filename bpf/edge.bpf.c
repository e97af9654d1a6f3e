// SPDX-License-Identifier: MIT
/*
 * A boundary node. Both programs sit on each inside interface:
 *
 * 1. pcn_edge_enter, at tc egress ahead of the marker, sees what this node sends into the domain, whether
 *    forwarded or its own. It colours admitted flows, tunnels them if asked, and polices the rest.
 * 2. pcn_edge_leave, at tc ingress behind the marker, counts marks and removes them, and ends the tunnels.
 *
 * What goes from one inside interface to another is the domain's own traffic, and passes both untouched.
 * Under PSDM, pcn_edge_leave is on the outside interfaces too, for same_path.h alone.
 */
#include "edge/egress.h"
#include "edge/ingress.h"
#include "edge/plain_packet.h"

VERIFIED_ONCE int read_any_frame(struct __sk_buff *skb, __u32 has_ethernet, struct packet *packet)
{
	struct frame frame = {.context = skb, .has_ethernet = has_ethernet};
	struct ip_header ip;
	return find_ip(&frame, &ip) == PARSED_IP && read_ip(skb, packet, ip.offset, ip.version);
}

INLINE bool read_frame(struct __sk_buff *skb, const struct edge_device *device, struct packet *packet)
{
	return LIKELY(device->has_ethernet && read_plain(skb, packet)) ||
	       read_any_frame(skb, device->has_ethernet, packet);
}

TC_PROGRAM int pcn_edge_enter(struct __sk_buff *skb)
{
	const struct edge_device *device = device_at(skb->ifindex);
	struct packet packet = {};
	if (!device || is_second_pass(skb, STAMP_EDGE) || came_from_inside(skb) ||
	    !read_frame(skb, device, &packet))
		return TC_CONTINUE;
	return enter_domain(skb, GLOBAL(edge_setup), &packet);
}

TC_PROGRAM int pcn_edge_leave(struct __sk_buff *skb)
{
	const struct edge_device *device = device_at(skb->ifindex);
	struct packet packet = {};
	if (!device || !read_frame(skb, device, &packet))
		return TC_CONTINUE;
	if (LIKELY(device->side == SIDE_INSIDE))
		return leave_domain(skb, GLOBAL(edge_setup), &packet);
	if (GLOBAL(edge_setup)->probe_ds)
		keep_to_probed_path(skb, &packet);
	return TC_CONTINUE;
}

/* On no hook: the control plane runs it on a probe, which then arrives at the device in cb[0]. */
TC_PROGRAM int pcn_edge_inject(struct __sk_buff *skb)
{
	return bpf_clone_redirect(skb, skb->cb[0], BPF_F_INGRESS);
}
