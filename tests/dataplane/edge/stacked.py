"""Devices stacked on a lab's interfaces, and a boundary node that calls only cross."""

from dataclasses import replace
from ipaddress import ip_network

from pcn._dataplane.edge.interface import PeerConfig
from tests.dataplane.edge.offline_edge import EF, config, ds
from tests.node.edge.chain import prefixes

IN_CLASS, CLEARED = ds(EF, "10"), ds(EF, "00")


def run(host, *commands):
    host.run("sh", "-ec", "\n".join(commands))


def shape_on_ifb(host, interface, way="clsact"):
    """Each of the usual ways to send an interface's output through an ifb."""
    redirect = "protocol all u32 match u32 0 0 action mirred egress redirect dev shaper"
    ways = {
        "clsact": [
            f"tc qdisc replace dev {interface} clsact",
            f"tc filter add dev {interface} egress prio 99 {redirect}",
        ],
        "root": [
            f"tc qdisc add dev {interface} root handle 1: htb",
            f"tc filter add dev {interface} parent 1: {redirect}",
        ],
    }
    run(host, "ip link add shaper up type ifb", *ways[way])


def stack_on(end, kind, name):
    """A device that takes over the interface's addresses. Its routes are the caller's to add."""
    if kind in ("bridge", "bond"):
        commands = [
            f"ip link add {name} type {kind}",
            f"ip link set {end.name} down",
            f"ip link set {end.name} master {name}",
            f"ip link set {end.name} up",
        ]
    else:
        options = "id 10" if kind == "vlan" else ""
        commands = [f"ip link add {name} link {end.name} type {kind} {options}"]
    if kind == "macvlan":
        commands.append(f"ip link set {end.name} address 02:00:00:00:00:01")
    commands += [f"ip address flush dev {end.name}", f"ip link set {name} address {end.mac} up"]
    commands += [f"ip address add {own} dev {name} {'nodad' * (own.version == 6)}" for own in end.addresses]
    run(end.host, *commands, *neighbour_commands(end, name))


def neighbour_commands(end, name):
    return [f"ip neighbour replace {far.ip} lladdr {end.peer.mac} dev {name}" for far in end.peer.addresses]


def route(end, link, options=""):
    """To the link's subnets, through the neighbour at the interface's far end."""
    commands = (
        f"ip route replace {net} via {end.peer.address(net.version)} {options}" for net in prefixes(link)
    )
    run(end.host, *commands)


def stack_the_core(domain, kind=None, in_vrf=False):
    """The core's two interfaces each get a device of that kind on top, and the topmost may join a VRF."""
    if in_vrf:
        run(domain.core, "ip link add blue up type vrf table 7")
    lans = (domain.west_lan, domain.east_lan)
    for end, lan, far_lan in zip((domain.west_wan.b, domain.east_wan.b), lans, reversed(lans), strict=True):
        top = f"on-{end.name}" if kind else end.name
        if kind:
            stack_on(end, kind, top)
        if in_vrf:
            run(domain.core, f"ip link set {top} master blue", *neighbour_commands(end, top))
        route(end, lan, "vrf blue" if in_vrf else "")
        if kind == "vlan":
            stack_on(end.peer, kind, "tagged")
            route(end.peer, far_lan)


def make_the_core_an_edge(domain, inside=("west", "east")):
    peers = {"west": PeerConfig(prefixes(domain.west_lan)), "east": PeerConfig(prefixes(domain.east_lan))}
    domain.interior.configure(
        replace(config(), inside=inside, prefixes=(ip_network("198.19.0.0/24"),), peers=peers)
    )


def assert_calls_cross_the_core_in_their_class(domain):
    for version in (4, 6):
        assert domain.admit(domain.call(version)).cross() == CLEARED
    assert domain.at_egress().not_marked.packets == 2
    assert domain.interior.plane.counters()["west"].not_marked.packets == 0
    assert domain.interior.alarms() == {}
    assert domain.interior.faults() == {}
