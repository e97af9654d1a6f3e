"""A boundary node under the kinds of device that many container and cloud kernels lack."""

import pytest

from tests.edge_dataplane.conftest import live
from tests.edge_dataplane.stacked import (
    assert_calls_cross_the_core_in_their_class,
    make_the_core_an_edge,
    stack_the_core,
)

__all__ = ["live"]
pytestmark = pytest.mark.dataplane


@pytest.mark.parametrize(
    ("kind", "in_vrf", "inside"),
    [(None, True, ("blue",)), ("bond", False, ("west", "east")), ("vlan", True, ("west", "east", "on-east"))],
    ids=["vrf", "bond", "vlan-in-vrf"],
)
def test_transit_calls_keep_their_class(live, kind, in_vrf, inside):
    domain = live()
    stack_the_core(domain, kind, in_vrf)
    domain.configure()
    make_the_core_an_edge(domain, inside)
    assert_calls_cross_the_core_in_their_class(domain)
