"""One busy CPU among many links, none of which is busy."""

import itertools
import random
from contextlib import closing

import pytest

from pcn._dataplane import layout
from pcn._dataplane.interfaces import Device
from pcn._dataplane.loader import LoadRequest, load
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._rules.link_plan import plan_link
from pcn._rules.marker_model import ModelMarker
from pcn._rules.settings import parse_settings
from tests.conformance.markers import NM, START_NS, frame
from tests.dataplane.test_batching import MOST_ERROR

pytestmark = [pytest.mark.dataplane, pytest.mark.usefixtures("kernel_marker")]

LOOPBACK_INDEX = 1


def settings_at(rate):
    return parse_settings(
        {"links": {"wan": {"threshold": {"rate": rate * 3 // 4}, "excess": {"rate": rate}}}}
    )


def play(settings, links, packets):
    """Gives each link's counters, and the number of packets that took a lock."""
    with closing(load(LoadRequest("marker", {"is_injected": 1}, programs=["pcn_xdp"]))) as loaded:
        maps, plan = MarkerMaps(loaded.maps), plan_link(settings, "wan")
        devices = [Device(f"link{number}", 100 + number, has_ethernet=True) for number in range(links)]
        maps.put_in_force({device.name: Placed(plan, "xdp", device) for device in devices})
        injected = loaded.maps["injection"].view(layout.Injected)
        by_ifindex = loaded.maps["links"].view(layout.LinkTable).by_ifindex[layout.HOOK_NUMBERS["xdp"]]
        for injected.now_ns, link, size in packets:
            # A test run is always on the loopback device, so that stands in for each link in turn.
            by_ifindex[LOOPBACK_INDEX] = by_ifindex[devices[link].ifindex]
            loaded.programs["pcn_xdp"].test_run(frame(NM, size))
        return [maps.tallies.read(device.name)[0] for device in devices], injected.locks


@pytest.mark.parametrize("burst", [1, 64])
def test_a_thousand_links_under_their_rates_seldom_take_a_lock_and_mark_nothing(burst):
    packets = [(START_NS + number * 200, number // burst % 1000, 200) for number in range(128_000)]
    counters, locks = play(settings_at(10**9), 1000, packets)
    assert {each.unchanged.packets for each in counters} == {128}
    assert locks <= len(packets) / 8


def test_links_that_swing_in_and_out_of_overload_are_each_marked_accurately():
    links, settings, chance = 4, settings_at(10**8), random.Random(5)
    packets = []
    for link in range(links):
        # Never closer than 10 us. The first gap is twice the excess rate, and the second a fifth of it.
        gaps = ([16_000] * (5000 + 3000 * link) + [160_000] * 500) * 8
        times = itertools.accumulate(gaps[:30_000], initial=START_NS + link)
        packets += [(now_ns, link, chance.choice((200, 600))) for now_ns in times]
    counters, locks = play(settings, links, sorted(packets))
    assert locks < len(packets) * 0.75

    for link, counted in enumerate(counters):
        model = ModelMarker(settings, "wan")
        offered = [
            model.process(frame(NM, size), now_ns) and size for now_ns, at, size in packets if at == link
        ]
        assert model.counters().excess_marked.bytes
        for (_, count), (_, exact) in zip(counted, model.counters(), strict=True):
            assert abs(count.bytes - exact.bytes) <= MOST_ERROR * sum(offered)
