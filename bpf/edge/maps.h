/* SPDX-License-Identifier: MIT */
#pragma once

#include "types.h"

/* A datagram whose fragments are passing. */
struct edge_datagram {
	__u64 expires_ns;
	__u32 ports;
	__u32 early_bytes; /* of fragments that came ahead of the first */
	__u8 protocol;
	__u8 first_seen;
};

/* State: pinned, and handed from each load to the next. Only the hash buckets are allocated up front. */
DEFINE_MAP(edge_flows, HASH, struct flow_key, struct edge_flow, 1 << 20, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_peers, PERCPU_HASH, __u64, struct edge_peer, 2048, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_alarms, PERCPU_ARRAY, __u32, __u64, 32, 0);
DEFINE_MAP(edge_marked, LRU_HASH, struct flow_key, __u64, 4096, 0);
DEFINE_MAP(edge_datagrams, LRU_HASH, struct flow_key, struct edge_datagram, 8192, 0);
DEFINE_MAP(edge_path_mtus, LRU_HASH, __u64, struct edge_path_mtu, 2048, 0);
DEFINE_MAP(edge_probes_out, LRU_HASH, __u64, __u64, 4096, 0);
DEFINE_MAP(edge_probes_in, LRU_HASH, __u64, struct edge_probe, 4096, 0);
DEFINE_MAP(edge_unawaited, ARRAY, __u32, struct edge_unawaited, 1, BPF_F_MMAPABLE);
DEFINE_MAP(edge_strays, LRU_HASH, struct flow_key, struct edge_stray, 16384, 0);
DEFINE_MAP(edge_notices, LRU_HASH, struct flow_key, struct edge_stray, 2048, 0);

/* Settings: each load has its own. */
DEFINE_GLOBAL(struct edge_settings, edge_setup);
DEFINE_MAP(edge_devices, HASH, __u32, struct edge_device, 16384, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_prefixes, LPM_TRIE, struct edge_prefix, __u64, 65536, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_far_ends, HASH, __u64, struct address, 1024, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_end_owners, HASH, struct address, __u64, 2048, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_link_peers, HASH, __u64, __u8, 1024, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_newcomers, ARRAY, __u32, struct edge_flow, 1, 0);

INLINE void raise_alarm(__u32 alarm)
{
	if (LIKELY(alarm == EDGE_ALARM_NONE))
		return;
	__u64 *packets = bpf_map_lookup_elem(MAP(edge_alarms), &alarm);
	if (packets)
		*packets += 1;
}

INLINE int drop_with_alarm(__u32 alarm)
{
	raise_alarm(alarm);
	return TC_DROP;
}

INLINE void tally(struct edge_tally *total, const struct packet *packet)
{
	total->packets += packet->segments;
	total->bytes += packet->wire_bytes;
}

INLINE const struct edge_device *device_at(__u32 ifindex)
{
	return bpf_map_lookup_elem(MAP(edge_devices), &ifindex);
}

/* A peer with no far edge to take marks off, so the ECN field is not PCN's to use. */
INLINE bool is_link_peer(const struct edge_settings *settings, __u64 peer)
{
	return settings->has_link_peers && bpf_map_lookup_elem(MAP(edge_link_peers), &peer);
}

/* The peer, or THIS_NODE, with the longest prefix that holds the address. */
INLINE __u64 *owner_of(__u8 version, const struct address *address)
{
	struct edge_prefix key = {.length = 32 + 128, .version = version, .address = *address};
	return bpf_map_lookup_elem(MAP(edge_prefixes), &key);
}
