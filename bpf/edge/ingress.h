/* SPDX-License-Identifier: MIT */
/* A packet enters the domain: classify, police, colour, count (RFC 6660, 5.1). */
#pragma once

#include "../super_packet.h"
#include "flows.h"
#include "path_mtu.h"
#include "policer.h"
#include "probe.h"
#include "rule.h"
#include "same_path.h"
#include "split.h"
#include "strays.h"
#include "too_big.h"
#include "tunnel.h"

INLINE struct address *far_end_of(const struct edge_settings *settings, __u64 peer)
{
	return settings->tunnel_version ? bpf_map_lookup_elem(MAP(edge_far_ends), &peer) : NULL;
}

/* Towards a link peer the rule is that for Not-ECT, and the ECN field stays as it came. */
INLINE int apply_table(struct __sk_buff *skb, const struct packet *packet, const struct edge_rule *table,
                       bool keeps_ecn)
{
	__u8 kept = keeps_ecn ? ECN_BITS : 0;
	struct edge_rule rule = table[packet->ds & ~kept & 0xff];
	rule.ds = (rule.ds & ~kept) | (packet->ds & kept);
	return apply_rule(skb, packet, rule);
}

/* Only a probe that the control plane has announced may pass: the egress would not count a forged one. */
INLINE int send_probe(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet,
                      __u64 id)
{
	__u64 *peer = bpf_map_lookup_elem(MAP(edge_probes_out), &id);
	if (!peer) {
		id = ~id; /* announces that a second copy may come */
		return bpf_map_delete_elem(MAP(edge_probes_out), &id) ? drop_with_alarm(EDGE_ALARM_FORGED)
		                                                      : TC_DROP;
	}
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
	bool keeps_ecn = is_link_peer(settings, flow->peer);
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
	if (!within_rate(flow, packet, early_bytes, time_for(flow))) {
		tally(&peer->dropped, packet);
		return apply_table(skb, packet, flow->is_learnt ? settings->best_effort : settings->over_rate,
		                   keeps_ecn);
	}
	if (UNLIKELY(settings->probe_ds))
		clear_flow_label(skb, packet); /* for a flow of this node's own */
	if (far_end) {
		if (fits && encapsulate(skb, settings, packet, far_end, settings->outer[packet->ds].ds)) {
			tally(&peer->sent, packet);
			return TC_CONTINUE;
		}
		raise_alarm(EDGE_ALARM_TUNNEL_BYPASSED);
	}
	const struct edge_rule *table = flow->ecn ? settings->admitted_with_ecn : settings->admitted;
	int verdict = apply_table(skb, packet, table, keeps_ecn);
	tally(verdict == TC_DROP ? &peer->dropped : &peer->sent, packet);
	return verdict;
}

/* Outside the class, not one to learn, and to an address that no flow goes to. */
INLINE bool is_bystander(const struct edge_settings *settings, const struct packet *packet)
{
	return !(settings->dscp_roles[packet->ds >> 2] & DSCP_IN_CLASS) && !is_chosen(settings, packet) &&
	       !may_be_awaited(&packet->key.dst);
}

INLINE int send_unadmitted(struct __sk_buff *skb, const struct edge_settings *settings,
                           const struct packet *packet)
{
	if (is_bystander(settings, packet))
		return TC_CONTINUE;
	__u64 owner = owner_of(packet->key.version, &packet->key.dst);
	bool is_candidate = is_chosen(settings, packet) && owner != NOBODY && owner != THIS_NODE;
	__u64 now_ns = edge_now_ns(),
	      age_ns = packet->key_known ? follow_stray(packet, is_candidate, now_ns) : 0;
	const struct edge_rule *table = settings->unadmitted;
	if (is_candidate)
		table = is_welcome(packet, age_ns, now_ns) ? settings->newcomer : settings->best_effort;
	return apply_table(skb, packet, table, is_link_peer(settings, owner));
}

INLINE int enter_domain(struct __sk_buff *skb, const struct edge_settings *settings, struct packet *packet)
{
	struct probe_trailer probe;
	__u32 early_bytes = 0;

	if (UNLIKELY(!packet->key_known))
		read_transport(skb, packet);
	/* A peer would decapsulate this, and so let it past any filter on the inner packet. */
	if (skb->ingress_ifindex && tunnel_sender(settings, packet))
		return drop_with_alarm(EDGE_ALARM_FORGED);
	if (settings->probe_ds && read_probe(skb, packet, &probe))
		return send_probe(skb, settings, packet, probe.id);
	/* A later fragment has yet to be given its ports. */
	if (!packet->is_fragment && is_bystander(settings, packet))
		return TC_CONTINUE;
	if (UNLIKELY(skb->gso_size))
		count_segments(skb, packet);

	struct edge_flow *flow = find_flow(packet, FLOW_SENT, &early_bytes);
	if (flow && flow->terminated) {
		within_rate(flow, packet, 0, edge_now_ns());
		return apply_table(skb, packet,
		                   flow->is_learnt ? settings->best_effort : settings->terminated,
		                   is_link_peer(settings, flow->peer));
	}
	struct edge_peer *peer = flow ? bpf_map_lookup_elem(MAP(edge_peers), &flow->peer) : NULL;
	if (!peer)
		return send_unadmitted(skb, settings, packet);
	return send_admitted(skb, settings, packet, flow, peer, early_bytes);
}
