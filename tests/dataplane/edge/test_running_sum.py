"""A NIC's sum over the whole packet must follow every rewrite. Since Linux 6.11 a test run checks it."""

import pytest

from tests.dataplane.edge.offline_edge import AF41, EF, ds, framed, inbound
from tests.dataplane.edge.test_tunnel import wrapped

pytestmark = pytest.mark.kernel

CHECKSUM_COMPLETE = 4


def test_clearing_a_mark(edge, version):
    left = edge(exit_dscp=0).leave(inbound(version, ds(EF, "11")), flags=CHECKSUM_COMPLETE)
    assert left == framed(inbound(version, 0))


def test_decapsulating_and_changing_the_inner_ecn(edge, version, outer):
    packet = wrapped(outer, ds(0, "11"), inbound(version, ds(AF41, "10")))
    assert edge(tunnel=outer).leave(packet, flags=CHECKSUM_COMPLETE) == framed(
        inbound(version, ds(AF41, "11"))
    )
