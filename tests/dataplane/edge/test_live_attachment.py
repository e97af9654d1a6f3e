"""The boundary programs' life on interfaces: beside the marker, and across restarts and changes."""

from dataclasses import replace

import pytest

from pcn._dataplane.edge.interface import Count, EgressFlow, IngressFlow
from tests.dataplane.edge.live_domain import TINY_METER, ds_bytes, key_of
from tests.dataplane.edge.offline_edge import AF41, EF, ds

pytestmark = pytest.mark.dataplane

CLEARED = ds(EF, "00")


@pytest.fixture(params=["default", "clsact"], autouse=True)
def _attach_mode(request, monkeypatch):
    if request.param == "clsact":
        monkeypatch.setenv("PCN_FORCE_CLSACT", "1")


@pytest.mark.parametrize("first", ["marker", "edge"])
def test_the_marker_runs_after_colouring_and_before_clearing(live, first):
    domain = live()
    if first == "edge":
        domain.configure()
    leaving = domain.ingress.mark("inside", threshold=TINY_METER)
    arriving = domain.egress.mark("inside", hook="tc-ingress", excess=TINY_METER | {"depth": 5000})
    domain.configure()
    call = domain.admit(domain.call())

    assert {call.cross(size=1000) for _ in range(20)} == {CLEARED}

    assert leaving().other.packets == 0
    assert leaving().threshold_marked.packets > 0
    assert domain.at_egress().excess_marked.packets == arriving().excess_marked.packets > 0


def test_flows_and_counters_outlive_the_process(live):
    domain = live().configure()
    call, ended = domain.admit(domain.call()), domain.admit(domain.call(6), 80_000)
    domain.terminate(ended)
    domain.egress.plane.set_egress_flow(key_of(call), EgressFlow(dscp=AF41))
    for router in (domain.ingress, domain.egress):
        router.close()
    assert (call.cross(), ended.cross(CLEARED)) == (ds(AF41, "00"), 0)

    for router in (domain.ingress, domain.egress) * 2:
        router.restart()

    assert (call.cross(), ended.cross(CLEARED)) == (ds(AF41, "00"), 0)
    assert domain.at_ingress().sent == domain.at_egress().not_marked == Count(2, 400)
    assert dict(domain.ingress.plane.adopt()) == {
        key_of(call): IngressFlow("east", 10**10),
        key_of(ended): IngressFlow("east", 80_000, terminated=True),
    }


def test_new_settings_keep_the_flows_and_detaching_leaves_nothing(live):
    domain = live().configure()
    call, inside = domain.admit(domain.call()), domain.west_wan.b.tap()
    call.cross()
    domain.configure(dscp=(AF41,))
    call.cross()
    assert domain.at_egress().not_marked.packets == 2

    domain.ingress.configure(None)
    call.cross()

    assert ds_bytes(inside) == [ds(EF, "10"), ds(AF41, "10"), 0]
    assert not list(domain.ingress.pins.directory.glob("**/edge*"))


def test_an_inside_interface_is_taken_up_when_it_appears(live):
    domain = live().configure()
    domain.ingress.configure(replace(domain.ingress.settings, inside=("inside", "spare")))
    assert list(domain.ingress.faults()) == [("interface_missing", "spare")]

    spare = domain.lab.connect(domain.west, domain.core, names=("spare", "spare"))
    domain.west_wan.down()
    domain.lab.route()
    with domain.west.enter():
        domain.ingress.programs.interfaces_changed()

    assert domain.ingress.faults() == {}
    tap = spare.b.tap()
    domain.admit(domain.call()).cross()
    assert ds_bytes(tap) == [ds(EF, "10")]
