"""What real daemons decide beyond the marks: loss on the path, emergencies, and flows yet to send."""

from contextlib import ExitStack

import pytest

from pcn._errors import BlockedError
from pcn.lab import Lab, wait_until
from tests.node.edge.daemons import Pair, next_event, wait_for_alarm, wait_for_state, wait_until_cleared
from tests.node.edge.played_peer import PlayedPeer

pytestmark = pytest.mark.kernel


@pytest.fixture(scope="module")
def east():
    with Lab() as lab, ExitStack() as cleanup:
        yield PlayedPeer(lab, cleanup)


def refusal(edges, **fields):
    with pytest.raises(BlockedError) as refused:
        edges.ingress.client.add_flow(**edges.request(**fields))
    return refused.value.code


def test_a_path_that_loses_the_calls_refuses_more_ends_none_and_clears():
    with Lab() as lab:
        pair = Pair(lab)
        client, callee = pair.begin(), pair.east_lan.b.ipv4
        flow = client.add_flow(**pair.request(src_port=4000, rate="1Mbit"))
        pair.core.run("ip", "route", "add", "blackhole", callee)
        sender = pair.caller.send_udp(callee, 5004, rate_bps=200_000, source_port=4000, seconds=120)

        assert "clears the DSCP or the ECN field" in wait_for_alarm(pair.ingress, "path_loss")
        seen = client.aggregate("east")
        assert (seen.state, seen.path_loss, seen.loss > 0.05, seen.rates.arrived) == ("block", True, True, 0)
        assert refusal(pair) == "path_loss"

        sender.stop()
        wait_until_cleared(pair.ingress, "path_loss")
        client.add_flow(**pair.request())
        assert client.flow(flow.id).state == "admitted"


@pytest.mark.parametrize("why", ["peer_silent", "pre_congested"])
def test_an_emergency_flow_is_admitted_up_to_the_limit_and_logged(east, why):
    client = east.begin(emergency_limit="160kbit")
    events = client.events()
    if why == "pre_congested":
        east.report(thm_rate=10_000)
        wait_for_state(east.ingress, "east", "block")
    assert refusal(east) == why

    first, _ = (client.add_flow(**east.request(emergency=True)) for _ in range(2))
    assert next_event(events, "emergency_admitted").flow["id"] == first.id
    events.close()
    assert f"emergency flow {first.id} to east is admitted" in east.ingress.log
    assert refusal(east, emergency=True) == "emergency_limit"
    client.delete_flow(first.id)
    client.add_flow(**east.request(emergency=True))


def test_flows_that_have_yet_to_send_are_limited(east):
    client = east.begin(pending_limit="160kbit")
    east.report()
    wait_for_state(east.ingress, "east", "admit")
    for port in (4000, 4001):
        client.add_flow(**east.request(src_port=port))
    assert refusal(east) == "pending_limit"

    east.caller.send_udp(east.east_lan.b.ipv4, 5004, source_port=4000, packets=1).wait()

    def is_admitted():
        try:
            return client.add_flow(**east.request())
        except BlockedError:
            return None

    wait_until(is_admitted, "room for another flow")
    assert refusal(east) == "pending_limit"
