from ipaddress import ip_address

import pytest

from pcn._dataplane.edge.flow_key import FlowKey, host_pair_of
from pcn._dataplane.edge.interface import IngressFlow
from pcn._dataplane.edge.structs import EdgeFlow
from tests.dataplane.edge.offline_edge import EF, FAR, NEAR, ds, framed, key, outbound

pytestmark = pytest.mark.kernel

CALL = IngressFlow("far", 80_000)


def test_a_hundred_thousand_flows_fit_and_leave_nothing_behind(edge):
    node, first = edge(), key(4)
    keys = [
        FlowKey(first.src, ip_address(int(first.dst) + n % 200), 17, 5000, 6000 + n // 200)
        for n in range(100_000)
    ]
    for flow in keys:
        node.set_flow(flow, CALL)
    assert node.enter(outbound(4, port=6499)) == framed(outbound(4, ds(EF, "10"), port=6499))
    for flow in keys:
        node.set_flow(flow, None)
    assert list(node.loaded.maps["edge_flows"]) == []


def test_host_pairs_that_a_crash_left_behind_are_mended(edge):
    node, flows = edge(), [key(4), key(4, port=6001), key(6)]
    table = node.loaded.maps["edge_flows"]
    for flow in flows:
        node.set_flow(flow, CALL)
    table.delete(key(4, port=6001))
    table.delete(key(6))
    node.set_flow(unpaired := key(4, protocol=6), CALL)
    table.delete(host_pair_of(unpaired))

    assert dict(node.adopt()) == {key(4): CALL, unpaired: CALL}
    rates = {each: EdgeFlow.from_buffer_copy(value).rate_bps for each, value in table.items()}
    assert rates == dict.fromkeys([key(4), unpaired, *map(host_pair_of, (key(4), unpaired))], CALL.rate_bps)


def test_a_key_gives_back_what_it_was_made_of(version):
    flow = key(version)
    assert FlowKey(*flow.as_tuple()) == FlowKey.from_text(*flow.as_text()) == flow
    assert flow.from_any_port().as_text() == (NEAR[version], FAR[version], 17, 0, 6000)
