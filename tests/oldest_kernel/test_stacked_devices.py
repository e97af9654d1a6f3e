"""Real VLAN, bond and tunnel devices, which many container and cloud kernels lack."""

import pytest

from pcn import Node
from pcn._errors import ConflictError
from pcn.lab import Lab, wait_until
from tests.conformance.markers import ethernet, ip
from tests.dataplane.edge.stacked import run
from tests.oldest_kernel.tunnels import ipsec_commands
from tests.real_packets.live import (
    HOOKS,
    LiveMarker,
    add_addresses,
    added_address,
    counts,
    loaded_marker,
)

pytestmark = pytest.mark.dataplane

NOT_MARKED, THRESHOLD_MARKED = 0xBA, 0xB9
PACKETS, SIZE_BYTES = 3, 200
STACKED = 7
"""A group of devices."""


@pytest.fixture(scope="module")
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture(scope="module")
def live(lab):
    with loaded_marker() as loaded:
        yield LiveMarker(lab, loaded)


@pytest.fixture(scope="module")
def trunk(lab):
    return lab.connect(lab.host("a"), lab.host("b"), names=("trunk", "trunk"), quiet=False)


@pytest.fixture
def link(trunk):
    """Building a link is slow under emulation, so only what is stacked on it is renewed."""
    yield trunk
    for end in (trunk.a, trunk.b):
        end.host.run("ip", "link", "delete", "group", STACKED)


def stack(host, name, kind, *options, parent=None):
    on_parent = ["link", parent] if parent else []
    host.run("ip", "link", "add", *on_parent, "name", name, "group", STACKED, "up", "type", kind, *options)


def metered_bytes(live, link, interface, hook, version):
    """Of one packet from `top` to `top`, which must arrive marked."""
    sender, receiver = link.a.host, link.b.host
    sink = receiver.receive_udp()
    with live.marking_all(sender if hook == "tc-egress" else receiver, interface, hook):
        sender.send_udp(added_address(version, 2), sink.port, ds=NOT_MARKED, packets=PACKETS).wait()
        assert list(sink.wait_for(PACKETS)) == [THRESHOLD_MARKED], (interface, hook, version)
        packets, total_bytes = counts(live.counters())["threshold_marked"]
    assert packets == PACKETS
    return total_bytes / PACKETS


@pytest.mark.parametrize("offloaded", [True, False], ids=["offloaded", "in-frame"])
@pytest.mark.parametrize("tags", [["802.1Q"], ["802.1ad", "802.1Q"]], ids=["one-tag", "two-tags"])
def test_a_vlan_device_and_its_trunk_mark_alike(live, link, tags, offloaded):
    names = ["trunk", "service", "top"] if len(tags) == 2 else ["trunk", "top"]
    features = ("tx-vlan-hw-insert", "rx-vlan-hw-parse", "tx-vlan-stag-hw-insert", "rx-vlan-stag-hw-parse")
    for number, end in enumerate((link.a, link.b), 1):
        switches = [word for feature in features for word in (feature, "on" if offloaded else "off")]
        end.host.run("ethtool", "--features", "trunk", *switches)
        for parent, name, protocol in zip(names, names[1:], tags, strict=False):
            stack(end.host, name, "vlan", "protocol", protocol, "id", "10", parent=parent)
        add_addresses(end.host, "top", number)
    for hook in HOOKS:
        assert metered_bytes(live, link, "trunk", hook, 4) == SIZE_BYTES
        assert metered_bytes(live, link, "top", hook, 6) == SIZE_BYTES


@pytest.mark.parametrize(
    ("kind", "outer", "inner", "added_bytes"),
    [("ipip", 4, 4, 20), ("sit", 4, 6, 20), ("ip6tnl", 6, 6, 40), ("gre", 4, 4, 24)],
    ids=["ipip", "sit", "ip6tnl", "gre"],
)
def test_a_tunnel_device_marks_the_inner_header_and_its_trunk_the_outer(
    live, link, kind, outer, inner, added_bytes
):
    options = ["tos", "inherit"] if outer == 4 else ["tclass", "inherit", "encaplimit", "none"]
    for number, end in enumerate((link.a, link.b), 1):
        ends = ["local", end.address(outer), "remote", end.peer.address(outer)]
        stack(end.host, "top", kind, *ends, *options)
        add_addresses(end.host, "top", number)
    for hook in ("tc-egress", "tc-ingress"):
        assert metered_bytes(live, link, "top", hook, inner) == SIZE_BYTES
        assert metered_bytes(live, link, "trunk", hook, inner) == SIZE_BYTES + added_bytes
    with pytest.raises(ConflictError, match="XDP needs an Ethernet header"):
        metered_bytes(live, link, "top", "xdp", inner)


@pytest.mark.parametrize("kind", ["gre", "xfrm"])
def test_a_device_that_shows_more_than_the_ip_packet_is_metered(live, link, kind):
    """Multipoint GRE shows its outer headers, and xfrm the link header that the packet came with."""
    for number, end in enumerate((link.a, link.b), 1):
        if kind == "gre":
            stack(end.host, "top", "gre", "local", end.ipv4, "key", "5")
            for version in (4, 6):
                far = added_address(version, 3 - number)
                end.host.run("ip", "neighbour", "add", far, "lladdr", end.peer.ipv4, "dev", "top")
        else:
            stack(end.host, "top", "xfrm", "dev", "trunk", "if_id", "1")
            run(end.host, *ipsec_commands(end.ipv4, end.peer.ipv4))
        add_addresses(end.host, "top", number)
    for hook in ("tc-egress", "tc-ingress"):
        for version in (4, 6):
            assert metered_bytes(live, link, "top", hook, version) == SIZE_BYTES


def test_xdp_on_a_bond_meters_every_member_and_follows_a_new_one(lab):
    sender, host = lab.host("sender"), lab.host("bonded")
    links = [lab.connect(sender, host, subnets=[]) for _ in range(2)]
    frame = bytes(ethernet() / ip(4, NOT_MARKED) / bytes(100))

    def join(link):
        run(host, f"ip link set {link.b.name} down", f"ip link set {link.b.name} master bond0")

    def is_metered(link):
        before = node.link_stats("bond0").counters.unchanged.packets
        link.a.send_frames(frame)
        return node.link_stats("bond0").counters.unchanged.packets > before

    run(host, "ip link add bond0 up type bond mode balance-xor")
    join(links[0])
    settings = {"links": {"bond0": {"hook": "xdp", "excess": {"rate": "1Gbit"}}}}
    with host.enter(), Node(settings, state_dir=lab.directory / "state", pin_dir=lab.pin_dir()) as node:
        assert node.link_stats("bond0").mode == "xdp-native"
        wait_until(lambda: is_metered(links[0]), "the first member's packets")
        join(links[1])
        wait_until(lambda: is_metered(links[1]), "the second member's packets")

        run(host, "ip link add blue up type vrf table 7", "ip link set bond0 master blue")
        node.put_link("blue", {"excess": {"rate": "1Gbit"}})
        (alarm,) = node.alarms()
        assert (alarm.kind, alarm.message.rpartition("; ")[2]) == ("sees_nothing", "name its members: bond0")
