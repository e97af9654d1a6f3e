/* SPDX-License-Identifier: MIT */
/* How large a tunnel's packets may be. Outer headers forbid fragmenting, so a narrow link answers with ICMP.
 */
#pragma once

#include "clock.h"
#include "maps.h"

#define PATH_MTU_LIFE_NS 600000000000ULL /* RFC 1191's ten minutes */

/* The largest inner packet that fits. */
INLINE __u32 tunnel_room(struct __sk_buff *skb, const struct edge_settings *settings, __u64 peer)
{
	__u32 mtu = 0;
	bpf_check_mtu(skb, 0, &mtu, 0, 0);
	mtu = LESSER(mtu, settings->tunnel_mtu);
	struct edge_path_mtu *path = bpf_map_lookup_elem(MAP(edge_path_mtus), &peer);
	if (UNLIKELY(path) && edge_now_ns() < path->expires_ns)
		mtu = LESSER(mtu, path->bytes);
	return mtu - ip_header_bytes(settings->tunnel_version);
}

/* `packet` is addressed to this node's end of the tunnels. */
SLOW_PATH void learn_path_mtu(struct __sk_buff *skb, const struct edge_settings *settings,
                              const struct packet *packet)
{
	__u8 version = packet->key.version;
	struct too_big_header icmp;
	struct packet quoted = {};
	if (!load_within(skb, packet, packet->transport_offset, &icmp, sizeof(icmp)))
		return;
	if (version == 4 ? icmp.type != ICMP_UNREACHABLE || icmp.code != ICMP_FRAGMENTATION_NEEDED
	                 : icmp.type != ICMPV6_TOO_BIG)
		return;
	if (!read_ip(skb, &quoted, packet->transport_offset + sizeof(icmp), version) ||
	    !carries_ip(&quoted) || !same_address(&quoted.key.src, &settings->tunnel_address))
		return;
	__u64 *peer = bpf_map_lookup_elem(MAP(edge_end_owners), &quoted.key.dst);
	__u32 mtu = version == 4 ? NET32(icmp.mtu) & 0xffff : NET32(icmp.mtu);
	/* No link is that narrow, so the message is discarded (RFC 8201, 4). */
	if (!peer || mtu < least_mtu(version))
		return;
	__u64 now_ns = edge_now_ns();
	struct edge_path_mtu path = {.expires_ns = now_ns + PATH_MTU_LIFE_NS, .bytes = mtu};
	struct edge_path_mtu *known = bpf_map_lookup_elem(MAP(edge_path_mtus), peer);
	if (!known || now_ns >= known->expires_ns || path.bytes < known->bytes)
		bpf_map_update_elem(MAP(edge_path_mtus), peer, &path, BPF_ANY);
}
