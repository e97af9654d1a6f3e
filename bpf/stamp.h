/* SPDX-License-Identifier: MIT */
/*
 * What the programs note on a packet for its later hooks on this node. The note is in tc_index: a qdisc
 * overwrites cb, and the mark and the priority are the operator's.
 */
#pragma once

#include "platform.h"

#define STAMP_TRANSIT 0x8000 /* it came from inside the domain, and stays there */
#define STAMP_EDGE 0x4000    /* these two: the program has seen it leave by the device */
#define STAMP_MARKER 0x2000
#define STAMP_DEVICE 0x1fff

#define IFB_SLOTS 65536

struct ifb_table {
	__u8 any;
	__u8 by_ifindex[IFB_SLOTS];
};

DEFINE_GLOBAL(struct ifb_table, ifbs);

/*
 * An ifb hands each packet back to the device that it was leaving, whose egress programs then run again.
 * That it comes from an ifb is not enough: a device stacked on this one may have sent it there.
 */
INLINE bool is_second_pass(struct __sk_buff *skb, __u32 program)
{
	const struct ifb_table *table = GLOBAL(ifbs);
	if (LIKELY(!table->any) || table->by_ifindex[skb->ifindex % IFB_SLOTS])
		return false;
	__u32 stamp = skb->tc_index, device = skb->ifindex & STAMP_DEVICE;
	if ((stamp & STAMP_DEVICE) != device)
		stamp = (stamp & STAMP_TRANSIT) | device;
	skb->tc_index = stamp | program;
	return stamp & program && table->by_ifindex[skb->ingress_ifindex % IFB_SLOTS];
}
