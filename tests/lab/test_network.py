import asyncio
import json
import socket
import time

import pytest

from pcn.lab import Count, Lab, LabError, wait_until

pytestmark = pytest.mark.kernel


def deliver(sender, interface, version=4, **load):
    sink = interface.host.receive_udp()
    sent = sender.send_udp(interface.address(version), sink.port, packets=3, **load).wait()
    return sink.wait_for(sent.packets)


@pytest.mark.parametrize("version", [4, 6])
@pytest.mark.parametrize("quiet", [True, False])
def test_a_router_forwards_from_the_first_packet(lab, version, quiet):
    a, router, b = lab.host("a"), lab.host("router", forwarding=True), lab.host("b")
    near, far = lab.connect(a, router, quiet=quiet), lab.connect(router, b, quiet=quiet)
    a.route("default", via=near.b)
    assert list(router.interfaces) == ["eth0", "eth1"]
    assert deliver(a, far.b, version, ds=0xBA) == {0xBA: Count(3, 600)}


def test_quiet_links_carry_nothing_of_their_own(line):
    for version in (4, 6):
        deliver(line.sender, line.wan.b, version)
    time.sleep(1.2)  # The kernel repeats an MLD report within a second.
    sent = {}
    for end in (line.lan.a, line.lan.b, line.wan.a, line.wan.b):
        (device,) = json.loads(end.host.run("ip", "-j", "-s", "link", "show", end.name).stdout)
        sent[end.host.name, end.name] = device["stats64"]["tx"]["packets"]
    assert sent == {
        ("sender", "eth0"): 6,
        ("router", "lan"): 0,
        ("router", "wan"): 6,
        ("receiver", "eth0"): 0,
    }


def test_labs_with_the_same_names_are_separate_from_each_other_and_the_machine(line):
    before = socket.if_nameindex()
    sink = line.receiver.receive_udp(5000)
    with Lab() as other_lab:
        other = other_lab.line()
        other_sink = other.receiver.receive_udp(5000)
        other.sender.send_udp(line.wan.b.ipv4, 5000, packets=1).wait()
        other_sink.wait_for(1)
        assert socket.if_nameindex() == before
    assert sink.counts() == {}


def test_chosen_subnets_and_mtu(lab):
    a, b = lab.host("a"), lab.host("b")
    chosen = lab.connect(a, b, names=("x", "y"), subnets=["198.18.1.4/30"], mtu=9000)
    assert (chosen.a.ipv4, chosen.b.ipv4, chosen.a.mtu, chosen.b.mtu) == (
        "198.18.1.5",
        "198.18.1.6",
        9000,
        9000,
    )
    assert lab.connect(a, b).a.ipv4 == "198.18.2.1"
    with pytest.raises(LabError, match="no IPv6 address"):
        chosen.a.address(6)


def test_an_added_address_is_reachable(line):
    line.wan.b.add_address("2001:db8:2::77/64")
    sink = line.receiver.receive_udp()
    line.sender.send_udp("2001:db8:2::77", sink.port, packets=1).wait()
    assert sink.wait_for(1) == {0: Count(1, 200)}


@pytest.mark.parametrize("version", [4, 6])
def test_routes_go_round_a_failed_link_and_come_back(lab, version):
    west, east, detour = (lab.host(name, forwarding=True) for name in ("west", "east", "detour"))
    direct = lab.connect(west, east)
    lab.connect(west, detour)
    spare = lab.connect(detour, east)
    target = lab.connect(east, lab.host("target")).b
    taps = direct.b.tap(), spare.b.tap()
    seen = []
    for change in (direct.up, direct.down, direct.up):
        change()
        lab.route()
        deliver(west, target, version)
        seen.append([len(tap.frames()) for tap in taps])
    assert seen == [[3, 0], [3, 3], [6, 3]]


def test_offloads_are_set_and_reported(lab):
    a, b = lab.host("a"), lab.host("b")
    assert lab.connect(a, b).a.offloads()["tx-tcp-segmentation"]
    plain = lab.connect(a, b, offloads=False).a
    assert not any(plain.offloads().values())
    plain.set_offloads({"rx-gro": True})
    assert [name for name, on in plain.offloads().items() if on] == ["rx-gro"]
    assert "generic-receive-offload: on" in a.run("ethtool", "-k", plain.name).stdout
    with pytest.raises(LabError, match="did you mean 'rx-gro'"):
        plain.set_offloads({"rxgro": True})


def test_capacity_drops_what_overflows_the_queue(lab):
    a, b = lab.host("a"), lab.host("b")
    link = lab.connect(a, b, capacity_bps=80_000)
    sink = b.receive_udp()
    a.send_udp(link.b.ipv4, sink.port, rate_bps=1e9, size_bytes=1000, packets=200).wait()

    def queue():
        return json.loads(a.run("tc", "-j", "-s", "qdisc", "show", "dev", "eth0").stdout)[0]

    assert queue()["options"]["rate"] == 10_000
    dropped = queue()["drops"]
    assert dropped > 0
    wait_until(lambda: sink.total().packets == 200 - dropped)


def test_mistakes_are_named(lab, line):
    with pytest.raises(LabError, match="already has a host named 'router'"):
        lab.host("router")
    with pytest.raises(LabError, match=r"cannot create the link wan .*exists"):
        lab.connect(line.router, line.sender, names=("wan", "eth1"))
    with pytest.raises(LabError, match="write a subnet such as"):
        lab.connect(line.router, line.sender, subnets=["198.18.9.1/24"])
    with pytest.raises(LabError, match="far end"):
        line.sender.route("default", via=line.lan.a)
    with pytest.raises(LabError, match="whole machine"):
        line.sender.sysctl("no.such.setting", 1)


def test_a_lab_can_be_built_in_a_coroutine(lab):
    async def build():
        loop = asyncio.get_running_loop()
        line = lab.line()
        await asyncio.sleep(0)
        assert asyncio.get_running_loop() is loop
        return line

    line = asyncio.run(build())
    sink = line.receiver.receive_udp()
    line.sender.send_udp(line.wan.b.ipv4, sink.port, packets=1).wait()
    assert sink.wait_for(1)[0].packets == 1


def test_a_slow_link_holds_each_frame_for_its_delay_and_survives_a_failure(lab):
    a, b = lab.host("a"), lab.host("b")
    link = lab.connect(a, b, names=("wan", "wan"), delay_seconds=0.05, mtu=1400, offloads=False)
    link.down()
    link.up()
    for source, target in ((link.a, link.b), (link.b, link.a)):
        sink, began = target.host.receive_udp(), time.monotonic()
        source.host.send_udp(target.ipv6, sink.port, ds=0xBA, size_bytes=1400, packets=1)
        assert list(sink.wait_for(1)) == [0xBA]
        assert time.monotonic() - began >= 0.05
    with pytest.raises(LabError, match="delay_seconds is from 0"):
        lab.connect(a, b, delay_seconds=80)
