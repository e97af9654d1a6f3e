"""`pcn protect` on a masquerading router protects real calls, and no call server tells it of them."""

import re
import sys
from itertools import dropwhile

import pytest

from pcn.lab import Lab, wait_until
from tests.cli.running import pcn
from tests.sip.bodies import audio
from tests.sip.office import EF, packets_of
from tests.sip.programs import KINDS, RELAY_CONTROL, Baresip, is_rtp, start_rtpengine, start_stun

pytestmark = pytest.mark.kernel

MASQUERADE = """
add table ip office
add chain ip office out { type nat hook postrouting priority 100; }
add rule ip office out oifname wan masquerade
add chain ip office through { type filter hook forward priority 0; }
add rule ip office through iifname wan ct state new drop
"""

# With no DSCP: the relay sets that.
SEND_G711 = """
import socket, struct, sys, time
sender = socket.socket(type=socket.SOCK_DGRAM)
sender.bind(("", int(sys.argv[1])))
for number in range(3000):
    packet = struct.pack("!BBHII160x", 0x80, 8, number, 160 * number, 7)
    sender.sendto(packet, (sys.argv[2], int(sys.argv[3])))
    time.sleep(0.02)
"""


@pytest.fixture(scope="module")
def router():
    with Lab() as lab:
        line = lab.line()
        line.router.run("nft", MASQUERADE)
        daemon = line.router.start_pcnd()
        assert pcn("--socket", daemon.socket_path, "protect", "wan", "--capacity", "10Mbit").status == 0
        yield lab, line, daemon.client


def assert_protected(line, client, tap, ports):
    """Once it is learnt, each stream to one of `ports` stays one admitted flow, and in the priority queue."""

    def streams():
        rtp = [each for each in packets_of(tap.frames()) if each.payload and is_rtp(each.payload)]
        found = {name: [each for each in rtp if each.dst_port in some] for name, some in ports.items()}
        found = {
            name: list(dropwhile(lambda each: each.dscp != EF, packets)) for name, packets in found.items()
        }
        return found if min(map(len, found.values())) >= 150 else None

    sent = wait_until(streams, "three seconds of each call")
    flows = {flow.dst_port: flow for flow in client.flows()}
    for name, packets in sent.items():
        flow = flows[packets[0].dst_port]
        assert (flow.src, flow.state, flow.policed_packets) == (line.wan.a.ipv4, "admitted", 0), name
        assert {each.dscp for each in packets} == {EF}, name
    assert client.status().alarms == []


def test_real_phones_behind_it(router):
    lab, line, client = router
    start_stun(line.receiver)
    with line.wan.b.tap("in") as tap:
        callees = {kind: Baresip(lab, line.wan.b, kind) for kind in KINDS}
        callers = [
            Baresip(lab, line.lan.a, kind, stun=line.wan.b.ipv4, dial=callee.uri)
            for kind, callee in callees.items()
        ]
        assert_protected(line, client, tap, {kind: callee.rtp_ports for kind, callee in callees.items()})
    for phone in (*callers, *callees.values()):
        phone.process.kill()


def relayed_port(host, command, address, port):
    """One command of rtpengine's own protocol, which is bencoded."""
    fields = {"call-id": "1", "command": command, "from-tag": "a", "sdp": audio(address, port)}
    fields |= {"to-tag": "b"} if command == "answer" else {}
    encoded = "".join(f"{len(text)}:{text}" for pair in fields.items() for text in pair)
    with host.socket() as control:
        control.settimeout(60)
        control.sendto(f"{command} d{encoded}e".encode(), RELAY_CONTROL)
        return int(re.search(rb"m=audio (\d+)", control.recv(65_536))[1])


def test_calls_that_rtpengine_relays_behind_it_and_on_it(router):
    _, line, client = router
    relays = {5000: line.lan.a, 5002: line.wan.a}
    with line.wan.b.tap("in") as tap:
        for far_port, end in relays.items():
            start_rtpengine(end.host, end.ipv4)
            relayed_port(end.host, "offer", line.lan.a.ipv4, far_port - 1000)
            port = relayed_port(end.host, "answer", line.wan.b.ipv4, far_port)
            line.sender.spawn(sys.executable, "-c", SEND_G711, far_port - 1000, end.ipv4, port)
        assert_protected(line, client, tap, {port: [port] for port in relays})
