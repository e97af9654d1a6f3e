"""A link's own queue, on the real kernel."""

import os
import re
import socket

import pytest
from scapy.all import ARP, IP, PPP, UDP, Ether, ICMPv6ND_NS, IPv6, PPPoE

from pcn import ConflictError, SettingsError, parse_settings
from pcn._dataplane.detach import detach_all
from pcn.lab import wait_until

pytestmark = pytest.mark.kernel

EF, CS6, AF41 = 0xB8, 0xC0, 0x88
SIGNALLING, CALLS, BEST_EFFORT = "5670:10", "5670:20", "5670:30"
UDP_SEGMENT = 103


def settings(capacity="4Mbit", **domain):
    return {"domain": domain, "links": {"wan": {"excess": "8kbit", "queue": {"capacity": capacity}}}}


def sent(rig):
    shown = rig.run("tc -s class show dev wan")
    found = re.findall(r"class htb (5670:\d0) .*\n Sent \d+ bytes (\d+) pkt", shown)
    return {name: int(packets) for name, packets in found}


def class_of(rig, packet):
    before = sent(rig)
    rig.line.wan.a.send_frames(bytes(Ether(src=rig.line.wan.a.mac, dst=rig.line.wan.b.mac) / packet))
    wait_until(lambda: sent(rig) != before, "the packet to leave")
    return next(name for name, packets in sent(rig).items() if packets > before[name])


def both_versions(ds):
    return IP(src="192.0.2.1", dst="192.0.2.2", tos=ds) / UDP(), IPv6(src="::2", dst="::3", tc=ds) / UDP()


def layout(rig):
    return re.sub(
        r"refcnt \d+|direct_packets_stat \d+", "", rig.run("tc qdisc show dev wan", "tc class show dev wan")
    )


def flood(rig, ds, size_bytes=1000):
    return rig.line.sender.send_udp(
        rig.line.wan.b.ipv4, 5004, ds=ds, size_bytes=size_bytes, rate_bps=4e6, seconds=60
    )


def test_packets_are_classed_by_dscp_whatever_their_ecn(rig):
    rig.start(settings(encoding="3-in-2", dscp_m=47))
    wanted = {EF: CALLS, EF | 1: CALLS, EF | 2: CALLS, 47 << 2 | 3: CALLS, CS6: SIGNALLING, 2: BEST_EFFORT}
    for ds, name in wanted.items():
        assert [class_of(rig, packet) for packet in both_versions(ds)] == [name, name], ds
    assert [class_of(rig, PPPoE() / PPP() / packet) for packet in both_versions(EF)] == [CALLS, CALLS]
    assert class_of(rig, ARP(psrc="192.0.2.1", hwsrc=rig.line.wan.a.mac)) == SIGNALLING
    assert class_of(rig, IPv6(src="::2", dst="::3") / ICMPv6ND_NS()) == SIGNALLING


def test_the_classes_follow_the_domain_and_the_capacity(rig):
    rig.start(settings()).put_config(settings("40Gbit", dscp="AF41"))
    assert [class_of(rig, both_versions(ds)[0]) for ds in (AF41, EF)] == [CALLS, BEST_EFFORT]
    assert "5670:1 root rate 38800Mbit" in layout(rig)


def test_best_effort_has_a_fair_queue_where_the_kernel_has_one(rig):
    rig.start(settings())
    probe = rig.line.router.run("tc", "qdisc", "add", "dev", "lan", "root", "fq_codel", check=False)
    assert probe.returncode == 0 or not os.environ.get("PCN_OLDEST_KERNEL")
    assert ("fq_codel" in layout(rig)) == (probe.returncode == 0)


def test_calls_lose_nothing_to_floods_of_the_other_classes(rig):
    rig.start(settings("1Mbit"))
    floods = [flood(rig, 0), flood(rig, CS6)]
    wait_until(lambda: re.search(r"dropped [1-9]", rig.run("tc -s qdisc show dev wan")), "the queue to fill")
    sink = rig.line.receiver.receive_udp()
    rig.line.sender.send_udp(rig.line.wan.b.ipv6, sink.port, ds=EF, rate_bps=500_000, packets=60).wait()
    sink.wait_for(60)
    assert all(each.running for each in floods)


def test_a_flood_of_calls_raises_an_alarm_and_does_not_starve_best_effort(rig):
    rig.start(settings("1Mbit"))
    flood(rig, EF), flood(rig, 0)
    wait_until(lambda: "queue_overflow" in rig.alarms(), "the alarm")
    packets = sent(rig)
    assert 0.04 < packets[BEST_EFFORT] / sum(packets.values()) < 0.15


def test_a_super_packet_is_cut_up_so_that_calls_can_pass_between_its_parts(rig):
    rig.start(settings())
    sender = rig.line.sender.socket()
    sender.setsockopt(socket.IPPROTO_UDP, UDP_SEGMENT, 1400)
    tap = rig.line.wan.b.tap()
    sender.sendto(bytes(14_000), (rig.line.wan.b.ipv4, 5004))
    assert [len(frame) for frame in tap.wait_for(10)] == [1442] * 10


def test_it_follows_the_mtu(rig):
    rig.start(settings())
    rig.line.receiver.run("ip", "link", "set", "eth0", "mtu", "9000")
    rig.run("ip link set wan mtu 9000")
    wait_until(lambda: "quantum 9064" in rig.run("tc -d class show dev wan"), "the new MTU")
    assert rig.warnings() == []
    assert class_of(rig, both_versions(0)[0] / bytes(8900)) == BEST_EFFORT


def test_it_survives_a_restart_and_goes_with_the_link_or_on_detach(rig):
    plain = layout(rig)
    rig.start(settings())
    class_of(rig, both_versions(EF)[0])
    rig.start()
    assert sent(rig)[CALLS] == 1
    rig.node.delete_link("wan")
    assert layout(rig) == plain
    rig.node.put_config(settings())
    rig.start({})
    assert layout(rig) == plain
    rig.node.put_config(settings())
    rig.stop()
    assert layout(rig) != plain
    detach_all(rig.places["pin_dir"])
    assert layout(rig) == plain


def test_what_someone_removes_or_changes_is_put_back(rig):
    rig.start(settings())
    whole = sorted(layout(rig).splitlines())
    for damage in (
        "tc qdisc del dev wan root",
        "tc filter del dev wan parent 5670:",
        "tc qdisc replace dev wan parent 5670:20 handle 9: pfifo limit 1",
        "tc class change dev wan classid 5670:20 htb rate 8kbit",
    ):
        rig.run(damage)
        assert rig.warnings() == []
        assert sorted(layout(rig).splitlines()) == whole
        assert class_of(rig, both_versions(EF)[0]) == CALLS


def test_a_queue_that_takes_its_place_is_left_alone_with_an_alarm(rig):
    rig.start(settings())
    rig.run("tc qdisc replace dev wan root handle 1: tbf rate 1mbit burst 5k latency 20ms")
    wait_until(lambda: "queue_missing" in rig.alarms(), "the alarm")
    rig.start()
    assert "tc qdisc del dev wan root" in rig.alarms()["queue_missing"]
    rig.run("tc qdisc del dev wan root")
    wait_until(lambda: not rig.alarms(), "the queue to return")
    assert "htb 5670:" in layout(rig)


def test_someone_s_queue_is_refused_with_filters_that_work_and_nothing_changes(rig):
    rig.run(
        "tc qdisc add dev wan root handle 1: htb default 20",
        "tc class add dev wan parent 1: classid 1:10 htb rate 2mbit prio 0",
        "tc class add dev wan parent 1: classid 1:20 htb rate 2mbit prio 1",
    )
    node, theirs = rig.start(), rig.run("tc qdisc")
    with pytest.raises(ConflictError, match=r"links\.wan\.queue") as refusal:
        node.put_config({"links": {"lan": {"queue": "1Mbit"}} | settings()["links"]})
    assert (node.links(), rig.run("tc qdisc"), rig.alarms()) == ({}, theirs, {})
    node.put_link("wan", {"excess": "1Mbit"})
    assert "has no filter" in rig.warnings()[0]
    rig.run(*str(refusal.value).splitlines()[1:])
    assert rig.warnings() == []


def test_rates_that_the_queue_cannot_carry_raise_an_alarm(rig):
    rig.start(settings("10Mbit")).patch_link("wan", {"excess": {"rate": "9.5Mbit"}})
    wait_until(lambda: "rates_above_capacity" in rig.alarms(), "the alarm")
    rig.node.patch_link("wan", {"excess": {"rate": "9Mbit"}})
    assert (rig.warnings(), rig.alarms()) == ([], {})


@pytest.mark.parametrize(
    ("links", "message"),
    [
        ({"wan": {"queue": "1Mbit", "hook": "xdp"}}, "needs tc-egress"),
        ({"wan": {"queue": {}}}, "capacity: this key is required"),
        (
            {name: {"interface": "wan", "dscp": name, "queue": "1Mbit"} for name in ("EF", "AF41")},
            "already gives wan a queue",
        ),
    ],
)
def test_a_queue_that_makes_no_sense_is_refused(links, message):
    with pytest.raises(SettingsError, match=message):
        parse_settings({"domain": {"dscp": ["EF", "AF41"]}, "links": links})


@pytest.mark.parametrize("kind", ["tap", "tun multi_queue"])
def test_it_takes_the_place_of_a_default_queue_and_returns_with_its_interface(rig, kind):
    def create():
        rig.run(f"ip tuntap add dev line mode {kind}", "ip link set line up")

    create()
    default = rig.run("tc qdisc show dev line").split()[1]
    rig.start({"links": {"line": {"queue": "1Mbit"}}})
    rig.run("ip link del line")
    create()
    wait_until(lambda: "htb 5670:" in rig.run("tc qdisc show dev line"), "the queue")
    rig.node.delete_link("line")
    assert rig.run("tc qdisc show dev line").split()[1] == default != "noqueue"
