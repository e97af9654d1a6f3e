"""The alarm that RFC 5559, section 5.5, asks of a node that goes on marking."""

import pytest

from pcn._rules.link_monitor import LinkMonitor, Reading
from pcn._rules.settings import parse_settings
from tests.conformance.markers import NM, offline, send

SECOND = 10**9


@pytest.mark.parametrize(("meter", "limit_seconds"), [("excess", 5), ("threshold", 60)])
def test_marking_in_every_second_raises_an_alarm_until_it_pauses(meter, limit_seconds):
    alarmed = []
    link = {meter: {"rate": 8000, "depth": 1500}}
    with offline("model", **link) as marker:
        watch = LinkMonitor(
            parse_settings({"links": {"wan": link}}), "wan", Reading(0, marker.counters(), marker.oddities())
        )
        for second in range(1, 100):
            for _ in range(0 if second == 70 else 3):
                send(marker, NM, 1000, second * SECOND)
            if "persistent_marking" in watch.take(
                Reading(second * SECOND, marker.counters(), marker.oddities())
            ):
                alarmed.append(second)
    assert alarmed == [*range(limit_seconds, 70), *range(70 + limit_seconds, 100)]
