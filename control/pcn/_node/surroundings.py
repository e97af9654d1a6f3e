"""What a node sees of the interfaces, queues and routes around it."""

from collections.abc import Mapping
from itertools import islice

from pcn._dataplane.interfaces import DeviceDetails, addresses_by_ifindex, all_devices
from pcn._dataplane.routes import find_routes
from pcn._dataplane.scheduler import read_scheduler
from pcn._dataplane.stacks import Stacks
from pcn._errors import KernelError
from pcn._rules.edge.settings import EdgeSettings
from pcn._rules.interfaces import MAX_ROUTES_AT_ONCE, AnyAddress, Interface, address_in
from pcn._rules.scheduler import Scheduler, queue_faults
from pcn._rules.settings import Settings


def describe_interfaces(settings: Settings) -> list[Interface]:
    devices, addresses = all_devices(), addresses_by_ifindex()
    aliases, described = _aliases(devices), []
    for device in devices:
        try:
            scheduler = read_scheduler(device)
        except KernelError:  # It has just gone.
            scheduler = Scheduler(device.name)
        own = addresses.get(device.ifindex, [])
        names = (device.name, *device.altnames)
        name = next((link.interface for link in settings.links.values() if link.interface in names), None)
        described.append(
            Interface(
                name=device.name,
                altnames=list(device.altnames),
                addresses=own,
                aliases=sorted({*aliases[device.name], scheduler.device} - {device.name}),
                capacity=scheduler.capacity,
                is_shaped=scheduler.shaper is not None,
                faults=queue_faults(settings, name or device.name, scheduler, own),
            )
        )
    return described


def _aliases(devices: list[DeviceDetails]) -> dict[str, set[str]]:
    by_ifindex = {device.ifindex: device for device in devices}
    below: dict[int, list[DeviceDetails]] = {ifindex: [] for ifindex in by_ifindex}
    for device in devices:
        if device.master in below:
            below[device.master].append(device)
        if device.lower in by_ifindex and device.kind != "veth":
            below[device.ifindex].append(by_ifindex[device.lower])
    aliases = {}
    for device in devices:
        reached, waiting = set(), [device]
        while waiting:
            if (each := waiting.pop()).name not in reached:
                reached |= {each.name, *each.altnames}
                waiting += below[each.ifindex]
        aliases[device.name] = reached
    return aliases


def route_warnings(settings: Settings) -> list[str]:
    """Of peers whose calls would not pass the edge."""
    targets = {
        name: address_in(prefix)
        for name, peer in settings.peers.items()
        for prefix in peer.routed_prefixes[:1]
    }
    return list(route_faults(settings.edge, targets).values()) if settings.edge else []


def route_faults(edge: EdgeSettings, targets: Mapping[str, AnyAddress]) -> dict[str, str]:
    """By peer, what is wrong with the way to an address behind it. With many peers, of the first only."""
    routes = find_routes(islice(targets.values(), MAX_ROUTES_AT_ONCE))
    faults, stacks = {}, None
    for name, route in zip(targets, routes, strict=False):
        if route.state == "none":
            faults[name] = (
                f"there is no route to {route.dst}, behind the peer {name}; add one, or correct that"
            )
        for interface in sorted({hop.interface for hop in route.next_hops}.difference(edge.inside)):
            stacks = stacks or Stacks()
            passed = [device, *stacks.beneath(device)] if (device := stacks.by_name.get(interface)) else []
            if not any(stacks.by_name.get(inside) in passed for inside in edge.inside):
                faults[name] = (
                    f"calls to the peer {name} leave by {interface}, so the edge never sees them; "
                    "add it to edge.inside"
                )
    return faults
