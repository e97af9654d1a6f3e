"""The network interfaces of this process's namespace, and word of their coming and going."""

import errno
import socket
import struct
from ipaddress import IPv4Interface, IPv6Interface, ip_interface
from typing import NamedTuple

from pcn._dataplane import netlink
from pcn._errors import KernelError

_LINK_MESSAGE = struct.Struct("2xHiI4x")  # hardware type, ifindex, flags
_ADDRESS_MESSAGE = struct.Struct("BB2xi")  # family, prefix length, ifindex
_RTM_GETLINK, _RTM_GETADDR = 18, 22
_IFLA_ADDRESS, _IFLA_IFNAME, _IFLA_MTU, _IFLA_LINK, _IFLA_MASTER, _IFLA_LINKINFO = 1, 3, 4, 5, 10, 18
_IFLA_EXT_MASK, _IFLA_LINK_NETNSID, _IFLA_XDP, _IFLA_PROP_LIST, _IFLA_ALT_IFNAME = 29, 37, 43, 52, 53
_IFLA_INFO_KIND, _IFLA_INFO_SLAVE_KIND = 1, 4
_IFA_ADDRESS, _IFA_LOCAL = 1, 2
# With a mask the kernel also makes room in a list for the largest interface, which it would else leave out.
_SKIP_STATISTICS = netlink.pack({_IFLA_EXT_MASK: struct.pack("I", 1 << 3)})
_IFF_UP = 1
_ETHERNET_TYPES = (1, 772)  # ARPHRD_ETHER and ARPHRD_LOOPBACK
_LINK_AND_ADDRESS_GROUPS = 0x1 | 0x10 | 0x100
_SO_NETNS_COOKIE = 71


class Device(NamedTuple):
    name: str
    ifindex: int
    has_ethernet: bool
    members: tuple[int, ...] = ()
    """The ifindexes under which a program on it may also run."""


class DeviceDetails(NamedTuple):
    name: str
    """Its own, by whichever name it was asked for."""
    ifindex: int
    has_ethernet: bool
    mac: bytes
    is_up: bool
    mtu: int
    altnames: tuple[str, ...]
    kind: str
    """As in `ip link add type KIND`; empty for hardware and loopback."""
    master: int
    """The ifindex of the bridge, bond or VRF that it belongs to, or 0."""
    master_kind: str
    lower: int
    """The ifindex of the device that it is stacked on, or of a veth's peer; 0 if not in this namespace."""
    xdp: dict[int, bytes]
    """The attributes of IFLA_XDP."""


def _details(answer: bytes) -> DeviceDetails:
    hardware_type, ifindex, flags = _LINK_MESSAGE.unpack_from(answer)
    fields = netlink.attributes(answer[_LINK_MESSAGE.size :])
    info = netlink.attributes(fields.get(_IFLA_LINKINFO, b""))
    properties = netlink.each_attribute(fields.get(_IFLA_PROP_LIST, b""))
    return DeviceDetails(
        name=netlink.text(fields[_IFLA_IFNAME]),
        ifindex=ifindex,
        has_ethernet=hardware_type in _ETHERNET_TYPES,
        mac=fields.get(_IFLA_ADDRESS, b""),
        is_up=bool(flags & _IFF_UP),
        mtu=netlink.number(fields[_IFLA_MTU]),
        altnames=tuple(netlink.text(value) for kind, value in properties if kind == _IFLA_ALT_IFNAME),
        kind=netlink.text(info.get(_IFLA_INFO_KIND, b"")),
        master=netlink.number(fields.get(_IFLA_MASTER, b"")),
        master_kind=netlink.text(info.get(_IFLA_INFO_SLAVE_KIND, b"")),
        lower=0 if _IFLA_LINK_NETNSID in fields else netlink.number(fields.get(_IFLA_LINK, b"")),
        xdp=netlink.attributes(fields.get(_IFLA_XDP, b"")),
    )


def device_details(which: str | int) -> DeviceDetails | None:
    """By name, altname or ifindex. Not from /sys, which shows the namespace in which it was mounted."""
    question = _LINK_MESSAGE.pack(0, which if isinstance(which, int) else 0, 0) + _SKIP_STATISTICS
    if isinstance(which, str):
        question += netlink.pack({_IFLA_ALT_IFNAME: which.encode() + b"\0"})
    try:
        return _details(netlink.ask(_RTM_GETLINK, question, "look for an interface")[0])
    except KernelError as error:
        if error.errno not in (errno.ENODEV, errno.EINVAL, errno.ERANGE):  # or none could have that name
            raise
        return None


def all_devices() -> list[DeviceDetails]:
    question = _LINK_MESSAGE.pack(0, 0, 0) + _SKIP_STATISTICS
    return list(map(_details, netlink.ask(_RTM_GETLINK, question, "list the interfaces", netlink.DUMP)))


def find_device(name: str) -> Device | None:
    found = device_details(name)
    return Device(name, found.ifindex, found.has_ethernet) if found else None


def mtu_of(name: str) -> int:
    """0 if the interface is gone."""
    found = device_details(name)
    return found.mtu if found else 0


def addresses_by_ifindex() -> dict[int, list[IPv4Interface | IPv6Interface]]:
    """Without link-local addresses, which every link has in common."""
    found: dict[int, list[IPv4Interface | IPv6Interface]] = {}
    question = _ADDRESS_MESSAGE.pack(socket.AF_UNSPEC, 0, 0)
    for answer in netlink.ask(_RTM_GETADDR, question, "list the addresses", netlink.DUMP):
        family, prefix_length, ifindex = _ADDRESS_MESSAGE.unpack_from(answer)
        if family in (socket.AF_INET, socket.AF_INET6):
            fields = netlink.attributes(answer[_ADDRESS_MESSAGE.size :])
            # On a point-to-point link IFA_ADDRESS is the far end's.
            address = ip_interface((fields.get(_IFA_LOCAL) or fields[_IFA_ADDRESS], prefix_length))
            if not address.ip.is_link_local:
                found.setdefault(ifindex, []).append(address)
    return found


def interface_names() -> list[str]:
    return [name for _, name in socket.if_nameindex()]


def namespace_cookie() -> int:
    """A number that no other network namespace has had since boot."""
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as handle:
        return int.from_bytes(handle.getsockopt(socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), "little")


class InterfaceWatch:
    """Readable after any interface has changed. The messages go unread: looking again cannot miss one."""

    def __init__(self) -> None:
        self._socket = socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, socket.NETLINK_ROUTE)
        self._socket.bind((0, _LINK_AND_ADDRESS_GROUPS))
        self._socket.setblocking(False)

    def fileno(self) -> int:
        return self._socket.fileno()

    def drain(self) -> bool:
        """Returns whether anything has changed."""
        has_changed = False
        while True:
            try:
                self._socket.recv(1)
            except BlockingIOError:
                return has_changed
            except OSError as error:
                if error.errno != errno.ENOBUFS:  # An overflow is word of a change too.
                    raise
            has_changed = True

    def close(self) -> None:
        self._socket.close()
