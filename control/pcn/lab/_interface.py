"""One end of a link."""

import ipaddress
import socket
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyroute2.ethtool.ioctl import IoctlEthtool

from pcn._rules.text import suggestion
from pcn.lab._capture import Capture, Direction, Tap
from pcn.lab._waiting import LabError, wait_until

if TYPE_CHECKING:
    from pcn.lab._host import Host

Address = ipaddress.IPv4Interface | ipaddress.IPv6Interface

_WORKING = ("UP", "UNKNOWN")  # A tap device never says more than the second.
IFA_F_NODAD = 0x02
IFA_F_TENTATIVE = 0x40
LINK_HEADER_BYTES = 14 + 2 * 4  # Ethernet with two VLAN tags


class Interface:
    """A veth device on `host`, with its `name`, `index`, `mac`, `mtu` and `addresses`."""

    peer: "Interface"
    """The other end of the link."""

    def __init__(self, host: "Host", name: str, quiet: bool) -> None:
        self.host = host
        self.name = name
        self.addresses: list[Address] = []
        self._quiet = quiet
        self._namespace = host._namespace
        with self._namespace.netlink(f"find {name}") as route:
            (device,) = route.link("get", ifname=name)
            if quiet:  # Without ARP the kernel also joins no solicited-node group, so sends no MLD.
                route.link("set", index=device["index"], arp=False)
            else:  # A router solicits neighbours from its link-local address, so it must have one.
                Path("/proc/sys/net/ipv6/conf", name, "addr_gen_mode").write_text("0")
        self.index: int = device["index"]
        self.mac: str = device.get("address")
        self.mtu: int = device.get("mtu")

    def __repr__(self) -> str:
        return f"<Interface {self.host.name}:{self.name}>"

    @property
    def ipv4(self) -> str:
        return self.address(4)

    @property
    def ipv6(self) -> str:
        return self.address(6)

    def address(self, version: int) -> str:
        """Its first address of IP version 4 or 6, without the prefix length."""
        for address in self.addresses:
            if address.version == version:
                return str(address.ip)
        raise LabError(f"{self.host.name}:{self.name} has no IPv{version} address")

    def add_address(self, address: str) -> None:
        """Add an address such as `198.18.1.7/24`, ready for use on return."""
        self._assign(ipaddress.ip_interface(address))
        self._wait_until_usable()
        self.peer._learn_neighbour()

    def offloads(self) -> dict[str, bool]:
        """The state of each offload that can be changed, by the kernel's name for it, such as `rx-gro`."""
        with self._ethtool() as ethtool:
            return {name: bool(on) for name, on, changeable, *_ in ethtool.get_features() if changeable}

    def set_offloads(self, wanted: Mapping[str, bool]) -> None:
        known = self.offloads()
        with self._ethtool() as ethtool:
            features = ethtool.get_features()
            for name, on in wanted.items():
                if name not in known:
                    raise LabError(f"{self.name} has no offload {name!r}; {suggestion(name, known)}")
                features[name] = on
            ethtool.set_features(features)

    def set_capacity(self, rate_bps: int, queue_seconds: float = 0.02) -> None:
        """Send no faster than `rate_bps` of Ethernet frames, and drop what overflows the queue (TBF)."""
        frame_bytes = self.mtu + LINK_HEADER_BYTES
        # The burst covers a timer that fires late, which would otherwise waste capacity.
        burst_bytes = max(2 * frame_bytes, int(rate_bps / 8 * 0.005))
        queue_bytes = max(2 * frame_bytes, int(rate_bps / 8 * queue_seconds))
        with self._namespace.netlink(f"limit the capacity of {self.name}") as route:
            shape = {"rate": f"{rate_bps}bit", "burst": burst_bytes, "limit": queue_bytes}
            route.tc("replace", "tbf", self.index, 0x10000, **shape)

    def send_frames(self, *frames: bytes) -> None:
        """Send whole Ethernet frames as they are. They pass this interface's tc egress hook."""
        with self._namespace.enter(), socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0) as raw:
            for frame in frames:
                raw.sendto(frame, (self.name, int.from_bytes(frame[12:14])))

    def tap(self, direction: Direction = "in") -> Tap:
        """Start collecting frames in this process. Arrivals are seen after XDP and before tc ingress."""
        return Tap(self._namespace, self.name, direction)

    def capture(self, path: Path, expression: str = "", snap_bytes: int | None = None) -> Capture:
        """Start tcpdump with a filter `expression`. It keeps an MTU's worth of each frame by default."""
        return Capture(
            self._namespace, self.name, path, expression, snap_bytes or self.mtu + LINK_HEADER_BYTES
        )

    @contextmanager
    def _ethtool(self) -> Iterator[Any]:
        with self._namespace.enter():
            ethtool = IoctlEthtool(self.name)
        with closing(ethtool.sock):
            yield ethtool

    def _assign(self, address: Address) -> None:
        with self._namespace.netlink(f"add {address} to {self.name}") as route:
            prefix = {"address": str(address.ip), "prefixlen": address.network.prefixlen}
            route.addr("add", index=self.index, flags=IFA_F_NODAD, **prefix)
        self.addresses.append(address)

    def _set_state(self, state: str) -> None:
        with self._namespace.netlink(f"set {self.name} {state}") as route:
            route.link("set", index=self.index, state=state)

    def _wait_until_usable(self) -> None:
        # The kernel starts the queue and confirms IPv6 addresses later, from a work queue.
        with self._namespace.netlink(f"read the state of {self.name}") as route:

            def is_usable() -> bool:
                (device,) = route.link("get", index=self.index)
                flags = [address["flags"] for address in route.get_addr(index=self.index)]
                return device.get("operstate") in _WORKING and not any(f & IFA_F_TENTATIVE for f in flags)

            wait_until(is_usable, f"{self.host.name}:{self.name} to come up")

    def _learn_neighbour(self) -> None:
        with self._namespace.netlink(f"add neighbours on {self.name}") as route:
            for address in self.peer.addresses if self._quiet else []:
                family = socket.AF_INET if address.version == 4 else socket.AF_INET6
                entry = {"dst": str(address.ip), "lladdr": self.peer.mac, "family": family}
                route.neigh("replace", ifindex=self.index, state="permanent", **entry)
