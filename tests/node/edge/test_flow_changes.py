"""Flows that change in place, their labels and counts, and any source port."""

import pytest

from pcn import BlockedError, ConflictError, NotFoundError, SettingsError
from pcn.lab import wait_until
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.node.edge.daemons import ends_of, next_event, wait_for_state

pytestmark = pytest.mark.kernel

PROTECTED = ds(EF, "00")


def test_a_flow_shows_its_traffic_and_keeps_it_when_it_moves(pair):
    client, first, second = pair.begin(over_rate="downgrade"), pair.call(), pair.call(6)
    flow = pair.admit(first, rate="1kbit", dscp="AF41", label="call 7")
    assert (flow.packets, flow.last_sent_at) == (0, None)
    assert [first.cross(size=1400) for _ in range(4)] == [ds(AF41, "00")] * 3 + [0]

    moved = client.patch_flow(flow.id, ends_of(second) | {"rate": "80kbit", "burst": "20kB"})

    assert (second.cross(), first.cross()) == (ds(AF41, "00"), 0)
    (shown,) = client.flows(label="call 7")
    assert (shown, shown.id, shown.admitted_at) == (moved, flow.id, flow.admitted_at)
    assert (shown.packets, shown.bytes, shown.policed_packets) == (5, 5800, 1)
    assert shown.last_sent_at > shown.admitted_at
    assert (client.aggregate("east").rates.declared, list(client.flows(label="call"))) == (80_000, [])
    pair.ingress.restart()
    assert [(each, each.packets) for each in pair.ingress.client.flows()] == [(moved, 5)]


def test_only_added_load_is_refused_and_then_the_flow_stays_as_it_was(pair):
    client, call, elsewhere = pair.begin(), pair.call(), pair.call()
    flow = pair.admit(call)
    pair.egress.client.put_config({})
    client.put_config(pair.settings("west", peer_timeout="300ms"))
    wait_for_state(pair.ingress, "east", "unknown")

    with pytest.raises(BlockedError) as refusal:
        client.patch_flow(flow.id, ends_of(elsewhere) | {"rate": "81kbit"})
    assert (refusal.value.code, client.flow(flow.id)) == ("peer_silent", flow)
    assert client.patch_flow(flow.id, ends_of(elsewhere) | {"rate": "79kbit"}).rate == 79_000


def test_a_ttl_counts_from_its_change_and_can_be_taken_away(pair):
    client = pair.begin()
    events = client.events()
    kept, ended = (client.add_flow(**pair.request(ttl="1h")) for _ in range(2))
    assert client.patch_flow(kept.id, {"label": "x"}).expires_at == kept.expires_at
    assert client.patch_flow(kept.id, {"ttl": "1h"}).expires_at > kept.expires_at
    assert client.patch_flow(kept.id, {"ttl": None}).expires_at is None
    client.patch_flow(ended.id, {"ttl": "1ms"})
    assert next_event(events, "flow_expired").flow["id"] == ended.id
    assert [flow.id for flow in client.flows()] == [kept.id]


def test_a_bad_change_is_told_its_fault_and_changes_nothing(pair):
    client = pair.begin()
    flow, other = (client.add_flow(**pair.request()) for _ in range(2))
    for changes, words in (
        ({"priority": 3}, "priority: cannot be changed in place"),
        ({"rat": 1}, "did you mean 'rate'"),
        ({"rate": None}, "rate: this key is required"),
        ({"burst": "20ms"}, "burst: must be bytes"),
        ({"label": "a\nb"}, "printable"),
        ({"dst": "198.18.99.1"}, "behind no peer"),
    ):
        with pytest.raises(SettingsError, match=words):
            client.patch_flow(flow.id, changes)
    with pytest.raises(ConflictError) as conflict:
        client.patch_flow(flow.id, {"src": f"{other.src}:{other.src_port}"})
    assert (conflict.value.code, conflict.value.flow_id) == ("duplicate_flow", other.id)
    with pytest.raises(NotFoundError):
        client.patch_flow("0", {})
    assert list(client.flows()) == [flow, other]


@pytest.mark.parametrize("version", [4, 6])
def test_a_flow_without_a_source_port_takes_any_that_has_no_flow_of_its_own(pair, version):
    client, call = pair.begin(), pair.call(version)
    general = client.add_flow(**ends_of(call) | {"src_port": None}, rate="80kbit", dscp="AF41")
    assert (general.src_port, call.cross()) == (0, ds(AF41, "00"))
    own = pair.admit(call, dscp="EF")
    assert call.cross() == PROTECTED
    assert [flow.packets for flow in client.flows()] == [1, 1]
    client.delete_flow(own.id)
    wait_until(lambda: call.cross() == ds(AF41, "00"), "the egress to forget the flow")
