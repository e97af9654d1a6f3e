/* SPDX-License-Identifier: MIT */
/* A packet enters the domain: classify, police, colour, count (RFC 6660, 5.1). */
#pragma once

#include "../super_packet.h"
#include "flows.h"
#include "path_mtu.h"
#include "policer.h"
#include "probe.h"
#include "rule.h"
#include "split.h"
#include "too_big.h"
#include "tunnel.h"

INLINE struct address *far_end_of(const struct edge_settings *settings, __u64 peer)
{
	return settings->tunnel_version ? bpf_map_lookup_elem(MAP(edge_far_ends), &peer) : NULL;
}

/* Only a probe that the control plane has announced may pass: the egress would not count a forged one. */
INLINE int send_probe(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet,
                      __u64 id)
{
	__u64 *peer = bpf_map_lookup_elem(MAP(edge_probes_out), &id);
	if (!peer)
		return drop_with_alarm(EDGE_ALARM_FORGED);
	struct address *far_end = far_end_of(settings, *peer);
	bpf_map_delete_elem(MAP(edge_probes_out), &id);
	if (far_end && encapsulate(skb, settings, packet, far_end, settings->probe_ds))
		return TC_CONTINUE;
	return apply_rule(skb, packet, (struct edge_rule){.ds = settings->probe_ds});
}

INLINE int send_admitted(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet,
                         struct edge_flow *flow, struct edge_peer *peer, __u32 early_bytes)
{
	struct address *far_end = far_end_of(settings, flow->peer);
	/* The kernel makes no room behind a tag that is still in the frame. */
	bool fits = skb->protocol == type_of_ip(packet->key.version);
	if (far_end && fits) {
		__u32 room = tunnel_room(skb, settings, flow->peer);
		fits = packet->segment_length <= room;
		if (UNLIKELY(!fits) && can_split(skb, packet, room))
			return split(skb, packet->offset, packet->length, room);
		/* An IPv6 sender cannot be asked for less than 1280 bytes. */
		if (UNLIKELY(!fits) && !packet->may_fragment &&
		    room >= (packet->key.version == 4 ? QUOTED_BYTES : least_mtu(6))) {
			tally(&peer->dropped, packet);
			return answer_too_big(skb, packet, room);
		}
	}
	if (!within_rate(flow, packet, early_bytes, edge_now_ns())) {
		tally(&peer->dropped, packet);
		return apply_rule(skb, packet, settings->over_rate[packet->ds]);
	}
	if (far_end) {
		if (fits && encapsulate(skb, settings, packet, far_end, settings->outer[packet->ds].ds)) {
			tally(&peer->sent, packet);
			return TC_CONTINUE;
		}
		raise_alarm(EDGE_ALARM_TUNNEL_BYPASSED);
	}
	const struct edge_rule *table = flow->ecn ? settings->admitted_with_ecn : settings->admitted;
	int verdict = apply_rule(skb, packet, table[packet->ds]);
	tally(verdict == TC_DROP ? &peer->dropped : &peer->sent, packet);
	return verdict;
}

INLINE int enter_domain(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet)
{
	struct probe_trailer probe;
	__u32 early_bytes = 0;

	read_flow_and_size(skb, packet);
	/* A peer would decapsulate this, and so let it past any filter on the inner packet. */
	if (skb->ingress_ifindex && tunnel_sender(settings, packet))
		return drop_with_alarm(EDGE_ALARM_FORGED);
	if (settings->probe_ds && read_probe(skb, packet, &probe))
		return send_probe(skb, settings, packet, probe.id);

	struct edge_flow *flow = find_flow(packet, FLOW_SENT, &early_bytes);
	if (flow && flow->terminated) {
		within_rate(flow, packet, 0, edge_now_ns());
		return apply_rule(skb, packet, settings->terminated[packet->ds]);
	}
	struct edge_peer *peer = flow ? bpf_map_lookup_elem(MAP(edge_peers), &flow->peer) : NULL;
	if (!peer)
		return apply_rule(skb, packet, settings->unadmitted[packet->ds]);
	return send_admitted(skb, settings, packet, flow, peer, early_bytes);
}
