"""Each segment of a tunnelled super-packet has the inner headers too, whatever the kernel says of it."""

import operator
import struct

import pytest
from scapy.contrib.geneve import GENEVE, GeneveOptions
from scapy.layers.inet import TCP, UDP
from scapy.layers.l2 import GRE
from scapy.layers.vxlan import VXLAN

from tests.conformance.markers import NM, START_NS, ethernet, ip, offline
from tests.dataplane.edge.offline_edge import FAR, NEAR, OfflineEdge, config
from tests.real_packets.live import counts

pytestmark = [pytest.mark.dataplane, pytest.mark.parametrize("outer, inner", [(4, 4), (4, 6), (6, 4)])]

SEGMENTS, SEGMENT_BYTES = 3, 1000
TUNNELS = {
    "ip-in-ip": [],
    "gre": [GRE()],
    "gre with every field": [GRE(chksum_present=1, key_present=1, seqnum_present=1)],
    "gretap": [GRE(key_present=1, proto=0x6558), ethernet()],
    "vxlan on any port": [UDP(sport=9, dport=9), VXLAN(flags=8), ethernet()],
    "geneve": [UDP(), GENEVE(proto=0x6558, options=[GeneveOptions(data=bytes(8))]), ethernet()],
}


def stacked(first, *layers):
    for layer in layers:
        first = first / layer
    return first


def metered(packet, segment_bytes):
    with offline("tc-ingress") as marker:
        marker.injected.now_ns = START_NS
        marker.program.test_run(bytes(ethernet() / packet), struct.pack("176xI", segment_bytes))
        return counts(marker.counters())["unchanged"]


@pytest.fixture(scope="module")
def egress():
    edge = OfflineEdge(config())
    yield edge
    edge.loaded.close()


@pytest.mark.parametrize("tunnel", TUNNELS)
def test_marker_and_edge_count_both_sets_of_headers_in_each_segment(egress, tunnel, outer, inner):
    network = ip(outer, NM, src=FAR[outer], dst=NEAR[outer])
    headers = stacked(network, *TUNNELS[tunnel], ip(inner, 0), TCP(options=[("Timestamp", (1, 2))]))
    packet, before = headers / bytes(SEGMENTS * SEGMENT_BYTES), egress.far().not_marked
    egress.leave(packet, gso_size=SEGMENT_BYTES)
    at_edge = tuple(map(operator.sub, egress.far().not_marked, before))
    assert metered(packet, SEGMENT_BYTES) == at_edge == (SEGMENTS, SEGMENTS * (len(headers) + SEGMENT_BYTES))


def test_whole_tunnel_frames_that_a_program_sends_in_one_call_are_only_payload(outer, inner):
    datagram = bytes(VXLAN(flags=8) / ethernet() / ip(inner, 0) / UDP() / bytes(900))
    headers = ip(outer, NM) / UDP(sport=9, dport=4789)
    counted = metered(headers / (datagram * SEGMENTS), len(datagram))
    assert counted == (SEGMENTS, SEGMENTS * (len(headers) + len(datagram)))
