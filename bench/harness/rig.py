"""A sender, a router and a receiver over veth, with something on the router that marks."""

import ctypes
import random
import socket
import struct
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from ipaddress import IPv4Address, IPv4Network

from bench.harness.frames import ETHERNET_BYTES, NOT_MARKED, PORT, ethernet, ipv4_packet
from bench.harness.options import BenchError
from bench.harness.peers import load_generator
from bench.harness.subjects import HOOKS, Product, Rates
from pcn._dataplane.attach import Attachments
from pcn._dataplane.bpf import Program
from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import EdgeConfig, IngressFlow, PeerConfig
from pcn._dataplane.edge.maps import EdgeMaps
from pcn._dataplane.edge.programs import EdgePrograms
from pcn._dataplane.interfaces import Device
from pcn._dataplane.pins import Pins
from pcn.lab import Lab

BATCH_PACKETS = 64

_THREADS = 2
_PORTS_AT = ETHERNET_BYTES + 20
_OTHER_HOST = IPv4Address("198.19.0.1")
_FLOW = IngressFlow("peer", 10**10)
_IPV4_TYPE = 0x0800
_SO_RCVBUFFORCE, _SO_TIMESTAMPNS = 33, 35
_TIMESPEC = struct.Struct("qq")
_PATIENCE_SECONDS = 10


class Rig:
    """Bare forwarding, until one of the `add_` methods is called. `cleanup` removes it."""

    def __init__(self, cleanup: ExitStack, ip_bytes: int) -> None:
        self._cleanup = cleanup
        lab = cleanup.enter_context(Lab())
        line = self._line = lab.line()
        self._sockets = [line.sender.socket(socket.AF_PACKET, socket.SOCK_RAW) for _ in range(_THREADS)]
        for each in self._sockets:
            each.bind((line.lan.a.name, 0))
        self._ip_bytes = ip_bytes
        self.set_traffic(NOT_MARKED)
        # The receiver then drops each frame as another's, so that its own stack is not measured.
        with line.receiver.netlink() as route:
            route.link("set", index=line.wan.b.index, address="02:00:00:00:00:01")
        with line.router.enter():
            self._pins = cleanup.enter_context(closing(Pins.of_this_namespace(lab.pin_dir())))
        self._attachments = Attachments(self._pins.directory)

    def set_traffic(self, ds: int, flows: int = 1) -> None:
        """The flows take turns in a random order. Each thread has its own, as with a NIC's queues."""
        router_mac = bytes.fromhex(self._line.lan.b.mac.replace(":", ""))
        self.frame = frame = router_mac + ethernet(ipv4_packet(self._ip_bytes, ds))[len(router_mac) :]
        self._ports = [(PORT + number // 1000, PORT + number % 1000) for number in range(flows)]
        shuffled = random.Random(0).sample(self._ports, flows)
        frames = [
            frame[:_PORTS_AT] + struct.pack("!HH", *ports) + frame[_PORTS_AT + 4 :] for ports in shuffled
        ]
        self._frames = {None: b"".join(frames)} | {n: b"".join(frames[n::_THREADS]) for n in range(_THREADS)}
        self._next = {thread: ctypes.c_int() for thread in self._frames}

    def _device(self, hook: str) -> Device:
        interface = self._line.lan.b if hook == "xdp" else self._line.wan.a
        return Device(interface.name, interface.index, has_ethernet=True)

    def add_program(self, hook: str, program: Program) -> None:
        with self._line.router.enter():
            self._attachments.attach("marker", program, HOOKS[hook], self._device(hook))

    def add_marker(self, rates: Rates, hook: str = "tc", batching: bool = True, watch: bool = False) -> None:
        product = Product(hook, batching, first_ifindex=self._device(hook).ifindex, watch=watch)
        self._cleanup.callback(product.loaded.close)
        product.set_rates(rates)
        self.add_program(hook, product.program)

    def add_nftables(self, rates: Rates) -> None:
        """The nearest that it comes. `limit` always has a bucket of at least a second."""
        rules = "".join(
            f"ip dscp ef ip ecn != not-ect limit rate over {rate_bps // 8} bytes/second ip ecn set {ecn}; "
            for rate_bps, ecn in zip(rates, ("ect1", "ce"), strict=True)
        )
        chain = f"chain marks {{ type filter hook forward priority 0; {rules}}}"
        self._line.router.run("nft", f"table ip bench {{ {chain}; }}")

    def add_ingress(self, flows: int = 1) -> None:
        """Admit the flows, which then arrive without the PCN codepoint."""
        source, destination = IPv4Address(self._line.lan.a.ipv4), IPv4Address(self._line.wan.b.ipv4)
        maps = self._add_edge(self._line.wan.a.name, destination)
        self.set_traffic(NOT_MARKED & ~3, flows)
        for ports in self._ports:
            maps.set_flow(FlowKey(source, destination, socket.IPPROTO_UDP, *ports), _FLOW)

    def add_ingress_of_others(self) -> None:
        """The traffic is best effort, and the one admitted flow goes elsewhere."""
        maps = self._add_edge(self._line.wan.a.name, IPv4Address(self._line.wan.b.ipv4))
        maps.set_flow(FlowKey(IPv4Address(self._line.lan.a.ipv4), _OTHER_HOST, socket.IPPROTO_UDP), _FLOW)
        self.set_traffic(0)

    def add_egress(self) -> None:
        self._add_edge(self._line.lan.b.name, IPv4Address(self._line.lan.a.ipv4))

    def _add_edge(self, inside: str, behind_peer: IPv4Address) -> EdgeMaps:
        peers = {"peer": PeerConfig((IPv4Network(behind_peer),))}
        own = tuple(
            {IPv4Network(end.ipv4) for end in (self._line.lan.a, self._line.wan.b)}
            - {*peers["peer"].prefixes}
        )
        with self._line.router.enter():
            edge = self._cleanup.enter_context(closing(EdgePrograms(self._pins, self._attachments)))
            edge.prepare(
                EdgeConfig("3-in-1", "dual", (NOT_MARKED >> 2,), (inside,), prefixes=own, peers=peers)
            )
            edge.commit()
        maps = self._cleanup.enter_context(closing(edge.open_maps()))
        list(maps.adopt())
        return maps

    def send_one(self) -> None:
        self._sockets[0].send(self.frame)

    def send_batches(self, batches: int, thread: int | None = None) -> list[float]:
        """The ns that a packet took, from sender to receiver, in each batch. Of all flows by default."""
        took_ns, frames, length = (ctypes.c_int64 * batches)(), self._frames[thread], len(self.frame)
        fd, place = self._sockets[thread or 0].fileno(), ctypes.byref(self._next[thread])
        if load_generator().send_batches(fd, frames, length, len(frames) // length, place, batches, took_ns):
            raise BenchError("the load generator could not send a whole batch")
        return [batch_ns / BATCH_PACKETS for batch_ns in took_ns]

    @contextmanager
    def arrivals(self) -> Iterator[Iterator[tuple[int, int]]]:
        """The time in ns and the DS byte of each packet that reaches the receiver from now on."""
        with self._line.receiver.socket(socket.AF_PACKET, socket.SOCK_RAW) as tap:
            tap.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 2**22)
            tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
            tap.settimeout(_PATIENCE_SECONDS)
            tap.bind((self._line.wan.b.name, _IPV4_TYPE))
            yield _receive(tap)


def _receive(tap: socket.socket) -> Iterator[tuple[int, int]]:
    while True:
        try:
            start, ((_, _, stamp),), _, _ = tap.recvmsg(ETHERNET_BYTES + 2, socket.CMSG_SPACE(_TIMESPEC.size))
        except TimeoutError:
            raise BenchError("a packet that was sent never reached the receiver") from None
        seconds, ns = _TIMESPEC.unpack(stamp)
        yield seconds * 10**9 + ns, start[-1]
