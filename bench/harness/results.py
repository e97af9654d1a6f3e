"""Samples, and the tables and targets made of them."""

import random
import statistics
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self, TypeVar

Key = TypeVar("Key", bound=Hashable)
Sample = TypeVar("Sample")


def interleave(trials: Mapping[Key, Callable[[], Sample]], rounds: int) -> dict[Key, list[Sample]]:
    """Each round runs every trial once, in a new order, so that drift and noise fall on all alike."""
    samples: dict[Key, list[Sample]] = {key: [] for key in trials}
    shuffler = random.Random(0)
    for _ in range(rounds):
        for key in shuffler.sample(list(trials), len(trials)):
            samples[key].append(trials[key]())
    return samples


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.1f}" if abs(value) >= 10 else f"{value:.2f}"


@dataclass(frozen=True)
class Spread:
    median: float
    lower_quartile: float
    upper_quartile: float

    @classmethod
    def of(cls, samples: Sequence[float]) -> Self:
        if len(samples) == 1:
            return cls(samples[0], samples[0], samples[0])
        lower, median, upper = statistics.quantiles(samples, method="inclusive")
        return cls(median, lower, upper)

    def __str__(self) -> str:
        return f"{figure(self.median)} ±{figure((self.upper_quartile - self.lower_quartile) / 2)}"


Cell = str | int | float | Spread | None


@dataclass
class Target:
    measure: str
    value: float
    bound: Literal["at most", "at least"]
    limit: float
    met: bool = field(init=False)

    def __post_init__(self) -> None:
        self.met = self.value <= self.limit if self.bound == "at most" else self.value >= self.limit


@dataclass
class Table:
    title: str
    method: str
    columns: list[str]
    rows: list[list[Cell]] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)


def median_of(runs: Sequence[list[Table]]) -> list[Table]:
    """The last run's tables, with each target's median over all the runs."""
    values = defaultdict(list)
    for target in (target for run in runs for table in run for target in table.targets):
        values[target.measure].append(target.value)
    return [
        replace(
            table, targets=[replace(t, value=statistics.median(values[t.measure])) for t in table.targets]
        )
        for table in runs[-1]
    ]
