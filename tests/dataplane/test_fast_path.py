"""The fast path must do to every frame just what the full path does, also while a plan is marking."""

import itertools
import random

import pytest
from scapy.layers.inet import UDP, IPOption_NOP
from scapy.layers.l2 import Dot1AD, Dot1Q

from pcn._dataplane import layout
from tests.conformance.markers import NM, START_NS, ethernet, ip

pytestmark = pytest.mark.dataplane

METERS = {"threshold": {"rate": "100Mbit"}, "excess": {"rate": "200Mbit"}, "competing": {"dscp": "CS5"}}
TABLE = {"links": {"wan": {"overhead": 24, **METERS}}}
PACKETS, GAP_NS = 60_000, 1500


def sound_frames(ds_bytes):
    tags = [ethernet(), ethernet() / Dot1Q(), ethernet() / Dot1AD(), ethernet() / Dot1AD() / Dot1Q()]
    for tagged, ds in itertools.product(tags, ds_bytes):
        for header in (ip(4, ds), ip(6, ds), ip(4, ds, options=[IPOption_NOP()] * 4)):
            yield bytes(tagged / header / UDP(sport=9, dport=9) / bytes(12))


def traffic():
    chance = random.Random(3)
    usual, rare = list(sound_frames([NM])), list(sound_frames([0, 0xA0, 0xB8, 0xB9, 0xBB, 0xFF]))
    for _ in range(PACKETS):
        frame = bytearray(chance.choice(usual if chance.random() < 0.8 else rare))
        if chance.random() < 0.2:
            frame[chance.randrange(12, 32)] = chance.choice([0, 1, 19, 0x45, 0x60, chance.randrange(256)])
        if chance.random() < 0.1:
            del frame[chance.randrange(56, len(frame)) if len(frame) > 56 else len(frame) :]
        yield bytes(frame)


def play(marker):
    left = [marker.process(frame, START_NS + number * GAP_NS) for number, frame in enumerate(traffic())]
    return left, marker.counters(), marker.oddities()


@pytest.mark.parametrize("hook", ["xdp", "tc-ingress"])
def test_closing_the_fast_path_changes_no_byte_and_no_count(kernel_marker, hook):
    marker = kernel_marker(TABLE, hook)
    left, counters, oddities = play(marker)
    (lane,) = (each for each in marker.maps["lanes"].get_structs(0, layout.Lane) if each.settled_ns)
    assert lane.share_bytes and marker.maps["links"].view(layout.LinkTable).plans[0] > 1, (
        "no plan was marking"
    )

    marker = kernel_marker(TABLE, hook)
    entries = marker.maps["links"].view(layout.LinkTable).by_ifindex[layout.HOOK_NUMBERS[hook]]
    entries[:] = [entry & 0xFFFF for entry in entries]
    assert play(marker) == (left, counters, oddities)
