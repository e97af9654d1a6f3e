/* SPDX-License-Identifier: MIT */
/*
 * Under PSDM a flow must take the path that its probe took. Multipath routing may hash two things that no
 * probe can know beforehand: the IPv6 flow label, and the hash that a NIC made. Both go, before routing.
 */
#pragma once

#include "flows.h"
#include "probe.h"

INLINE void clear_flow_label(struct __sk_buff *skb, const struct packet *packet)
{
	__u32 first_word = 0;
	if (packet->key.version != 6 ||
	    bpf_skb_load_bytes(skb, packet->offset, &first_word, sizeof(first_word)) ||
	    !(first_word & NET32(IPV6_FLOW_LABEL)))
		return;
	first_word &= ~NET32(IPV6_FLOW_LABEL);
	bpf_skb_store_bytes(skb, packet->offset, &first_word, sizeof(first_word), BPF_F_RECOMPUTE_CSUM);
}

/* For a packet that arrives from outside. */
SLOW_PATH void keep_to_probed_path(struct __sk_buff *skb, struct packet *packet)
{
	struct probe_trailer probe;
	__u32 early_bytes;
	if (!packet->key_known)
		read_transport(skb, packet);
	/* A datagram is followed once, as it enters the domain. */
	bool has_flow = packet->is_fragment ? host_pair(packet) : find_flow(packet, FLOW_SENT, &early_bytes);
	if (has_flow || read_probe(skb, packet, &probe)) {
		clear_flow_label(skb, packet);
		bpf_set_hash_invalid(skb);
	}
}
