"""When a call sends, and how much. The media process loads this file alone, so it imports nothing of pcn."""

import itertools
import random
from collections.abc import Iterator
from typing import Literal

Source = Literal["steady", "on-off", "video"]
Burst = tuple[float, int]
"""The seconds since the last one, and the packets that are sent at once."""

# Talk and silence last for exponential times with these means, near those of conversation.
_TALK_SECONDS, _SILENCE_SECONDS = 1.0, 1.5
_TALKING_SHARE = _TALK_SECONDS / (_TALK_SECONDS + _SILENCE_SECONDS)
_FRAMES_PER_SECOND = 30
# One frame in so many is a key frame, of so many times the usual size.
_KEY_EVERY, _KEY_SIZE = 60, 10


def mean_rate(source: Source, rate: int) -> float:
    return rate * _TALKING_SHARE if source == "on-off" else rate


def bursts(source: Source, rate: int, packet_bytes: int, chance: random.Random) -> Iterator[Burst]:
    """Without end, and from a random point in the pattern."""
    if source == "video":
        return _video(rate, packet_bytes, chance)
    gap_seconds = 8 * packet_bytes / rate
    first = (chance.random() * gap_seconds, 1)
    if source == "on-off":
        return _talk(first[0], gap_seconds, chance)
    return itertools.chain([first], itertools.repeat((gap_seconds, 1)))


def _talk(wait_seconds: float, gap_seconds: float, chance: random.Random) -> Iterator[Burst]:
    is_talking = chance.random() < _TALKING_SHARE
    while True:
        yield wait_seconds + (0 if is_talking else chance.expovariate(1 / _SILENCE_SECONDS)), 1
        wait_seconds, is_talking = gap_seconds, chance.random() >= gap_seconds / _TALK_SECONDS


def _video(rate: int, packet_bytes: int, chance: random.Random) -> Iterator[Burst]:
    usual_packets = rate / (8 * packet_bytes * _FRAMES_PER_SECOND) * _KEY_EVERY / (_KEY_EVERY - 1 + _KEY_SIZE)
    wait_seconds, owed_packets = chance.random() / _FRAMES_PER_SECOND, 0.0
    for frame in itertools.count(chance.randrange(_KEY_EVERY)):
        owed_packets += usual_packets * (chance.uniform(0.7, 1.3) if frame % _KEY_EVERY else _KEY_SIZE)
        yield wait_seconds, int(owed_packets)
        wait_seconds, owed_packets = 1 / _FRAMES_PER_SECOND, owed_packets % 1
