/* SPDX-License-Identifier: MIT */
/* What the boundary programs share with the control plane. _dataplane/edge/structs.py mirrors it. */
#pragma once

#include "../packet.h"

/* A key's kind, since both directions share one table. */
#define FLOW_SENT 0
#define FLOW_RECEIVED 1
/* Stands for every flow of one protocol between two hosts, for fragments that come before their ports. */
#define FLOW_HOST_PAIR 2

struct edge_flow {
	struct bpf_spin_lock lock;
	__u8 terminated;
	__u8 ecn;
	__u8 restores_dscp;
	__u8 dscp;
	__u64 peer;
	__u64 rate_bps;
	/* A nanobit is what 1 bit/s earns in 1 ns, so a refill never rounds. */
	__u64 burst_nanobits;
	__u64 refill_ns; /* after this long any debt is paid; it keeps the product in 64 bits */
	__u64 spent_nanobits;
	__u64 updated_ns; /* when it last sent */
	/* Pin format 1 ends here. New fields go last, and mean by 0 what the format before meant. */
	__u64 id;
	__u64 packets;
	__u64 bytes;
	__u64 policed;
	__u64 is_learnt;
};

/* Its counts run from since_ns, and leave out the packet at last_ns if this is a notice. */
struct edge_stray {
	__u64 first_ns;
	__u64 since_ns;
	__u64 last_ns;
	__u64 bytes;
	__u32 packets;
	__u8 ds;
	__u8 is_candidate;
};

/* By a hash of the address. A set bit says that no flow goes there, so an empty filter hides nothing. */
struct edge_unawaited {
	__u8 bits[(1 << 20) / 8];
};

/* The peer id of this node's own prefixes and tunnel address. */
#define THIS_NODE 0
/* Real peers have odd ids. */
#define NOBODY 2

struct edge_prefix {
	__u32 length; /* in bits, from the start of version */
	__u32 version;
	struct address address;
};

#define SIDE_INSIDE 0
#define SIDE_BOTH 1 /* stacked on devices of both sides */
#define SIDE_OUTSIDE 2

/* A device that is not listed is outside. */
struct edge_device {
	__u32 routed_as; /* the ifindex by which routing knows its packets: its bridge's or bond's, or its own
	                  */
	__u8 side;
	__u8 has_ethernet;
	__u8 is_in_vrf;
	__u8 hides_the_way; /* its packets may be switched to an inside port, or routed in another VRF */
};

/* Those with a low ifindex, which need no hash. An entry with no routed_as is empty. */
#define DIRECT_DEVICES 8192
struct edge_direct_devices {
	struct edge_device by_ifindex[DIRECT_DEVICES];
};

struct edge_tally {
	__u64 packets;
	__u64 bytes;
};

#define MARK_NOT_PCN 0
#define MARK_NOT_MARKED 1
#define MARK_EXCESS 3

struct edge_peer {
	struct edge_tally sent;
	struct edge_tally dropped;
	struct edge_tally received[3]; /* by mark, less one */
};

struct edge_path_mtu {
	__u64 expires_ns;
	__u64 bytes;
};

struct edge_probe {
	__u64 peer;
	__u64 marked;
};

/* In the order of ALARMS in _dataplane/edge/interface.py. */
enum edge_alarm {
	EDGE_ALARM_NONE,
	EDGE_ALARM_LOOKALIKE,
	EDGE_ALARM_TERMINATED_FLOW,
	EDGE_ALARM_OVER_RATE,
	EDGE_ALARM_CE_DROPPED,
	EDGE_ALARM_UNKNOWN_INGRESS,
	EDGE_ALARM_UNEXPECTED_CODEPOINT,
	EDGE_ALARM_TUNNEL_ECN_DANGEROUS,
	EDGE_ALARM_TUNNEL_ECN_SUSPECT,
	EDGE_ALARM_TUNNEL_TOO_BIG,
	EDGE_ALARM_TUNNEL_BYPASSED,
	EDGE_ALARM_TUNNEL_MALFORMED,
	EDGE_ALARM_FORGED,
};

#define ECN_BITS 3
#define DSCP_IN_CLASS 1
#define DSCP_LEARNT 2

struct edge_rule {
	__u8 ds;
	__u8 drop;
	__u8 alarm;
	__u8 mark;
};

/* Never changed under a running program: new settings come with a new load. See _rules/boundary.py. */
struct edge_settings {
	struct edge_rule admitted[256];
	struct edge_rule admitted_with_ecn[256];
	struct edge_rule outer[256];
	struct edge_rule over_rate[256];
	struct edge_rule terminated[256];
	struct edge_rule unadmitted[256];
	struct edge_rule best_effort[256];
	struct edge_rule newcomer[256];
	struct edge_rule leaving[256];
	struct edge_rule leaving_with_ecn[256];
	struct edge_rule decapsulation[16]; /* by inner ECN * 4 + outer ECN */
	struct address tunnel_address;
	__u32 tunnel_mtu;
	__u8 tunnel_version; /* 0 without a tunnel */
	__u8 probe_ds;       /* 0 without probes */
	__u8 has_link_peers;
	__u8 learns;
	__u8 dscp_roles[64];
	__u8 learnt_ports[65536 / 8];
};
