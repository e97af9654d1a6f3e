"""What a link concludes from its traffic: default depths, alarms and suggestions, on a simulated clock."""

import random
import re
import shlex

import pytest

from pcn import SettingsError
from pcn._rules.counters import Count, Counters, Oddities
from pcn._rules.envelope import READING_PERIOD_NS, WINDOW_NS, Envelope
from pcn._rules.link_monitor import LinkMonitor, Reading
from pcn._rules.link_plan import plan_link
from pcn._rules.marker_model import ModelMarker
from pcn._rules.settings import parse_settings
from pcn._rules.suggestion import suggest
from tests.conformance.markers import MS, NM, packet_counts, send

SECOND = 1000 * MS


def settings_of(**link):
    return parse_settings({"links": {"wan": link}})


def voice(calls, seconds, seed=0):
    """80 kbit/s a call, as (time, bytes)."""
    phases = [random.Random(seed + call).randrange(20 * MS) for call in range(calls)]
    return sorted((at, 200) for phase in phases for at in range(phase, seconds * SECOND, 20 * MS))


def video(calls, seconds, seed=0):
    """1 Mbit/s a call, with a key frame of 54 kB each 2 s."""
    packets = []
    for call in range(calls):
        phase = random.Random(seed + call).randrange(2 * SECOND)
        for number, at in enumerate(range(phase, seconds * SECOND, 40 * MS)):
            packets += [(at + each * 100_000, 1000) for each in range(4 if number % 50 else 54)]
    return sorted(packets)


def run(packets, **link):
    """The marker, and the alarms of each second."""
    settings = settings_of(**link)
    marker = ModelMarker(settings, "wan")
    monitor, alarms = LinkMonitor(settings, "wan", Reading(0, Counters(), Oddities())), []
    for at, size in packets:
        while at >= (due := (len(alarms) + 1) * SECOND):
            alarms.append(monitor.take(Reading(due, marker.counters(), marker.oddities())))
        send(marker, NM, size, at)
    return marker, alarms


def depths(**link):
    return [bucket.depth_bytes for bucket in plan_link(settings_of(**link), "wan").buckets.values()]


def test_traffic_chooses_only_the_depths_that_are_not_given():
    rates = {"threshold": "80Mbit", "excess": {"rate": "88Mbit", "depth": 9000}, "dropper": "96Mbit"}
    assert depths(**rates) == depths(traffic="voice", **rates) == [200_000, 9000, 120_000]
    assert depths(traffic="Video", **rates) == [3_000_000, 9000, 2_400_000]
    assert depths(traffic="video", excess="500kbit") == [128_000]


def test_mark_below_is_held_against_the_depth_that_traffic_chose():
    threshold = {"rate": "80Mbit", "mark_below": "50ms"}
    video_link = settings_of(traffic="video", threshold=threshold).links["wan"]
    assert video_link.threshold.mark_below_bytes == 500_000
    assert settings_of(**video_link.to_dict()).links["wan"] == video_link
    with pytest.raises(SettingsError, match=r"wan\.threshold\.mark_below: .* \(200000 bytes\)"):
        settings_of(threshold=threshold)


def test_video_at_half_the_rate_raises_an_alarm_whose_cure_works():
    packets, rates = video(4, 12), {"threshold": "8Mbit", "excess": "10Mbit"}
    _, alarms = run(packets, **rates)
    assert "`pcn link set wan --traffic video`" in alarms[-1]["shallow_buckets"]
    marker, alarms = run(packets, traffic="video", **rates)
    assert not any(alarms)
    assert packet_counts(marker.counters()).keys() == {"unchanged"}


def test_where_the_depth_was_given_the_cure_is_a_greater_one():
    _, alarms = run(video(4, 12), excess={"rate": "8Mbit", "depth": 10_000})
    assert "wan --excess-depth 20000`" in alarms[-1]["shallow_buckets"]


@pytest.mark.parametrize("calls", [8, 10, 11, 20])
def test_voice_under_or_over_the_rates_is_not_blamed_on_the_buckets(calls):
    _, alarms = run(voice(calls, 12), threshold="800kbit", excess="1Mbit")
    assert not any("shallow_buckets" in each for each in alarms)


def test_a_watched_overload_raises_no_alarm():
    assert "persistent_marking" in run(voice(4, 8), excess="160kbit")[1][-1]
    assert not any(run(voice(4, 8), excess="160kbit", watch=True)[1])


@pytest.mark.parametrize(
    ("not_pcn_rate", "pcn_until_second", "first_alarm"),
    [(80_000, 0, 1), (80_000, 3, 13), (80_000, 99, None), (4000, 0, None)],
    ids=["only ECN 00", "since the last PCN packet", "beside PCN traffic", "less than a call"],
)
def test_class_traffic_with_ecn_00_raises_an_alarm(not_pcn_rate, pcn_until_second, first_alarm):
    monitor = LinkMonitor(settings_of(excess="1Mbit"), "wan", Reading(0, Counters(), Oddities()))
    alarmed = []
    for second in range(1, 20):
        packets = min(second, pcn_until_second)
        counters = Counters(unchanged=Count(packets=packets, bytes=200 * packets))
        if monitor.take(Reading(second * SECOND, counters, Oddities(), second * not_pcn_rate // 8)):
            alarmed.append(second)
    assert alarmed == ([*range(first_alarm, 20)] if first_alarm else [])


def suggested(packets, seed, stall_ns=0):
    """From readings that come a little late, as a sleeping thread's do."""
    envelope, lateness = Envelope(), random.Random(seed)
    due, total = -SECOND, 0
    for at, size in packets:
        while due < at:
            envelope.take(due, total)
            due += READING_PERIOD_NS + lateness.randrange(MS) + stall_ns * (lateness.random() < 0.02)
        total += size
    (suggestion,) = suggest(envelope, [WINDOW_NS], plan_link(settings_of(watch=True), "wan"), "dual")
    return suggestion


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("kind", "calls"), [(voice, 10), (video, 1), (video, 3)])
def test_the_suggestion_leaves_the_traffic_unmarked_and_is_not_lavish(kind, calls, seed):
    packets = kind(calls, 6, seed)
    link = suggested(packets, seed).link
    assert packet_counts(run(packets, **link)[0].counters()).keys() == {"unchanged"}
    less = {"rate": link["excess"]["rate"] * 9 // 10, "depth": link["excess"]["depth"] // 2}
    assert run(packets, excess=less)[0].counters().excess_marked.packets


def test_late_readings_are_not_taken_for_bursts():
    assert suggested(voice(50, 6), 0, stall_ns=300 * MS).burst_bytes < 25_000


def test_an_idle_link_has_no_suggestion():
    envelope = Envelope()
    for second in range(3):
        envelope.take(second * SECOND, 1234)
    assert suggest(envelope, [WINDOW_NS], plan_link(settings_of(watch=True), "wan"), "dual") == []


def test_the_guide_shows_the_suggestion_for_fifty_calls(pytestconfig):
    (shown,) = re.findall(r"```text\n(.*)\n", (pytestconfig.rootpath / "docs/watch.md").read_text())
    assert shlex.split(shown) == suggested(voice(50, 4), 0).flags().split()
