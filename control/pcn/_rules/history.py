"""A link's rates of the last ten minutes, so that a chart need not begin empty."""

from collections import deque
from collections.abc import Mapping
from struct import Struct

from pydantic import BaseModel, Field

from pcn._rules.counters import COUNTER_NAMES
from pcn._rules.status import Rates
from pcn._rules.units import NS_PER_SECOND

WINDOW_NS = 600 * NS_PER_SECOND
_METERS = ("threshold", "excess", "dropper")
# Packed, since a node may have a thousand links. Seven digits are enough for a chart.
_VALUES = Struct(f"{len(COUNTER_NAMES) + len(_METERS)}f")


class Sample(BaseModel):
    age_seconds: float
    rates: Rates
    limits: dict[str, int] = Field(description="The rate of each meter at that time")


class SampleList(BaseModel):
    items: list[Sample] = Field(description="Oldest first. Of equal samples in a row, the first and the last")


class History:
    def __init__(self) -> None:
        self._samples: deque[tuple[int, bytes]] = deque()

    def add(self, now_ns: int, rates: Rates, limits: Mapping[str, int]) -> None:
        samples = self._samples
        values = _VALUES.pack(
            *(getattr(rates, name) for name in COUNTER_NAMES), *(limits.get(m, 0) for m in _METERS)
        )
        if len(samples) > 1 and samples[-2][1] == samples[-1][1] == values:
            samples.pop()
        samples.append((now_ns, values))
        while len(samples) > 1 and now_ns - samples[1][0] >= WINDOW_NS:
            samples.popleft()

    def read(self, now_ns: int) -> SampleList:
        items = []
        for time_ns, packed in self._samples:
            values = dict(zip((*COUNTER_NAMES, *_METERS), map(round, _VALUES.unpack(packed)), strict=True))
            limits = {meter: rate for meter in _METERS if (rate := values.pop(meter))}
            age_seconds = round(min(now_ns - time_ns, WINDOW_NS) / NS_PER_SECOND, 2)
            items.append(Sample(age_seconds=age_seconds, rates=Rates(**values), limits=limits))
        return SampleList(items=items)
