"""The smallest whole domain: caller - west - core - east - callee."""

import socket
import sys

from pcn.lab._waiting import PATIENCE_SECONDS

FAMILIES = {4: socket.AF_INET, 6: socket.AF_INET6}
HEADER_BYTES = {4: 28, 6: 48}
_DS_OPTIONS = {4: (socket.IPPROTO_IP, socket.IP_TOS), 6: (socket.IPPROTO_IPV6, socket.IPV6_TCLASS)}
_WANT_DS = {4: socket.IP_RECVTOS, 6: socket.IPV6_RECVTCLASS}


class Chain:
    """Each edge has the interfaces `outside` and `inside`; the core has `west` and `east`."""

    def __init__(self, lab, core_mtu=1500, offloads=True):
        self.lab = lab
        self.caller, self.callee = lab.host("caller"), lab.host("callee")
        self.west, self.core, self.east = (lab.host(n, forwarding=True) for n in ("west", "core", "east"))
        self.west_lan = lab.connect(self.west, self.caller, names=("outside", "eth0"))
        self.east_lan = lab.connect(self.east, self.callee, names=("outside", "eth0"))
        self.west_wan = lab.connect(self.west, self.core, names=("inside", "west"), offloads=offloads)
        self.east_wan = lab.connect(
            self.east, self.core, names=("inside", "east"), mtu=core_mtu, offloads=offloads
        )
        lab.route()

    def call(self, version=4, source=None, target=None):
        """From one interface's address to another's: by default the caller's to the callee's."""
        return Call(source or self.west_lan.b, target or self.east_lan.b, version)

    def route_through_vxlan(self):
        """West to east in a VXLAN, whose outer packets the core forwards and marks."""
        ends = ((self.west_wan.a, self.east_lan), (self.east_wan.a, self.west_lan))
        for number, (near, far_lan) in enumerate(ends):
            commands = [
                f"link add overlay up address 02:00:00:00:00:0{number} type vxlan id 7 dstport 4789 "
                f"local {near.ipv4} remote {ends[1 - number][0].ipv4} tos inherit"
            ]
            for gateway in far_lan.a.addresses:
                commands += [
                    f"route delete {gateway.network}",
                    f"neighbour add {gateway.ip} lladdr 02:00:00:00:00:0{1 - number} dev overlay",
                    f"route add {gateway.network} via {gateway.ip} dev overlay onlink",
                ]
            for command in commands:
                near.host.run("ip", *command.split())


def prefixes(link):
    return tuple(address.network for address in link.a.addresses)


class Call:
    """Two UDP sockets. Sizes count from the IP header on."""

    def __init__(self, source, target, version):
        self.version = version
        self.sender, self.receiver = (end.host.socket(FAMILIES[version]) for end in (source, target))
        self.sender.bind((source.address(version), 0))
        self.receiver.bind((target.address(version), 0))
        self.receiver.setsockopt(_DS_OPTIONS[version][0], _WANT_DS[version], 1)
        self.receiver.settimeout(PATIENCE_SECONDS)
        self.src, self.src_port = self.sender.getsockname()[:2]
        self.dst, self.dst_port = self.receiver.getsockname()[:2]

    def payload(self, size):
        return (bytes(range(251)) * (size // 251 + 1))[: size - HEADER_BYTES[self.version]]

    def send(self, ds=0, size=200):
        self.sender.setsockopt(*_DS_OPTIONS[self.version], ds)
        self.sender.sendto(self.payload(size), (self.dst, self.dst_port))

    def receive(self):
        """The next datagram's DS byte and payload."""
        payload, ancillary, _, _ = self.receiver.recvmsg(65536, socket.CMSG_SPACE(4))
        return int.from_bytes(ancillary[0][2], sys.byteorder), payload

    def cross(self, ds=0, size=200):
        """Send one datagram, which must arrive intact. Gives the DS byte that it arrives with."""
        self.send(ds, size)
        arrived_ds, payload = self.receive()
        assert payload == self.payload(size)
        return arrived_ds
