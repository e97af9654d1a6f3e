/* SPDX-License-Identifier: MIT */
/*
 * A link's three structs: settings (read only), buckets (shared, under a lock) and a lane for each CPU.
 * layout.py mirrors them. A change to any of them may need a new pin format.
 */
#pragma once

#include "platform.h"

#define LINK_SLOTS 2048 /* twice the limit on links, so that one change can replace them all */
#define SETTINGS_SLOTS 4096
#define DIRECT_IFINDEXES 65536
#define MAX_LINKS_PER_HOOK 4

enum hook {
	HOOK_TC_EGRESS,
	HOOK_TC_INGRESS,
	HOOK_XDP,
	HOOKS,
};

/* What a DS byte means to one link. The control plane derives it from the encoding. */
#define ROLE_THRESHOLD_MARKS 1
#define ROLE_EXCESS_MARKS 2
#define ROLE_EXCESS_METERS 4
#define ROLE_METERED 8 /* seen by the dropper and the threshold meter */
#define ROLE_DROP_FIRST 16
#define ROLE_NEVER_DROP 32
#define ROLE_COMPETING 64
#define ROLE_UNEXPECTED 128
/* A whole role: one of the link's DSCPs, with ECN 00. It is next to 0, so that one test finds both. */
#define ROLE_NOT_PCN 1

/* The first two equal the roles that let them through, so masking a verdict by the role gives the mark. */
#define VERDICT_THRESHOLD ROLE_THRESHOLD_MARKS
#define VERDICT_EXCESS ROLE_EXCESS_MARKS
#define VERDICT_MARKS (VERDICT_THRESHOLD | VERDICT_EXCESS)
#define VERDICT_DROP 4

/* Tokens are 4096 billionths of a bit: a refill then needs no division, and the deepest bucket fits 63 bits.
 */
#define TOKEN_SHIFT 12
#define TOKENS_PER_BYTE (8000000000LL >> TOKEN_SHIFT)

struct bucket_settings {
	__u64 rate;        /* bit/s; 0 turns the meter off */
	__u64 longest_gap; /* in 4096 ns; beyond it earnings could overflow, and the bucket is long full */
	__s64 depth;       /* in tokens */
};

/*
 * Never changed while packets can reach it: new settings go into a spare slot, and one store points there.
 * It is an odd number of cache lines, so that many links do not all compete for the same few.
 */
struct link_settings {
	__u32 slot; /* of the link's buckets, plan and lanes */
	__u32 next; /* the settings of the next class on this hook, or 0 */
	__u32 overhead_bytes;
	__u16 has_ethernet;
	__u16 index;   /* of these settings */
	__u64 version; /* in the upper half, clear of the tick that it is combined with */
	__u32 classic;
	__u32 count_only; /* a drop is counted and not done; `marked` then changes nothing either */
	__u64 largest_packet_bytes;
	__u64 calm_slack_bytes; /* 0 turns batching off */
	__u64 slack_ns;         /* the time in which the link's rate passes that much */
	__u64 forget_ns;        /* after which unreported traffic no longer matters to any bucket */
	__s64 threshold_room;   /* the depth less mark_below, in tokens */
	struct bucket_settings dropper, threshold, excess;
	__u8 reserved[48];
	__u8 role[256];
	__u8 marked[2][256]; /* the DS byte after a threshold mark, and after an excess mark */
};

/* Holds what is missing from the bucket, so that zeroed memory is a full one. */
struct bucket {
	__s64 deficit; /* in tokens */
	__u64 spare_nanobits;
};

struct link_buckets {
	struct bpf_spin_lock lock;
	__u32 congestion; /* as of the last plan */
	__u64 version;
	__u64 refilled_ns;
	struct bucket dropper, threshold, excess;

	__u64 pace_ns;
	__u64 batched_until_ns; /* till then, some CPU may hold a share */
	__u64 reported_bytes;   /* ever */
	__u64 planned_ns, planned_bytes;
	__u64 steady_bytes;
	__u64 slack_bytes;
	__u8 padding[64]; /* no cache line holds the state of two links */
};

enum counter {
	COUNT_UNCHANGED,
	COUNT_THRESHOLD_MARKED,
	COUNT_EXCESS_MARKED,
	COUNT_DROPPED,
	COUNT_COMPETING,
	COUNT_OTHER,
	COUNTERS,
};

enum oddity {
	ODD_NOT_IP, /* the first three equal their `enum parsed` */
	ODD_MPLS,
	ODD_MALFORMED,
	ODD_UNEXPECTED,
	ODD_OVERSIZE,
	ODDITIES,
};

struct count {
	__u64 packets, bytes;
};

struct lane {
	/* These two stay first in every pin format, so that any upgrade can carry them over. */
	struct count counts[COUNTERS];
	__u64 oddities[ODDITIES];

	/* What is left of this CPU's share. */
	__u64 stamp; /* the tick and the settings that it was given under */
	__s64 left_bytes;
	__u64 random;
	__u64 excess_skipped_bytes;

	/* Used only when settling. */
	__s64 share_bytes;
	__u64 settled_ns;
	__u64 settled_packets, settled_excess_bytes, settled_link_bytes;
	__u64 recent_own_bytes, recent_link_bytes;
	__u64 cpu_pace_ns; /* over all links, so only the first slot's is used */

	__u64 not_pcn_bytes; /* a part of COUNT_OTHER; it may start anywhere, so only its growth counts */
};

struct device_key {
	__u32 hook, ifindex;
};

struct link_table {
	/* Written by the program. They are apart from the buckets, since every packet reads one. */
	__u32 plans[LINK_SLOTS];
	struct link_settings settings[SETTINGS_SLOTS]; /* slot 0 stands for no link */
	/*
	 * The low half is the index of the settings. The high half is one more than the link's slot, or 0 if
	 * every packet needs the full path. So one load finds both, and the lane need not wait for the
	 * settings.
	 */
	__u32 by_ifindex[HOOKS][DIRECT_IFINDEXES];
};

/* For the control plane alone, and the same in every pin format. */
struct ledger {
	struct ledger_entry {
		__u8 owner[16];                /* a digest of the name of the slot's link, or zeros */
		struct count counts[COUNTERS]; /* carried over from maps of an earlier format */
		__u64 oddities[ODDITIES];
	} entries[LINK_SLOTS];
};

DEFINE_GLOBAL(struct link_table, links);
DEFINE_GLOBAL(struct ledger, ledger);
DEFINE_MAP(far_links, HASH, struct device_key, __u32, LINK_SLOTS, 0); /* for ifindexes beyond the table */
DEFINE_MAP(buckets, ARRAY, __u32, struct link_buckets, LINK_SLOTS, 0);
DEFINE_MAP(lanes, PERCPU_ARRAY, __u32, struct lane, LINK_SLOTS, 0);

INLINE __u32 direct_entry(__u32 hook, __u64 ifindex)
{
	const __u32 *row = GLOBAL(links)->by_ifindex[hook];
	OPAQUE(row); /* so that the row's offset is not added after the ifindex has come */
	return LOAD_ONCE(row[ifindex]);
}

INLINE __u32 find_settings(__u32 hook, __u64 ifindex)
{
	if (LIKELY(ifindex < DIRECT_IFINDEXES))
		return (__u16)direct_entry(hook, ifindex);
	struct device_key key = {hook, ifindex};
	__u32 *index = bpf_map_lookup_elem(MAP(far_links), &key);
	return index ? *index : 0;
}

INLINE const struct link_settings *settings_at(__u64 index)
{
	return &GLOBAL(links)->settings[index % SETTINGS_SLOTS];
}
