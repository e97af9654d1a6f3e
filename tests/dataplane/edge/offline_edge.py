"""The real boundary programs, run on single frames with an injected clock."""

import struct
from dataclasses import replace
from ipaddress import ip_address, ip_network

from scapy.layers.inet import IP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import Ether

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.generation import ENTER, LEAVE, fill, write_devices
from pcn._dataplane.edge.interface import EdgeConfig, IngressFlow, PeerConfig
from pcn._dataplane.edge.maps import EdgeMaps
from pcn._dataplane.edge.probes import ProbeSender
from pcn._dataplane.edge.structs import EdgeClock, EdgeDevice
from pcn._dataplane.loader import LoadRequest, load

EF, AF41, M = 46, 34, 47
NEAR = {4: "198.18.1.2", 6: "2001:db8:1::2"}
FAR = {4: "198.18.2.2", 6: "2001:db8:2::2"}
NEAR_END = {4: "198.19.0.1", 6: "2001:db8:f::1"}
FAR_END = {4: "198.19.0.2", 6: "2001:db8:f::2"}
ETHERNET = Ether(src="02:00:00:00:00:01", dst="02:00:00:00:00:02")
LOOPBACK, OUTSIDE, OTHER_INSIDE = 1, 70_001, 70_002
CONTINUE, DROP, REDIRECT = -1, 2, 7
SECOND = 10**9


def ds(dscp, ecn):
    return dscp << 2 | int(ecn, 2)


def ip(version, src, dst, ds_byte=0, **fields):
    if version == 4:
        return IP(src=src, dst=dst, tos=ds_byte, **fields)
    return IPv6(src=src, dst=dst, tc=ds_byte, fl=0xABCDE, **fields)


def udp(version, src, dst, ds_byte, size=200, port=6000, **fields):
    header = ip(version, src[version], dst[version], ds_byte, **fields) / UDP(sport=5000, dport=port)
    return header / (bytes(range(251)) * (size // 251 + 1))[: size - len(header)]


def outbound(version, ds_byte=0, **details):
    return udp(version, NEAR, FAR, ds_byte, **details)


def inbound(version, ds_byte=0, **details):
    return udp(version, FAR, NEAR, ds_byte, **details)


def key(version, src=NEAR, dst=FAR, port=6000, protocol=17):
    return FlowKey(ip_address(src[version]), ip_address(dst[version]), protocol, 5000, port)


def config(encoding="3-in-1", marking="dual", tunnel=None, **options):
    far = PeerConfig(
        (ip_network("198.18.2.0/24"), ip_network("2001:db8:2::/64")),
        ip_address(FAR_END[tunnel]) if tunnel else None,
    )
    usual = EdgeConfig(
        encoding,
        marking,
        dscp=(EF,),
        dscp_m=(M,) if encoding.startswith("3-in-2") else (),
        inside=("lo",),
        prefixes=(ip_network("198.18.1.0/24"), ip_network("2001:db8:1::/64")),
        peers={"far": far},
        tunnel_address=ip_address(NEAR_END[tunnel]) if tunnel else None,
    )
    return replace(usual, **options)


class OfflineEdge(EdgeMaps):
    def __init__(self, settings):
        self.loaded = load(LoadRequest("edge", {"is_injected": 1}))
        fill(self.loaded.maps, settings)
        super().__init__(self.loaded.maps, settings, ProbeSender(self.loaded))
        assert not list(self.adopt())
        inside = {index: EdgeDevice(index, has_ethernet=True) for index in (LOOPBACK, OTHER_INSIDE)}
        write_devices(self.loaded.maps, inside)
        self.clock = self.loaded.maps["edge_time"].view(EdgeClock)
        self.clock.now_ns = SECOND

    def admit(self, version, rate_bps=10**9, ecn=False, **details):
        self.set_flow(key(version, **details), IngressFlow("far", rate_bps, ecn))

    def terminate(self, flow):
        self.set_flow(flow, IngressFlow("far", 10**9, terminated=True))

    def run(self, program, frame, came_from=OUTSIDE, gso_size=0, flags=0):
        context = bytearray(192)
        struct.pack_into("I", context, 36, came_from)
        struct.pack_into("I", context, 176, gso_size)
        return self.loaded.programs[program].test_run(bytes(frame), bytes(context), flags=flags)

    def enter(self, packet, **context):
        """The frame that goes on into the domain, or None."""
        return self._outcome(ENTER, packet, context)

    def leave(self, packet, **context):
        return self._outcome(LEAVE, packet, context)

    def _outcome(self, program, packet, context):
        result = self.run(program, framed(packet), **context)
        assert result.verdict in (CONTINUE, DROP)
        return result.frame if result.verdict == CONTINUE else None

    def alarms(self):
        return {name: packets for name, packets in self.alarm_counts().items() if packets}

    def far(self):
        return self.counters()["far"]


def framed(packet):
    """Scapy works out every checksum afresh, so equal frames have right ones."""
    return None if packet is None else bytes(packet if isinstance(packet, Ether) else ETHERNET / packet)
