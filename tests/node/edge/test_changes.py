"""Admitted flows while settings change, interfaces come and go, and the daemon crashes."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress

import pytest

from pcn._errors import SettingsError, UnreachableError
from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.node.edge.daemons import Pair, next_event, wait_for_alarm, wait_until_cleared

pytestmark = pytest.mark.kernel


def test_flows_and_counters_outlast_new_settings(pair):
    client, call = pair.begin(), pair.call()
    flow = pair.admit(call)
    changes = [
        ({}, EF),
        ({"interval": "200ms", "lookalikes": "drop", "max_flows": 1}, EF),
        ({"domain": {"encoding": "baseline", "dscp": ["AF41"]}}, AF41),
        ({"tunnel": True}, 0),
    ]
    for change, arriving_dscp in changes:
        pair.egress.client.put_config(pair.settings("east", **change))
        client.put_config(pair.settings("west", **change))
        assert call.cross() == ds(arriving_dscp, "00")
    with pytest.raises(SettingsError):
        client.put_config(pair.settings("west", prefixes=["198.18.2.0/24"]))

    assert list(client.flows()) == [flow]
    assert pair.egress.client.aggregate("west").counters.not_marked.packets == len(changes)


def test_a_flow_follows_its_prefix_to_another_peer_and_ends_with_the_last(pair):
    client, call = pair.begin(), pair.call()
    flow, events, settings = pair.admit(call), client.events(), pair.settings("west")
    settings["peers"]["annex"] = {"url": pair.url("east"), "prefixes": call.dst}
    client.put_config(settings)
    wait_until(lambda: client.flow(flow.id).peer == "annex", "the flow to move")
    assert call.cross() == ds(EF, "00")
    assert [(each.flows, each.counters.admitted.packets) for each in client.aggregates()] == [(0, 0), (1, 1)]

    client.put_config(settings | {"peers": {}})

    ended = next_event(events, "flow_terminated")
    assert (ended.flow["id"], ended.reason) == (flow.id, "settings")
    assert call.cross(ds(EF, "00")) == 0


def test_every_acknowledged_flow_survives_a_crash_among_admissions(pair):
    client, acknowledged = pair.begin(), []

    def admit_until_the_crash(requests):
        with suppress(UnreachableError):
            for request in requests:
                acknowledged.append(client.add_flow(**request).id)

    with ThreadPoolExecutor(4) as callers:
        for _ in range(4):
            callers.submit(admit_until_the_crash, [pair.request() for _ in range(2000)])
        wait_until(lambda: len(acknowledged) >= 50, "some admissions")
        pair.ingress.kill()
    pair.ingress.restart()

    stored = {flow.id for flow in client.flows("admitted")}
    assert stored >= set(acknowledged)
    assert len(stored) <= len(acknowledged) + 4
    assert client.aggregate("east").flows == len(stored)


def test_a_restart_forgets_flows_that_only_the_kernel_has_and_keeps_terminations(pair):
    client, unstored, ended = pair.begin(), pair.call(), pair.call()
    flows = [pair.admit(call) for call in (unstored, ended)]
    pair.ingress.kill()
    with closing(sqlite3.connect(pair.ingress.state_dir / "state.sqlite")) as store, store:
        store.execute("DELETE FROM flows WHERE id = ?", [flows[0].id])
        store.execute("UPDATE flows SET body = json_set(body, '$.terminated_at', 1e9)")

    pair.ingress.restart()

    assert [(flow.id, flow.state) for flow in client.flows()] == [(flows[1].id, "terminated")]
    assert (unstored.cross(), ended.cross(ds(EF, "00"))) == (0, 0)


def test_an_inside_vxlan_carries_marks_again_after_it_has_vanished_and_returned():
    with Lab() as lab:
        pair = Pair(lab)
        pair.route_through_vxlan()
        client, call = pair.begin(), pair.call()
        meter = {"inside": {"hook": "tc-ingress", "threshold": {"rate": "8kbit", "depth": 1500}}}
        pair.egress.client.put_config(pair.settings("east", links=meter, inside="overlay"))
        client.put_config(pair.settings("west", inside="overlay"))
        pair.admit(call, rate="1Gbit")

        for host in (pair.west, pair.east):
            host.run("ip", "link", "delete", "overlay")
        assert "overlay does not exist" in wait_for_alarm(pair.ingress, "interface_missing")
        wait_for_alarm(pair.egress, "interface_missing")
        lab.route()
        pair.route_through_vxlan()
        for daemon in (pair.ingress, pair.egress):
            wait_until_cleared(daemon, "interface_missing")

        assert {call.cross(size=1000) for _ in range(10)} == {ds(EF, "00")}
        marked_outside = pair.egress.client.link_stats("inside").counters.threshold_marked.packets
        assert pair.egress.client.aggregate("west").counters.threshold_marked.packets == marked_outside > 0
