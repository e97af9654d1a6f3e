"""Putting links in force: what the maps hold, and what a later process makes of them."""

from contextlib import closing

import pytest

from pcn._dataplane import layout
from pcn._dataplane.interfaces import Device
from pcn._dataplane.loader import LoadRequest, load
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import parse_settings
from tests.conformance.markers import NM, frame, packet_counts

pytestmark = pytest.mark.dataplane

LOOPBACK = Device("lo", 1, has_ethernet=True)
"""A test run claims to be on it."""
AF41_NOT_MARKED = 34 << 2 | 2


@pytest.fixture
def loaded():
    with closing(load(LoadRequest("marker", programs=["pcn_xdp"]))) as loaded:
        yield loaded


def placed(rate=10**9, dscp="EF", device=LOOPBACK):
    settings = parse_settings({"domain": {"dscp": dscp}, "links": {"wan": {"excess": {"rate": rate}}}})
    return Placed(plan_link(settings, "wan"), "xdp", device)


def send(loaded, ds=NM):
    loaded.programs["pcn_xdp"].test_run(frame(ds))


def counted(maps, name):
    return packet_counts(maps.tallies.read(name)[0])


def test_counts_outlast_more_changes_than_there_are_slots_for_settings(loaded):
    maps, changes = MarkerMaps(loaded.maps), layout.SETTINGS_SLOTS + 10
    for number in range(changes):
        maps.put_in_force({"wan": placed(10**9 + number)})
        send(loaded)
    assert counted(maps, "wan") == {"unchanged": changes}


def test_a_second_class_comes_and_goes_without_disturbing_the_first(loaded):
    maps, voice, video = MarkerMaps(loaded.maps), placed(), placed(dscp="AF41")
    for links in ({"voice": voice}, {"video": video, "voice": voice}, {"voice": voice, "video": video}):
        maps.put_in_force(links)
        send(loaded)
        send(loaded, AF41_NOT_MARKED)
    assert counted(maps, "voice") == {"unchanged": 3, "other": 3}
    assert counted(maps, "video") == {"unchanged": 2, "other": 2}


def test_a_hook_with_no_link_counts_nothing_and_a_name_used_again_starts_afresh(loaded):
    maps = MarkerMaps(loaded.maps)
    maps.put_in_force({"wan": placed()})
    send(loaded)
    maps.put_in_force({"wan": placed(device=None)})
    send(loaded)
    assert counted(maps, "wan") == {"unchanged": 1}
    maps.put_in_force({})
    maps.put_in_force({"wan": placed()})
    assert counted(maps, "wan") == {}


def test_a_later_process_takes_over_near_and_far_interfaces(loaded):
    far = placed(device=Device("far", 2**31 - 1, has_ethernet=True))
    MarkerMaps(loaded.maps).put_in_force({"near": placed(), "far": far})
    send(loaded)
    assert len(list(loaded.maps["far_links"])) == 1
    later = MarkerMaps(loaded.maps)
    later.put_in_force({"near": placed()})
    send(loaded)
    assert counted(later, "near") == {"unchanged": 2}
    assert not list(loaded.maps["far_links"])
