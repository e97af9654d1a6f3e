/* SPDX-License-Identifier: MIT */
/* Mark and count: what becomes of a packet once the meters have spoken. */
#pragma once

#include "link.h"
#include "remark.h"

enum fate {
	FATE_PASS,
	FATE_DROP,
	FATE_OPEN,
};

INLINE void count(struct count *count, __u64 packets, __u64 bytes)
{
	count->packets += packets;
	count->bytes += bytes;
}

INLINE void count_other(struct lane *lane, __u32 role, __u64 segments, __u64 size)
{
	count(&lane->counts[COUNT_OTHER], segments, size);
	if (UNLIKELY(role == ROLE_NOT_PCN))
		lane->not_pcn_bytes += size;
}

INLINE enum fate count_drop(const struct link_settings *link, struct lane *lane, __u64 segments, __u64 size)
{
	count(&lane->counts[COUNT_DROPPED], segments, size);
	return link->count_only ? FATE_PASS : FATE_DROP;
}

/* For a PCN packet that is not dropped. */
INLINE void mark_and_count(const struct frame *frame, struct ip_header *ip, const struct link_settings *link,
                           struct lane *lane, __u64 verdict, __u64 segments, __u64 size)
{
	if (!verdict) {
		count(&lane->counts[COUNT_UNCHANGED], segments, size);
		return;
	}
	OPAQUE(verdict); /* Linux 6.1 needs to see the mask. */
	__u64 is_excess = verdict >> 1 & 1;
	count(&lane->counts[COUNT_THRESHOLD_MARKED + is_excess], segments, size);
	remark(frame, ip, link->marked[is_excess][ip->ds]);
}
