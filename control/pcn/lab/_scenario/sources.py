"""When a call sends, and how much. The media process loads this file alone, so it imports nothing of pcn."""

import itertools
import random
from collections.abc import Iterator
from typing import Literal

Source = Literal["steady", "on-off", "video"]
Burst = tuple[float, list[int]]
"""The seconds since the last one, and the sizes of the packets that are sent at once."""

SMALLEST_PACKET_BYTES = 64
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
    first, later = (chance.random() * gap_seconds, [packet_bytes]), (gap_seconds, [packet_bytes])
    return (
        itertools.chain([first], itertools.repeat(later))
        if source == "steady"
        else _talk(first, later, chance)
    )


def _talk(first: Burst, later: Burst, chance: random.Random) -> Iterator[Burst]:
    wait_seconds, is_talking = first[0], chance.random() < _TALKING_SHARE
    while True:
        if not is_talking:
            wait_seconds += chance.expovariate(1 / _SILENCE_SECONDS)
        yield wait_seconds, later[1]
        wait_seconds, is_talking = later[0], chance.random() >= later[0] / _TALK_SECONDS


def _video(rate: int, packet_bytes: int, chance: random.Random) -> Iterator[Burst]:
    usual_bytes = rate / 8 / _FRAMES_PER_SECOND * _KEY_EVERY / (_KEY_EVERY - 1 + _KEY_SIZE)
    wait_seconds = chance.random() / _FRAMES_PER_SECOND
    for frame in itertools.count(chance.randrange(_KEY_EVERY)):
        frame_bytes = round(usual_bytes * (chance.uniform(0.7, 1.3) if frame % _KEY_EVERY else _KEY_SIZE))
        whole, rest = divmod(frame_bytes, packet_bytes)
        yield wait_seconds, [packet_bytes] * whole + [max(rest, SMALLEST_PACKET_BYTES)]
        wait_seconds = 1 / _FRAMES_PER_SECOND
