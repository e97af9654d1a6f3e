"""When calls are asked for, and how long they would last. The same seed gives the same demand."""

import math
import random
from collections.abc import Iterator
from typing import NamedTuple

from pcn.lab._scenario.model import Scenario
from pcn.lab._scenario.tables import CallsTable, seconds

# The pace at which a group's `count` is placed.
PLACED_PER_SECOND = 100


class Request(NamedTuple):
    at: float
    group: str
    hold_seconds: float


def requests(scenario: Scenario) -> list[Request]:
    found = []
    end = seconds(scenario.duration)
    for group, calls in scenario.calls.items():
        chance = random.Random(f"{scenario.seed} {group}")
        start, stop = seconds(calls.start), min(seconds(calls.stop or scenario.duration), end)
        placed = (start + number / PLACED_PER_SECOND for number in range(calls.count))
        for at in (*placed, *_arrivals(calls, start, stop, chance)):
            hold_seconds = chance.expovariate(1 / seconds(calls.hold)) if calls.hold else math.inf
            if at < end:
                found.append(Request(at, group, hold_seconds))
    return sorted(found)


def _arrivals(calls: CallsTable, start: float, stop: float, chance: random.Random) -> Iterator[float]:
    """A Poisson process whose rate changes evenly, made by thinning one at the highest rate."""
    first, last = calls.per_second, calls.per_second if calls.rising_to is None else calls.rising_to
    at, highest = start, max(first, last)
    while highest and (at := at + chance.expovariate(highest)) < stop:
        if chance.random() * highest < first + (last - first) * (at - start) / (stop - start):
            yield at
