/* SPDX-License-Identifier: MIT */
/*
 * Packets of no flow. One that goes on is brought to the control plane's notice, which learns it as a flow or
 * says why it matches none. A flow of one packet costs a slot that the next one takes, and nothing more.
 */
#pragma once

#include "clock.h"
#include "maps.h"
#include "policer.h"

#define FIRST_NOTICE_NS 30000000ULL /* long enough for a rate: a call's third packet */
#define NEXT_NOTICE_NS 1000000000ULL
#define NEWCOMER_NS 250000000ULL

/* Returns for how long it has been sending. CPUs may race here, which only blurs a rate. */
SLOW_PATH __u64 follow_stray(const struct packet *packet, bool is_candidate, __u64 now_ns)
{
	struct edge_stray fresh = {.first_ns = now_ns, .since_ns = now_ns, .last_ns = now_ns};
	struct edge_stray *stray = bpf_map_lookup_elem(MAP(edge_strays), &packet->key);
	if (!stray || (__s64)(now_ns - stray->last_ns) > (__s64)NEXT_NOTICE_NS) {
		fresh.packets = packet->segments;
		fresh.bytes = packet->wire_bytes;
		bpf_map_update_elem(MAP(edge_strays), &packet->key, &fresh, BPF_ANY);
		return 0;
	}
	stray->last_ns = now_ns = GREATER(now_ns, stray->last_ns);
	if (now_ns - stray->since_ns >=
	    (stray->since_ns == stray->first_ns ? FIRST_NOTICE_NS : NEXT_NOTICE_NS)) {
		stray->ds = packet->ds;
		stray->is_candidate = is_candidate;
		bpf_map_update_elem(MAP(edge_notices), &packet->key, stray, BPF_ANY);
		stray->since_ns = now_ns;
		stray->packets = stray->bytes = 0;
	}
	stray->packets += packet->segments;
	stray->bytes += packet->wire_bytes;
	return now_ns - stray->first_ns;
}

INLINE bool is_chosen(const struct edge_settings *settings, const struct packet *packet)
{
	if (!settings->learns || packet->key.protocol != PROTOCOL_UDP || !packet->key_known)
		return false;
	__u32 ports = NET32(packet->key.ports);
	__u16 src = ports >> 16, dst = ports;
	return settings->dscp_roles[packet->ds >> 2] & DSCP_LEARNT ||
	       (settings->learnt_ports[src / 8] >> src % 8 | settings->learnt_ports[dst / 8] >> dst % 8) & 1;
}

/* A call's first packets keep the class while it is decided, from an allowance that no flood can enlarge. */
INLINE bool is_welcome(const struct packet *packet, __u64 age_ns, __u64 now_ns)
{
	__u32 zero = 0;
	struct edge_flow *allowance = bpf_map_lookup_elem(MAP(edge_newcomers), &zero);
	return age_ns < NEWCOMER_NS && allowance && within_rate(allowance, packet, 0, now_ns);
}
