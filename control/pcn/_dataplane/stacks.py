"""How this namespace's devices are stacked on one another, and what that hides from a hook."""

import socket
import struct
from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from pcn._dataplane import ethtool, layout, netlink
from pcn._dataplane.bpf import Map
from pcn._dataplane.interfaces import DeviceDetails, addresses_by_ifindex, all_devices
from pcn._errors import KernelError
from pcn._rules.alarm_kinds import Faults
from pcn._rules.link import Hook
from pcn._rules.text import printable

# A tunnel may name a lower device too, but what that one sees is another packet.
_SHARE_THEIR_PARENT = ("vlan", "macvlan", "macvtap", "ipvlan", "ipvtap")
# Native XDP runs in the members' drivers. Hyper-V's device, over its virtual function, has no kind.
_HAND_XDP_DOWN = ("bond", "")
_NAMES_SHOWN = 8
_XFRM_MSG_GETSPDINFO, _XFRMA_SPD_INFO = 0x25, 1
_POLICY_COUNTS = struct.Struct("I4xI")  # for packets that come in, and for those forwarded


class Stacks:
    """The devices as they were when it was made."""

    def __init__(self) -> None:
        self.devices = {device.ifindex: device for device in all_devices()}
        self.by_name = {name: d for d in self.devices.values() for name in (d.name, *d.altnames)}
        self.lowers: defaultdict[int, list[DeviceDetails]] = defaultdict(list)
        self.uppers: defaultdict[int, list[DeviceDetails]] = defaultdict(list)
        for device in self.devices.values():
            parent = device.lower if device.kind in _SHARE_THEIR_PARENT else 0
            for upper, lower in ((device.master, device.ifindex), (device.ifindex, parent)):
                if upper in self.devices and lower in self.devices:
                    self.lowers[upper].append(self.devices[lower])
                    self.uppers[lower].append(self.devices[upper])

    @cached_property
    def addressed(self) -> set[int]:
        return set(addresses_by_ifindex())

    @cached_property
    def ifbs(self) -> list[int]:
        return [ifindex for ifindex, device in self.devices.items() if device.kind == "ifb"]

    def beneath(self, device: DeviceDetails) -> list[DeviceDetails]:
        return [each for lower in self.lowers[device.ifindex] for each in (lower, *self.beneath(lower))]

    def above(self, device: DeviceDetails) -> list[DeviceDetails]:
        return [each for upper in self.uppers[device.ifindex] for each in (upper, *self.above(upper))]

    @staticmethod
    def vrf_of(device: DeviceDetails) -> int:
        """Its ifindex, or 0."""
        return device.master if device.master_kind == "vrf" else 0

    def masters(self, device: DeviceDetails) -> list[DeviceDetails]:
        """The bond or bridge that takes in its packets, and so on upward."""
        master = self.devices.get(device.master)
        return [master, *self.masters(master)] if master and master.kind != "vrf" else []

    def xdp_members(self, ifindex: int) -> tuple[int, ...]:
        members = (lower for lower in self.lowers[ifindex] if lower.master == ifindex)
        return tuple(member.ifindex for member in members if member.master_kind in _HAND_XDP_DOWN)

    def write_ifbs(self, target: Map) -> None:
        """See bpf/stamp.h."""
        slots = bytearray(layout.IFB_SLOTS)
        for ifindex in self.ifbs:
            slots[ifindex % layout.IFB_SLOTS] = 1
        target.set(0, bytes([bool(self.ifbs)]) + slots)

    def warning(self, device: DeviceDetails, hook: Hook) -> str | None:
        """What a link there may miss, or see twice."""
        return (
            self.why_blind(device, hook) or self._switches_past(device) or self._ipsec_warning(device, hook)
        )

    def why_blind(self, device: DeviceDetails, hook: Hook) -> str | None:
        """Why a program there would see none of the traffic that it is meant for, and the cure."""
        name, members = printable(device.name), self.lowers[device.ifindex]
        if device.kind == "vrf":
            return f"forwarded packets pass no hook of the VRF {name}; name its members: {listed(members)}"
        if device.kind == "ifb" and hook != "tc-egress":
            return f"packets only leave the ifb {name}; name the interface whose packets it shapes"
        is_routed = device.ifindex in self.addressed or any(
            upper.kind != "vrf" for upper in self.uppers[device.ifindex]
        )
        return None if is_routed else self._switches_past(device)

    def _switches_past(self, device: DeviceDetails) -> str | None:
        ports = self.lowers[device.ifindex]
        if device.kind != "bridge" or len(ports) < 2:
            return None
        return (
            f"what the bridge {printable(device.name)} switches between its ports passes none of its own "
            f"hooks; to see that traffic, name a port: {listed(ports)}"
        )

    def _ipsec_warning(self, device: DeviceDetails, hook: Hook) -> str | None:
        """No message tells of a new policy, so this asks the kernel each time."""
        if hook != "tc-ingress" or device.ifindex not in self.addressed or self._has_ipsec_device:
            return None
        if not _has_ipsec_policies():
            return None
        return (
            "IPsec that ends on this interface is metered twice, encrypted and decrypted; "
            'use hook = "xdp", or give the tunnel an xfrm device'
        )

    @cached_property
    def _has_ipsec_device(self) -> bool:
        return any(each.is_up and each.kind in ("xfrm", "vti", "vti6") for each in self.devices.values())

    @cached_property
    def _listing_gro(self) -> list[DeviceDetails]:
        up = (device for device in self.devices.values() if device.is_up)
        return [device for device in up if ethtool.has_features(device.name, "rx-gro", "rx-gro-list")]

    def gro_faults(self, arrivals: Iterable[DeviceDetails] | None = None) -> Faults:
        """Of the devices by which packets arrive; by default, all.

        This GRO chains whole packets, and a program can reach the headers of the first alone.
        """
        wanted = self.devices.keys() if arrivals is None else {device.ifindex for device in arrivals}
        return {
            ("gro_list", device.name): (
                "it merges bursts in a way that lets only the first packet of each be marked or cleared; "
                f"run: ethtool -K {printable(device.name)} rx-gro-list off"
            )
            for device in self._listing_gro
            if device.ifindex in wanted
        }


def _has_ipsec_policies() -> bool:
    try:
        answer = netlink.ask(_XFRM_MSG_GETSPDINFO, bytes(4), "count policies", family=socket.NETLINK_XFRM)[0]
    except (KernelError, OSError):  # This kernel has no IPsec.
        return False
    return any(_POLICY_COUNTS.unpack_from(netlink.attributes(answer[4:])[_XFRMA_SPD_INFO]))


def listed(devices: list[DeviceDetails]) -> str:
    names = [printable(device.name) for device in devices[:_NAMES_SHOWN]]
    return ", ".join(names + ["..."] * (len(devices) > _NAMES_SHOWN)) or "none yet"
