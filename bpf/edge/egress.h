/* SPDX-License-Identifier: MIT */
/* A packet leaves the domain: count its mark for its ingress, then take the mark off (RFC 6660, 5.3). */
#pragma once

#include "../super_packet.h"
#include "flows.h"
#include "path_mtu.h"
#include "probe.h"
#include "rule.h"
#include "transit.h"
#include "tunnel.h"

/* True if the packet is a probe, which goes no further. */
INLINE bool take_probe(struct __sk_buff *skb, const struct edge_settings *settings,
                       const struct packet *packet, __u64 peer, __u8 mark)
{
	struct probe_trailer probe;
	if (!settings->probe_ds || !read_probe(skb, packet, &probe))
		return false;
	struct edge_probe arrival = {.peer = peer, .marked = mark != MARK_NOT_MARKED};
	bpf_map_update_elem(MAP(edge_probes_in), &probe.id, &arrival, BPF_ANY);
	return true;
}

INLINE void count_mark(const struct packet *packet, __u64 peer_id, __u8 mark)
{
	struct edge_peer *peer = bpf_map_lookup_elem(MAP(edge_peers), &peer_id);
	if (!peer) {
		raise_alarm(EDGE_ALARM_UNKNOWN_INGRESS);
		return;
	}
	tally(&peer->received[mark == MARK_NOT_MARKED ? 0 : mark == MARK_EXCESS ? 2 : 1], packet);
	/* An update takes a lock, and under overload most marked flows are noted already. */
	if (mark == MARK_EXCESS && packet->key_known && !bpf_map_lookup_elem(MAP(edge_marked), &packet->key))
		bpf_map_update_elem(MAP(edge_marked), &packet->key, &peer_id, BPF_ANY);
}

INLINE int leave_untunnelled(struct __sk_buff *skb, const struct edge_settings *settings,
                             struct packet *packet)
{
	struct edge_rule rule = settings->leaving[packet->ds];
	if (rule.mark == MARK_NOT_PCN)
		return TC_CONTINUE;
	read_flow_and_size(skb, packet);
	if (stays_in_domain(skb, packet)) {
		skb->tc_index |= STAMP_TRANSIT;
		return TC_CONTINUE;
	}

	__u64 peer = owner_of(packet->key.version, &packet->key.src);
	if (is_link_peer(settings, peer))
		return TC_CONTINUE;
	if (take_probe(skb, settings, packet, peer, rule.mark))
		return TC_DROP;
	__u32 early_bytes;
	struct edge_flow *flow = find_flow(packet, FLOW_RECEIVED, &early_bytes);
	count_mark(packet, peer, rule.mark);
	if (flow && flow->ecn)
		rule = settings->leaving_with_ecn[packet->ds];
	if (flow && flow->restores_dscp)
		rule.ds = flow->dscp << 2 | (rule.ds & ECN_BITS);
	return apply_rule(skb, packet, rule);
}

/* `packet` is the outer packet at first, and the inner one from the moment that it is read. */
INLINE int leave_tunnel(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet,
                        __u64 peer)
{
	struct edge_rule outer = settings->leaving[packet->ds];
	__u32 outer_offset = packet->offset;
	if (!read_ip(skb, packet, packet->transport_offset, packet->key.protocol == PROTOCOL_IPV4 ? 4 : 6))
		return drop_with_alarm(EDGE_ALARM_TUNNEL_MALFORMED);
	read_flow_and_size(skb, packet);
	if (outer.mark != MARK_NOT_PCN) {
		if (take_probe(skb, settings, packet, peer, outer.mark))
			return TC_DROP;
		packet->key.kind = FLOW_RECEIVED;
		if (UNLIKELY(packet->is_fragment))
			follow_datagram(packet);
		count_mark(packet, peer, outer.mark);
		raise_alarm(outer.alarm);
	}
	if (!decapsulate(skb, packet, outer_offset, settings->tunnel_version))
		return drop_with_alarm(EDGE_ALARM_TUNNEL_MALFORMED);

	/* The leaving table has zeroed a PCN packet's outer ECN, or each marked Not-ECT packet would be
	 * dropped. */
	struct edge_rule rule = settings->decapsulation[(packet->ds & ECN_BITS) << 2 | (outer.ds & ECN_BITS)];
	rule.ds |= packet->ds & ~ECN_BITS;
	/* Routed back into the domain, the inner packet's own codepoint must not pass for PCN. */
	if (!rule.drop && settings->leaving[rule.ds].mark != MARK_NOT_PCN && stays_in_domain(skb, packet))
		rule = settings->unadmitted[rule.ds];
	return apply_rule(skb, packet, rule);
}

INLINE int leave_domain(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet)
{
	if (packet->key.version == settings->tunnel_version && !packet->is_fragment &&
	    same_address(&packet->key.dst, &settings->tunnel_address)) {
		__u64 *peer = tunnel_sender(settings, packet);
		if (peer && *peer != THIS_NODE)
			return leave_tunnel(skb, settings, packet, *peer);
		if (packet->key.protocol == (packet->key.version == 4 ? PROTOCOL_ICMP : PROTOCOL_ICMPV6))
			learn_path_mtu(skb, settings, packet);
	}
	return leave_untunnelled(skb, settings, packet);
}
