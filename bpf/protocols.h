/* SPDX-License-Identifier: MIT */
/* The numbers and headers of the protocols. Types, and fields of 16 and 32 bits, are in network order. */
#pragma once

#include "platform.h"

#define ETHERNET_HEADER_BYTES 14
#define VLAN_TAG_BYTES 4
#define PPPOE_HEADER_BYTES 8 /* with PPP's protocol field */
#define IPV4_HEADER_BYTES 20
#define IPV6_HEADER_BYTES 40
#define UDP_HEADER_BYTES 8

#define TYPE_IPV4 NET16(0x0800)
#define TYPE_ETHERNET NET16(0x6558)
#define TYPE_VLAN NET16(0x8100)
#define TYPE_IPV6 NET16(0x86dd)
#define TYPE_MPLS NET16(0x8847)
#define TYPE_MPLS_MULTICAST NET16(0x8848)
#define TYPE_PPPOE_SESSION NET16(0x8864)

#define PROTOCOL_HOP_BY_HOP 0
#define PROTOCOL_ICMP 1
#define PROTOCOL_IPV4 4
#define PROTOCOL_TCP 6
#define PROTOCOL_UDP 17
#define PROTOCOL_DCCP 33
#define PROTOCOL_IPV6 41
#define PROTOCOL_ROUTING 43
#define PROTOCOL_FRAGMENT 44
#define PROTOCOL_GRE 47
#define PROTOCOL_AH 51
#define PROTOCOL_ICMPV6 58
#define PROTOCOL_NONE 59
#define PROTOCOL_DESTINATION 60
#define PROTOCOL_SCTP 132
#define PROTOCOL_UDP_LITE 136

#define IPV4_DONT_FRAGMENT 0x4000
#define IPV4_MORE_FRAGMENTS 0x2000
#define IPV4_FRAGMENT_OFFSET 0x1fff
#define IPV6_FLOW_LABEL 0xfffff
#define IPV6_MORE_FRAGMENTS 0x0001
#define IPV6_FRAGMENT_OFFSET 0xfff8

#define ICMP_UNREACHABLE 3
#define ICMP_FRAGMENTATION_NEEDED 4
#define ICMPV6_TOO_BIG 2

/* An IPv4 address fills the first word and leaves the rest 0. */
struct address {
	__u32 words[4];
};

struct ipv4_header {
	__u8 version_words, ds;
	__u16 length, id, fragment;
	__u8 ttl, protocol;
	__u16 checksum;
	__u32 src, dst;
} __attribute__((may_alias));

struct ipv6_header {
	__u32 version_ds_label;
	__u16 payload_length;
	__u8 next_header, hop_limit;
	struct address src, dst;
} __attribute__((may_alias));

struct extension_header {
	__u8 next_header, length;
	__u16 fragment; /* these two in a fragment header only */
	__u32 id;
};

/* ICMP's "fragmentation needed" and ICMPv6's "packet too big". */
struct too_big_header {
	__u8 type, code;
	__u16 checksum;
	__u32 mtu;
};

INLINE __u32 ip_header_bytes(__u8 version)
{
	return version == 4 ? IPV4_HEADER_BYTES : IPV6_HEADER_BYTES;
}

INLINE __u32 least_mtu(__u8 version)
{
	return version == 4 ? 576 : 1280;
}

INLINE __u16 type_of_ip(__u8 version)
{
	return version == 4 ? TYPE_IPV4 : TYPE_IPV6;
}

INLINE bool same_address(const struct address *a, const struct address *b)
{
	return !((a->words[0] ^ b->words[0]) | (a->words[1] ^ b->words[1]) | (a->words[2] ^ b->words[2]) |
	         (a->words[3] ^ b->words[3]));
}
