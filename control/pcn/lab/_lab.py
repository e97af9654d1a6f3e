"""The lab: makes hosts and links, and owns them."""

import ipaddress
import itertools
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from pcn.lab import _delay_process
from pcn.lab._host import Host
from pcn.lab._interface import Interface
from pcn.lab._link import Link
from pcn.lab._namespace import Namespace
from pcn.lab._routing import install_routes
from pcn.lab._waiting import LabError
from pcn.lab._workspace import Workspace

Network = ipaddress.IPv4Network | ipaddress.IPv6Network

_LONGEST_DELAY_SECONDS = 10
_FAR_TAP = "pcn-far-end"


@dataclass(frozen=True)
class Line:
    """From `Lab.line`: sender (eth0) - (lan) router (wan) - (eth0) receiver."""

    sender: Host
    router: Host
    receiver: Host
    lan: Link
    wan: Link


class Lab:
    """A set of hosts and links. Close it, or use it in a `with` block. Any number can be open at once."""

    def __init__(self) -> None:
        self.hosts: dict[str, Host] = {}
        self.links: list[Link] = []
        self._workspace = Workspace()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """End the lab's traffic and programs, and remove its hosts, mounts and files."""
        self._workspace.cleanup.close()

    @property
    def directory(self) -> Path:
        """A temporary directory that is removed with the lab."""
        return self._workspace.directory

    def pin_dir(self) -> Path:
        """A new, empty BPF file system, unmounted with the lab."""
        return self._workspace.new_bpffs()

    def host(self, name: str, *, forwarding: bool = False) -> Host:
        """Add a host. With `forwarding` it routes IPv4 and IPv6."""
        if name in self.hosts:
            raise LabError(f"this lab already has a host named {name!r}")
        self.hosts[name] = Host(Namespace(name, self._workspace), forwarding)
        return self.hosts[name]

    def connect(
        self,
        a: Host,
        b: Host,
        *,
        names: tuple[str, str] | None = None,
        subnets: Sequence[str] | None = None,
        mtu: int = 1500,
        offloads: bool = True,
        capacity_bps: int | None = None,
        quiet: bool = True,
        delay_seconds: float = 0,
    ) -> Link:
        """Join two hosts with a veth pair, ready for traffic on return.

        `names` default to each host's next free `ethN`. `a` gets the first address of each of `subnets` and
        `b` the second; the default is the next free 198.18.N.0/24 and 2001:db8:N::/64, from N = 1.
        `offloads=False` turns off checksum, segmentation and VLAN offloads. `capacity_bps` limits both
        directions. A `quiet` link has static neighbours in place of ARP and ND, and sends nothing by itself.
        With `delay_seconds`, each way, the ends are tap devices, and a process carries the frames.
        """
        if a is b:
            raise LabError(f"a link joins two different hosts, and both are {a.name}")
        if not 0 <= delay_seconds <= _LONGEST_DELAY_SECONDS:
            raise LabError(f"delay_seconds is from 0 to {_LONGEST_DELAY_SECONDS}; 0.04 is 40 ms each way")
        name_a, name_b = names or (_free_name(a), _free_name(b))
        networks = [_network(text) for text in (self._free_subnets() if subnets is None else subnets)]
        if delay_seconds:
            _add_slow_wire(a, name_a, b, name_b, mtu, delay_seconds)
        else:
            with a._namespace.netlink(f"create the link {name_a} to {b.name}:{name_b}") as route:
                peer = {"ifname": name_b, "mtu": mtu, "net_ns_fd": b._namespace.descriptor}
                route.link("add", kind="veth", ifname=name_a, mtu=mtu, peer=peer)
        link = Link(Interface(a, name_a, quiet), Interface(b, name_b, quiet))
        for position, end in enumerate((link.a, link.b)):
            end.host.interfaces[end.name] = end
            if not offloads:
                end.set_offloads(dict.fromkeys(end.offloads(), False))
            if capacity_bps is not None:
                end.set_capacity(capacity_bps)
            for network in networks:
                address = next(itertools.islice(network.hosts(), position, None))
                end._assign(ipaddress.ip_interface(f"{address}/{network.prefixlen}"))
        link.up()
        self.links.append(link)
        return link

    def route(self) -> None:
        """Give every host a shortest route to every subnet. Call it again when a link goes down or up."""
        for host in self.hosts.values():
            install_routes(host, self.links)

    def line(self, *, mtu: int = 1500, offloads: bool = True) -> Line:
        """Add the usual rig, routed: hosts `sender`, `router` (interfaces `lan`, `wan`) and `receiver`."""
        sender = self.host("sender")
        router = self.host("router", forwarding=True)
        receiver = self.host("receiver")
        lan = self.connect(sender, router, names=("eth0", "lan"), mtu=mtu, offloads=offloads)
        wan = self.connect(router, receiver, names=("wan", "eth0"), mtu=mtu, offloads=offloads)
        self.route()
        return Line(sender, router, receiver, lan, wan)

    def _free_subnets(self) -> list[str]:
        used = [address.network for link in self.links for address in link.a.addresses]
        for number in range(1, 512):
            subnets = [f"198.{18 + number // 256}.{number % 256}.0/24", f"2001:db8:{number}::/64"]
            if not any(_network(subnet).overlaps(network) for subnet in subnets for network in used):
                return subnets
        raise LabError("198.18.0.0/15 has no free /24 left: give this link its subnets")


def _add_slow_wire(a: Host, name_a: str, b: Host, name_b: str, mtu: int, delay_seconds: float) -> None:
    command = (sys.executable, "-I", "-S", _delay_process.__file__, str(delay_seconds), name_a, _FAR_TAP)
    a.spawn(*command).wait_for_output(_delay_process.READY)
    with a._namespace.netlink(f"create the link {name_a} to {b.name}:{name_b}") as route:
        near, far = (route.link_lookup(ifname=name)[0] for name in (name_a, _FAR_TAP))
        for index in (near, far):
            route.link("set", index=index, mtu=mtu, txqlen=10_000)
        route.link("set", index=far, ifname=name_b, net_ns_fd=b._namespace.descriptor)


def _free_name(host: Host) -> str:
    return next(name for number in itertools.count() if (name := f"eth{number}") not in host.interfaces)


def _network(text: str) -> Network:
    try:
        network = ipaddress.ip_network(text)
    except ValueError as error:
        raise LabError(f"{error}; write a subnet such as 198.18.1.0/24") from None
    if network.num_addresses < 2:
        raise LabError(f"the subnet {text} has no room for both ends of a link")
    return network
