"""A watched link counts what a plain one would do to not-marked packets, and changes none."""

import pytest

from pcn._dataplane.tallies import Tallies
from tests.conformance.markers import (
    ENGINES,
    KERNEL_HOOKS,
    MS,
    NM,
    NOT_PCN,
    START_NS,
    ethernet,
    frame,
    ip,
    offline,
    packet_counts,
    send,
)

EF = range(0xB8, 0xBC)
METERS = {"threshold": "2Mbit", "excess": "4Mbit", "dropper": "6Mbit"}
DOMAINS = [
    {},
    {"marking": "excess"},
    {"marking": "threshold"},
    {"encoding": "baseline"},
    {"encoding": "3-in-2", "dscp_m": 47},
]


def overload(marker, ds_bytes):
    """8 Mbit/s. Gives the frames that did not leave as they came."""
    frames = [frame(ds_bytes[n % len(ds_bytes)], 1000, 6 if n % 3 else 4) for n in range(300)]
    return [each for n, each in enumerate(frames) if marker.process(each, START_NS + n * MS) != each]


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("domain", DOMAINS, ids=str)
def test_it_counts_as_a_plain_link_does_whatever_the_ecn(engine, domain):
    with (
        offline("model", domain, **METERS) as plain,
        offline(engine, domain, watch=True, **METERS) as watched,
    ):
        assert overload(plain, [NM])
        assert overload(watched, range(0xB8, 0xC0) if "dscp_m" in domain else EF) == []
        assert watched.counters() == plain.counters()
        assert watched.counters().dropped.packets > 50
        assert watched.oddities().unexpected == 0


@pytest.mark.parametrize("engine", ENGINES)
def test_under_psdm_it_counts_both_marks_although_no_probe_comes(engine):
    with offline(engine, {"encoding": "psdm"}, watch=True, **METERS) as watched:
        assert overload(watched, EF) == []
        assert {"threshold_marked", "excess_marked"} < packet_counts(watched.counters()).keys()


@pytest.mark.parametrize("engine", ENGINES)
def test_competing_traffic_is_not_dropped_and_other_dscps_are_not_metered(engine):
    with offline(engine, watch=True, competing="AF41", **METERS) as watched:
        assert overload(watched, [0x88]) == []
        assert send(watched, 0x02) == 0x02
        counts = packet_counts(watched.counters())
    assert (counts.keys(), counts["other"]) == ({"competing", "dropped", "other"}, 1)


@pytest.mark.parametrize("hook", KERNEL_HOOKS)
@pytest.mark.parametrize(
    ("competing", "counter", "not_pcn_bytes"), [(None, "other", 300), ("EF", "competing", 0)]
)
def test_a_plain_link_notes_its_class_with_ecn_00_unless_that_is_declared(
    hook, competing, counter, not_pcn_bytes
):
    with_options = bytes(ethernet() / ip(4, NOT_PCN, options=b"\x01" * 4) / bytes(76))  # For the full path.
    with offline(hook, excess="1Gbit", competing=competing) as plain:
        for each in (frame(NOT_PCN), frame(NOT_PCN, version=6), with_options):
            assert plain.process(each, START_NS) == each
        assert packet_counts(plain.counters()) == {counter: 3}
        send(plain, NM)
        send(plain, 0)
        assert Tallies(plain.maps).not_pcn_bytes("offline") == not_pcn_bytes
