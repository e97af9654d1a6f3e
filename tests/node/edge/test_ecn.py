"""End-to-end ECN between two real daemons: by agreement, or in the tunnel."""

import socket

import pytest
from scapy.layers.inet import IP, UDP

from pcn.lab import wait_until
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.node.edge.daemons import (
    wait_for_alarm,
)

pytestmark = pytest.mark.kernel

FULL = {"encoding": "3-in-2-full", "dscp_m": [47]}


def test_ecn_is_granted_only_where_it_can_be_carried(pair):
    pair.begin()
    assert not pair.admit(pair.call(), ecn=True).ecn

    pair.begin(tunnel=True)
    call = pair.call(6)
    assert pair.admit(call, ecn=True).ecn
    assert call.cross(ds(AF41, "11")) == ds(AF41, "11")


def test_rfc_6040s_alarms_can_be_silenced(pair):
    def send_from_the_tunnel(payload):
        outer = IP(src=pair.address("west"), dst=pair.address("east"), proto=4, tos=ds(0, "10"))
        pair.core.socket(socket.AF_INET, socket.SOCK_RAW, socket.IPPROTO_RAW).sendto(
            bytes(outer / payload), (outer.dst, 0)
        )

    not_ect = IP(src=pair.west_lan.b.ipv4, dst=pair.east_lan.b.ipv4) / UDP(dport=9)
    pair.begin(tunnel=True)
    pair.egress.client.put_config(pair.settings("east", tunnel=True, tunnel_ecn_alarms=False))
    send_from_the_tunnel(not_ect)
    send_from_the_tunnel(b"")
    wait_for_alarm(pair.egress, "tunnel_malformed")
    assert "tunnel_ecn_dangerous" not in {alarm.kind for alarm in pair.egress.client.alarms()}

    pair.egress.client.put_config(pair.settings("east", tunnel=True))
    send_from_the_tunnel(not_ect)
    assert "RFC 6040" in wait_for_alarm(pair.egress, "tunnel_ecn_dangerous")


def test_the_egress_is_told_again_what_to_restore_after_it_has_lost_its_state(pair):
    client, call = pair.begin(FULL), pair.call()
    flow = pair.admit(call, ecn=True, dscp="AF41", rate="1Gbit")
    assert call.cross(ds(AF41, "01")) == ds(AF41, "01")

    pair.egress.client.put_config({})
    pair.egress.client.put_config(pair.settings("east", FULL))
    wait_until(lambda: call.cross(ds(AF41, "01")) == ds(AF41, "01"), "the agreement to be renewed")

    client.delete_flow(flow.id)
    pair.admit(call, rate="1Gbit")
    wait_until(lambda: call.cross(ds(AF41, "01")) == ds(EF, "00"), "the agreement to be withdrawn")


def test_agreements_too_many_for_one_message_are_all_renewed(pair):
    pair.begin(FULL)
    calls = [pair.call(6) for _ in range(70)]
    for call in calls:
        pair.admit(call, ecn=True, rate="1Gbit")

    pair.egress.client.put_config({})
    pair.egress.client.put_config(pair.settings("east", FULL))

    wait_until(lambda: {call.cross(ds(0, "10")) for call in calls} == {ds(EF, "10")}, "every agreement")


def test_ecn_is_not_granted_unless_the_egress_agrees(pair):
    pair.begin(FULL)
    east, call = pair.settings("east", FULL), pair.call()
    east["peers"]["west"]["prefixes"] = ["198.18.1.128/25"]
    pair.egress.client.put_config(east)

    assert not pair.admit(call, ecn=True).ecn

    assert "198.18.1.2 is not in peers.west.prefixes at east" in wait_for_alarm(
        pair.ingress, "exit_not_agreed"
    )
    assert call.cross(ds(AF41, "10")) == ds(EF, "00")
