"""The edge-to-edge tunnel under real stacks, and marks across the kernel's own VXLAN."""

import socket
import threading
from ipaddress import ip_address

import pytest

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import Count, IngressFlow
from pcn.lab import wait_until
from tests.dataplane.edge.live_domain import TINY_METER, ds_bytes, ds_of, ip_packets
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.node.edge.chain import FAMILIES

pytestmark = pytest.mark.dataplane

OUTER_BYTES = {4: 20, 6: 40}
IP_MTU_DISCOVER, NEVER_SET_DF = 10, 0


def test_the_original_dscp_and_ecn_survive_marking(live, version, outer):
    domain = live().configure(tunnel=outer)
    marker = domain.interior.mark("east", excess=TINY_METER)
    call, inside = domain.admit(domain.call(version)), domain.west_wan.b.tap()
    sent = [ds(AF41, ecn) for ecn in ("00", "01", "10", "11")] * 3

    assert [call.cross(ds_byte, size=1000) for ds_byte in sent] == sent

    ends = (domain.west_wan.a.address(outer), domain.east_wan.a.address(outer))
    assert {(p.src, p.dst, ds_of(p)) for p in ip_packets(inside)} == {(*ends, ds(EF, "10"))}
    counted = domain.at_egress()
    assert counted.excess_marked.packets == marker().excess_marked.packets > 0
    assert counted.not_marked.bytes + counted.excess_marked.bytes == domain.at_ingress().sent.bytes == 12_000
    assert domain.egress.alarms() == {}


@pytest.mark.parametrize("local", [False, True], ids=["forwarded", "local"])
@pytest.mark.parametrize("core_mtu", [1500, 1400])
def test_tcp_finds_the_tunnels_mtu(live, version, outer, core_mtu, local):
    domain = live(core_mtu=core_mtu, offloads=False).configure(tunnel=outer)
    source, target = domain.west_lan.a if local else domain.west_lan.b, domain.east_lan.b
    client, server = (end.host.socket(FAMILIES[version], socket.SOCK_STREAM) for end in (source, target))
    client.bind((source.address(version), 5000))
    server.bind((target.address(version), 6000))
    server.listen()
    flow = FlowKey(ip_address(source.address(version)), ip_address(target.address(version)), 6, 5000, 6000)
    domain.ingress.plane.set_flow(flow, IngressFlow("east", 10**10))
    inside, message = domain.east_wan.a.tap(), bytes(range(256)) * 200

    client.settimeout(60)
    client.connect(server.getsockname())
    sending = threading.Thread(target=client.sendall, args=(message,))
    sending.start()
    with server.accept()[0] as connection, connection.makefile("rb") as stream:
        connection.settimeout(60)
        assert stream.read(len(message)) == message
    sending.join()

    assert max(map(len, ip_packets(inside))) == core_mtu
    assert set(ds_bytes(inside)) == {ds(EF, "10")}
    assert domain.ingress.alarms().keys() == {"tunnel_too_big"}


def test_a_udp_sender_is_told_once_and_then_fragments(live, version, outer):
    domain = live().configure(tunnel=outer)
    call, told = domain.admit(domain.call(version)), domain.west_lan.b.tap()
    assert call.cross(size=1500 - OUTER_BYTES[outer]) == 0
    call.send(size=1500)
    told.wait_for(1)
    assert call.cross(size=1500) == 0
    assert domain.ingress.alarms() == {"tunnel_too_big": 1}


@pytest.mark.parametrize("size", [1500, 4000])
def test_ipv4_that_may_be_fragmented_is_split_ahead_of_the_tunnel(live, outer, size):
    domain = live().configure(tunnel=outer)
    domain.west_lan.b.set_offloads({"tx-checksum-ip-generic": False})
    call, inside = domain.admit(domain.call()), domain.west_wan.b.tap()
    call.sender.setsockopt(socket.IPPROTO_IP, IP_MTU_DISCOVER, NEVER_SET_DF)

    assert call.cross(ds(AF41, "10"), size) == ds(AF41, "10")

    packets = ip_packets(inside)
    inner = Count(len(packets), sum(len(packet) - OUTER_BYTES[outer] for packet in packets))
    assert domain.at_ingress().sent == domain.at_egress().not_marked == inner
    assert domain.ingress.alarms() == {}


@pytest.mark.parametrize("meter", ["threshold", "excess"])
def test_marks_made_on_a_vxlans_outer_header_reach_the_egress(live, version, meter):
    domain = live()
    domain.route_through_vxlan()
    domain.configure(inside=("overlay",))
    marker = domain.interior.mark("east", **{meter: TINY_METER})
    call = domain.admit(domain.call(version))

    assert {call.cross(size=1000) for _ in range(10)} == {ds(EF, "00")}

    name = f"{meter}_marked"
    assert getattr(domain.at_egress(), name).packets == getattr(marker(), name).packets > 0


def test_vxlan_hides_an_excess_mark_from_the_outer_header_but_keeps_it_inside(live):
    domain = live()
    domain.route_through_vxlan()
    domain.configure(inside=("overlay",))
    marker = domain.ingress.mark("overlay", excess=TINY_METER)
    call, underlay = domain.admit(domain.call()), domain.west_wan.b.tap()
    for _ in range(10):
        call.cross(size=1000)

    wait_until(lambda: len(underlay.frames()) >= 10, "the outer packets")
    assert ds(EF, "11") not in ds_bytes(underlay)
    assert domain.at_egress().excess_marked.packets == marker().excess_marked.packets > 0
