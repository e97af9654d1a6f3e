"""Replays in memory, for tests."""

import pytest

from pcn._captures import EngineName
from pcn._captures.replay import ReplayJob, replay
from pcn._captures.writer import write_capture
from pcn._rules.settings import parse_settings
from tests.captures import files
from tests.captures.files import EPOCH_NS
from tests.conformance.markers import MS, NM, frame

BOTH_ENGINES = [pytest.param("kernel", marks=pytest.mark.kernel), "model"]

ALWAYS_MARKS = {"overhead": 1024, "threshold": {"rate": 8000, "depth": 1500, "mark_below": 1499}}
MEGABIT = {"excess": {"rate": "1Mbit", "depth": 3000}}


def steady(packets, start_ns=EPOCH_NS, gap_ns=10 * MS):
    """0.8 Mbit/s by default."""
    return [(start_ns + number * gap_ns, frame(NM, 1000)[:64], 1014) for number in range(packets)]


def replayed(content, link, engine="model", as_pcn=False, output=None, domain=None):
    settings = parse_settings({"domain": domain or {}, "links": {"wan": link}})
    job, capture = ReplayJob(settings, "wan", EngineName(engine), as_pcn), files.opened(content)
    if output is None:
        return replay(capture, job)
    with write_capture(output, capture.source.gzipped) as writer:
        return replay(capture, job, writer)
