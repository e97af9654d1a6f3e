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
    ("kind", "inside"),
    [
        ("vrf", ("west", "east")),
        ("vrf", ("blue",)),
        ("bond", ("west", "east")),
        ("vlan", ("west", "east", "on-east")),
    ],
    ids=["vrf-members", "vrf", "bond", "vlan"],
)
def test_transit_calls_keep_their_class(live, kind, inside):
    domain = live()
    stack_the_core(domain, kind)
    domain.configure()
    make_the_core_an_edge(domain, inside)
    assert_calls_cross_the_core_in_their_class(domain)
