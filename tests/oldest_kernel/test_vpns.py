"""Two real edges over each VPN of the manual, set up by its commands and its settings."""

import re
import tomllib

import pytest

from pcn import BlockedError
from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.dataplane.edge.stacked import CLEARED, run
from tests.node.edge.chain import Chain, prefixes
from tests.node.edge.daemons import PEER_TOKEN, PORT
from tests.oldest_kernel.tunnels import ipsec_commands
from tests.real_packets.live import MARK_ALL, MARK_LARGE
from tests.reference.manual import blocks, page, sections

pytestmark = pytest.mark.kernel

MANUAL = sections(page("devices.md"))
SHARED = MANUAL["A domain over a VPN"]
PAIRS = [
    ("west", "east"),
    ("198.18.1.0", "198.18.2.0"),
    ("198.18.3.1", "198.18.4.1"),
    ("198.19.0.1", "198.19.0.2"),
]
MIRROR = dict(PAIRS) | {far: near for near, far in PAIRS}
OUTER_DS = {"WireGuard": ds(0, "10"), "IPsec": ds(EF, "10"), "GRE": ds(EF, "10")}
CALL_BYTES = 1200
"""Longer than any report."""


def ds_of_calls(tap):
    return [frame[15] for frame in tap.frames() if len(frame) > CALL_BYTES]


def at(name, text):
    """The manual's text for west, as it is for that node."""
    text = text.replace("eth1", "inside")
    return text if name == "west" else re.sub("|".join(map(re.escape, MIRROR)), lambda m: MIRROR[m[0]], text)


@pytest.fixture(scope="module")
def net():
    """The daemons serve every test, since each takes long to start under emulation."""
    with Lab() as lab:
        net = Chain(lab)
        (token := lab.directory / "peer.token").touch(mode=0o600)
        token.write_text(PEER_TOKEN)
        flags = ("--listen", f"0.0.0.0:{PORT}", "--peer-token-file", token)
        net.clients = {name: lab.hosts[name].start_pcnd(*flags).client for name in ("west", "east")}
        net.clients["core"] = net.core.start_pcnd().client
        yield net


@pytest.fixture(params=OUTER_DS)
def vpn(net, request):
    here = f"cd {net.lab.directory}"
    for name in ("west", "east"):
        run(net.west, here, "umask 077", f"wg genkey | tee {name}.key | wg pubkey > {name}.pub")
    for name, near, far in (("west", net.west_wan, net.east_wan), ("east", net.east_wan, net.west_wan)):
        keys = ipsec_commands(near.a.ipv4, far.a.ipv4) if request.param == "IPsec" else []
        recipe = blocks(MANUAL[request.param], "sh") + blocks(SHARED, "sh")
        run(near.a.host, here, *keys, *(at(name, commands) for commands in recipe))
        settings = tomllib.loads(at(name, blocks(SHARED, "toml")[0]))
        settings["edge"] |= {"peer_timeout": "10s", "syslog": "off"}  # Emulation is slow.
        net.clients[name].put_config(settings)
    yield request.param
    for client in net.clients.values():
        client.put_config({})
    for host in (net.west, net.east):
        run(host, "ip link delete vpn0")


def test_calls_are_admitted_carried_and_then_refused(net, vpn):
    west, east, _ = net.clients.values()
    wait_until(lambda: west.aggregate("east").state == "admit", "east's reports")
    call = net.call()

    def admit(src_port):
        return west.add_flow(call.src, call.dst, src_port=src_port, dst_port=call.dst_port, rate="1Mbit")

    def is_refused():
        try:
            west.delete_flow(admit(1).id)
        except BlockedError as error:
            return "pre-congested" in str(error)

    admit(call.src_port)
    with net.west_wan.b.tap() as beneath:
        assert call.cross(size=CALL_BYTES) == CLEARED
        assert ds_of_calls(beneath) == [OUTER_DS[vpn]]
    counted = west.link_stats("vpn0").counters.unchanged
    assert (counted.packets, counted.bytes) == (1, CALL_BYTES + 80)

    west.put_link("vpn0", MARK_ALL)
    wait_until(lambda: call.cross() == CLEARED and is_refused(), "the marks to refuse a call")
    of_that_bucket = {"persistent_marking", "oversize_packets"}  # It has room for one byte.
    assert {alarm.kind for client in (west, east) for alarm in client.alarms()} <= of_that_bucket


def test_the_edges_own_tunnel_runs_inside_it(net, vpn):
    for name, far in (("west", "east"), ("east", "west")):
        settings = net.clients[name].config().to_dict()
        settings["edge"]["tunnel_address"] = at(name, "198.19.0.1")
        settings["peers"][far]["tunnel_address"] = at(name, "198.19.0.2")
        net.clients[name].put_config(settings)
    west, call = net.clients["west"], net.call()
    wait_until(lambda: west.aggregate("east").state == "admit", "east's reports")
    west.add_flow(call.src, call.dst, src_port=call.src_port, dst_port=call.dst_port, rate="1Mbit")
    assert call.cross(ds(AF41, "11")) == ds(AF41, "11")
    assert west.link_stats("vpn0").counters.unchanged.bytes == 200 + 20 + 80


@pytest.mark.parametrize("vpn", ["IPsec", "GRE"], indirect=True)
def test_which_marks_cross_between_the_inner_and_the_outer_header(net, vpn):
    """Linux's IPsec is of the kind full-functionality."""
    west, east, core = net.clients.values()
    for client in (west, east):
        client.put_config({})
    call = net.call()
    core.put_link("east", MARK_ALL)
    assert call.cross(ds(EF, "10")) == ds(EF, "10" if vpn == "IPsec" else "01")
    core.put_link("east", MARK_LARGE)
    assert call.cross(ds(EF, "10"), CALL_BYTES) == ds(EF, "11")
    with net.west_wan.b.tap() as beneath:
        core.delete_link("east")
        assert call.cross(ds(EF, "11"), CALL_BYTES) == ds(EF, "11")
        assert ds_of_calls(beneath) == [ds(EF, "10")]


def test_a_link_is_warned_that_ipsec_with_no_device_shows_it_packets_twice(net):
    east = net.clients["east"]
    ends = ((net.west_wan, net.east_wan), (net.east_wan, net.west_wan))
    lans = [str(prefixes(lan)[0]) for lan in (net.west_lan, net.east_lan)]
    for (near, far), (own, other) in zip(ends, (lans, lans[::-1]), strict=True):
        commands = ipsec_commands(near.a.ipv4, far.a.ipv4)
        run(
            near.a.host,
            *(command.replace(" if_id 1", "") for command in commands if "policy add" not in command),
        )
        for direction, src, dst, way in (("out", own, other, (near, far)), ("fwd", other, own, (far, near))):
            template = "tmpl src {} dst {} proto esp mode tunnel".format(*(link.a.ipv4 for link in way))
            run(near.a.host, f"ip xfrm policy add src {src} dst {dst} dir {direction} {template}")
    net.lab.route()
    for hook, passes in (("tc-ingress", 2), ("xdp", 1)):
        east.put_config({"links": {hook: {"interface": "inside", "hook": hook, "excess": "1Gbit"}}})
        net.call().cross(ds(EF, "10"))
        stats = east.link_stats(hook)
        assert (stats.counters.unchanged.packets, len(stats.warnings)) == (passes, passes - 1)
