"""Which side of the boundary each device is on, and which devices get the programs."""

from collections.abc import Iterable

from pcn._dataplane.edge.probes import Boundary
from pcn._dataplane.edge.structs import BOTH, INSIDE, OUTSIDE, EdgeDevice
from pcn._dataplane.interfaces import DeviceDetails
from pcn._dataplane.stacks import Stacks, listed
from pcn._rules.alarm_kinds import Faults
from pcn._rules.text import printable

_LOOPBACK = 1


class Sides:
    """A device that is stacked on inside ones is inside too. Each packet is to meet the programs once."""

    def __init__(self, stacks: Stacks, inside: Iterable[str], probes: bool) -> None:
        self._stacks = stacks
        found = (stacks.by_name[name] for name in inside if name in stacks.by_name)
        # Forwarded packets pass no hook of a VRF, so its members stand for it.
        members = (stacks.lowers[device.ifindex] if device.kind == "vrf" else [device] for device in found)
        self._named = {device.ifindex: device for group in members for device in group}
        uncovered = {i: device for i, device in self._named.items() if self._by_lowers(device) != INSIDE}
        self.attached = {
            ifindex: device
            for ifindex, device in uncovered.items()
            if not any(master.ifindex in uncovered for master in stacks.masters(device))
        }
        self.arrivals = {i: each for i, each in stacks.devices.items() if probes and self._is_way_in(each)}
        """The outside devices by which flows may come, which PSDM needs a program on."""

    def _is_way_in(self, device: DeviceDetails) -> bool:
        is_routed = (
            device.ifindex != _LOOPBACK
            and device.kind not in ("ifb", "vrf")
            and not self._stacks.masters(device)
        )
        return device.is_up and is_routed and self.side(device) != INSIDE

    def boundary(self) -> Boundary:
        inside = [device for device in self._stacks.devices.values() if self.side(device) == INSIDE]
        routed = [device for device in inside if device.kind != "vrf" and not self._stacks.masters(device)]
        vrfs = sorted({self._stacks.vrf_of(device) for device in routed} or {0})
        return Boundary({device.ifindex for device in inside}, vrfs)

    def side(self, device: DeviceDetails) -> int:
        if device.ifindex in self._named:
            return INSIDE
        return BOTH if device.kind == "ifb" else self._by_lowers(device)

    def _by_lowers(self, device: DeviceDetails) -> int:
        sides = {self.side(lower) for lower in self._stacks.lowers[device.ifindex]} or {OUTSIDE}
        return sides.pop() if len(sides) == 1 else BOTH

    def table(self) -> dict[int, EdgeDevice]:
        """By ifindex."""
        inward = {i: device for i, device in self._stacks.devices.items() if self.side(device) != OUTSIDE}
        return {ifindex: self._entry(device) for ifindex, device in (inward | self.arrivals).items()}

    def _entry(self, device: DeviceDetails) -> EdgeDevice:
        stacks = self._stacks
        stack = [device, *stacks.masters(device)]
        top = stack[-1]
        ports = stacks.lowers[top.ifindex] if top is not device and top.kind == "bridge" else []
        switches_inside = any(port not in stack and self.side(port) == INSIDE for port in ports)
        vrfs = {stacks.vrf_of(upper) for upper in stacks.above(top) if upper.kind != "vrf"}
        hides_the_way = switches_inside or bool(vrfs - {stacks.vrf_of(top)})
        return EdgeDevice(
            top.ifindex, self.side(device), device.has_ethernet, bool(stacks.vrf_of(top)), hides_the_way
        )

    def faults(self) -> Faults:
        faults = self._stacks.gro_faults()
        for device in self.attached.values():
            if blind := self._stacks.why_blind(device, "tc-ingress"):
                faults["sees_nothing", device.name] = f"edge.inside: {blind}"
            if twice := [lower for lower in self._stacks.beneath(device) if lower.ifindex in self.attached]:
                faults["inside_overlap", device.name] = (
                    f"{printable(device.name)} is stacked on {listed(twice)}, so packets are policed twice; "
                    "keep only one of them in edge.inside"
                )
        return faults
