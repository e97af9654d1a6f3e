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

/* A past answer of edge_prefixes, which never changes under a running program. */
struct edge_owned {
	struct address address;
	__u64 version;
	__u64 owner;
};

#define OWNED_BITS 10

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
DEFINE_GLOBAL(struct edge_direct_devices, edge_sides);
DEFINE_MAP(edge_devices, HASH, __u32, struct edge_device, 16384, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_prefixes, LPM_TRIE, struct edge_prefix, __u64, 65536, BPF_F_NO_PREALLOC);
DEFINE_MAP(edge_owners, PERCPU_ARRAY, __u32, struct edge_owned, 1 << OWNED_BITS, 0);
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

INLINE const struct edge_device *device_at(__u64 ifindex)
{
	OPAQUE(ifindex);
	if (LIKELY(ifindex < DIRECT_DEVICES)) {
		const struct edge_device *device = &GLOBAL(edge_sides)->by_ifindex[ifindex];
		return device->routed_as ? device : NULL;
	}
	__u32 key = ifindex;
	return bpf_map_lookup_elem(MAP(edge_devices), &key);
}

/* A peer with no far edge to take marks off, so the ECN field is not PCN's to use. */
INLINE bool is_link_peer(const struct edge_settings *settings, __u64 peer)
{
	return settings->has_link_peers && bpf_map_lookup_elem(MAP(edge_link_peers), &peer);
}

/* Its high bits are the good ones. */
INLINE __u32 hash_of(const struct address *address)
{
	return (address->words[0] ^ address->words[1] ^ address->words[2] ^ address->words[3]) * 0x9e3779b1U;
}

/* False only if no flow has this destination. */
INLINE bool may_be_awaited(const struct address *dst)
{
	__u32 zero = 0, bit = hash_of(dst) >> 12;
	struct edge_unawaited *filter = bpf_map_lookup_elem(MAP(edge_unawaited), &zero);
	return !filter || !(filter->bits[bit / 8] >> bit % 8 & 1);
}

/* The peer, THIS_NODE or NOBODY: whoever has the longest prefix that holds the address. */
INLINE __u64 owner_of(__u8 version, const struct address *address)
{
	__u32 slot = hash_of(address) >> (32 - OWNED_BITS);
	struct edge_owned *known = bpf_map_lookup_elem(MAP(edge_owners), &slot);
	if (!known)
		return NOBODY;
	if (UNLIKELY(known->version != version || !same_address(&known->address, address))) {
		struct edge_prefix key = {.length = 32 + 128, .version = version, .address = *address};
		__u64 *owner = bpf_map_lookup_elem(MAP(edge_prefixes), &key);
		*known = (struct edge_owned){key.address, version, owner ? *owner : NOBODY};
	}
	return known->owner;
}
