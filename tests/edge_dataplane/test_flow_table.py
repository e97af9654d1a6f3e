from ipaddress import ip_address

import pytest

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import IngressFlow
from tests.edge_dataplane.offline_edge import EF, ds, framed, key, outbound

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
