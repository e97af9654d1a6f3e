/* SPDX-License-Identifier: MIT */
/* A marked PSDM probe has the same codepoint as marked data, so probes are known by their size and last
 * bytes. */
#pragma once

#include "../packet.h"

/* Room for any transport header. See _dataplane/edge/probes.py. */
#define PROBE_HEADER_BYTES 20
#define PROBE_SIGNATURE 0x65626f72704e4350ULL /* "PCNprobe" */

struct probe_trailer {
	__u64 signature;
	__u64 id;
};

INLINE bool read_probe(struct __sk_buff *skb, const struct packet *packet, struct probe_trailer *probe)
{
	__u32 offset = packet->transport_offset + PROBE_HEADER_BYTES;
	return offset + sizeof(*probe) == packet->offset + packet->length && !packet->is_fragment &&
	       !bpf_skb_load_bytes(skb, offset, probe, sizeof(*probe)) && probe->signature == PROBE_SIGNATURE;
}
