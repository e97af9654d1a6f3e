"""What a link says of a queue that someone else set up."""

import os
import socket

import pytest

pytestmark = pytest.mark.kernel

TBF = "tc qdisc add dev {} root handle 1: tbf rate {} burst 5k latency 20ms"


def htb(voice="rate 1mbit ceil 4mbit prio 0"):
    return [
        "tc qdisc add dev wan root handle 1: htb default 20",
        "tc class add dev wan parent 1: classid 1:1 htb rate 4mbit",
        f"tc class add dev wan parent 1:1 classid 1:10 htb {voice}",
        "tc class add dev wan parent 1:1 classid 1:20 htb rate 1mbit ceil 4mbit prio 1",
    ]


def by_dscp(mask="0xfc", flowid="1:10", parent="1:"):
    add = f"tc filter add dev wan parent {parent} protocol"
    return [
        f"{add} ip prio 1 u32 match ip dsfield 0xb8 {mask} flowid {flowid}",
        f"{add} ipv6 prio 2 u32 match ip6 priority 0xb8 {mask} flowid {flowid}",
    ]


def by_flower(mask):
    return [
        f"tc filter add dev wan parent 1: protocol {protocol} flower ip_tos 0xb8/{mask} classid 1:10"
        for protocol in ("ip", "ipv6")
    ]


BY_PORT = "tc filter add dev wan parent 1: protocol ip u32 match ip dport 5004 0xffff flowid 1:10"
ON_IFB = [
    "ip link add shaper up type ifb",
    TBF.format("shaper", "1mbit"),
    "tc qdisc replace dev wan clsact",
    "tc filter add dev wan egress protocol ip u32 match u32 0 0 action mirred egress redirect dev shaper",
]
PRIO = [TBF.format("wan", "4mbit"), "tc qdisc add dev wan parent 1:1 handle 2: prio"]
CAKE = "tc qdisc add dev wan root cake bandwidth"

CASES = [
    ([], []),
    (htb() + by_dscp(), []),
    ([TBF.format("wan", "4mbit")], ["does not serve calls first"]),
    (
        [TBF.format("wan", "1mbit")],
        ["does not serve calls first", "above the 1 Mbit/s that wan is shaped to"],
    ),
    (htb(), ["no filter for IPv4 calls in EF"]),
    (htb() + by_dscp()[:1], ["no filter for IPv6 calls in EF"]),
    (htb() + by_dscp("0xff"), ["reads the ECN bits"]),
    (htb() + by_dscp(flowid="1:20"), ["wait with best effort"]),
    ([*htb(), BY_PORT], ["calls that the edge has ended or refused stay in their class"]),
    (htb("rate 1mbit prio 0") + by_dscp(), ["above the 1 Mbit/s that the htb queue of wan keeps for calls"]),
    (htb("rate 1mbit ceil 4mbit prio 2") + by_dscp(), ["above the 1 Mbit/s"]),
    (ON_IFB, ["the tbf queue of shaper", "that shaper is shaped to"]),
]
ON_DEBIAN = [
    (PRIO + by_dscp(flowid="2:1", parent="2:"), []),
    (PRIO, ["parent 2: protocol ip prio 1 u32 match ip dsfield 0xb8 0xfc flowid 2:1"]),
    ([f"{CAKE} 10mbit"], []),
    ([f"{CAKE} 4mbit diffserv4"], ["above the 1 Mbit/s that the cake queue of wan keeps for calls"]),
    ([f"{CAKE} 10mbit besteffort"], ["does not serve calls first"]),
    (["tc qdisc add dev wan root netem delay 1ms"], []),
    (["tc qdisc add dev wan root netem rate 1mbit"], ["does not serve", "above the 1 Mbit/s"]),
    (htb() + by_flower("0xfc"), []),
    (htb() + by_flower("0xff"), ["reads the ECN bits"]),
    ([*htb(), "tc filter add dev wan parent 1: handle 1 fw flowid 1:10"], ["by firewall rules"]),
]


def start(rig, is_edge):
    edge = {"name": "west", "inside": "wan", "prefixes": "198.18.1.0/24", "syslog": "off"}
    rig.start({"links": {"wan": {"excess": "2Mbit"}}, "edge": edge if is_edge else None})


def test_a_link_warns_of_each_queue_that_cannot_work_and_of_no_other(rig):
    start(rig, is_edge=True)
    for commands, wanted in ON_DEBIAN if os.environ.get("PCN_OLDEST_KERNEL") else CASES:
        rig.line.router.run("tc", "qdisc", "del", "dev", "wan", "root", check=False)
        rig.run(*commands)
        warnings = rig.warnings()
        assert len(warnings) == len(wanted), (commands, warnings)
        for part, warning in zip(wanted, warnings, strict=True):
            assert part in warning, commands


@pytest.mark.parametrize("is_edge", [True, False])
def test_classes_picked_by_the_firewall_fail_only_at_an_edge(rig, is_edge):
    start(rig, is_edge)
    rig.run(*htb())
    sender = rig.line.router.socket()
    sender.setsockopt(
        socket.SOL_SOCKET, socket.SO_PRIORITY, 0x1_0010
    )  # as nftables' `meta priority set 1:10` does
    sender.sendto(b"", (rig.line.wan.b.ipv4, 5004))
    assert ["by firewall rules" in warning for warning in rig.warnings()] == [True] * is_edge
