"""Rates and depths at which the traffic seen would be neither marked nor dropped."""

from collections.abc import Iterable
from typing import Protocol

from pydantic import BaseModel

from pcn._rules.domain import Marking
from pcn._rules.link import MAX_DEPTH_BYTES, DropperSettings, ExcessSettings, ThresholdSettings
from pcn._rules.link_plan import LinkPlan
from pcn._rules.units import MAX_RATE, MIN_RATE, NS_PER_SECOND

_PREFIXES = {"G": 10**9, "M": 10**6, "k": 10**3, "": 1}
_UNITS = {"rate": "bit", "depth": "B", "mark_below": "B"}
_FLAGS = {"rate": "--{}", "depth": "--{}-depth", "mark_below": "--mark-below"}


class Seen(Protocol):
    def busiest_rate(self, window_ns: int) -> int: ...

    def burst_bytes(self, rate: int) -> int: ...


class Suggestion(BaseModel):
    """Any rate will do with a bucket deep enough. This one is the rate of the traffic's busiest window."""

    window_seconds: float
    rate: int
    burst_bytes: int
    link: dict[str, dict[str, int]]
    """A merge patch for the link's settings."""

    def flags(self) -> str:
        """For `pcn link set`."""
        return " ".join(
            f"{_FLAGS[key].format(meter)} {_exactly(amount)}{_UNITS[key]}"
            for meter, keys in self.link.items()
            for key, amount in keys.items()
        )

    def toml(self) -> str:
        tables = {
            meter: ", ".join(f'{key} = "{_exactly(amount)}{_UNITS[key]}"' for key, amount in keys.items())
            for meter, keys in self.link.items()
        }
        return "\n".join(f"{meter} = {{ {table} }}" for meter, table in tables.items())


def suggest(traffic: Seen, windows_ns: Iterable[int], plan: LinkPlan, marking: Marking) -> list[Suggestion]:
    """One for each window, for the link's meters, or for the domain's if it has none."""
    meters = [*plan.buckets]
    if not plan.threshold and not plan.excess:
        meters[:0] = ("threshold", "excess") if marking == "dual" else (marking,)
    suggestions = []
    for window_ns in windows_ns:
        if not (busiest := traffic.busiest_rate(window_ns)):
            break
        rate = _allowed_rate(busiest)
        burst_bytes = traffic.burst_bytes(rate)
        link = {meter: _bucket(meter, rate, burst_bytes) for meter in meters}
        if all(bucket["depth"] <= MAX_DEPTH_BYTES for bucket in link.values()):
            suggestions.append(
                Suggestion(
                    window_seconds=window_ns / NS_PER_SECOND, rate=rate, burst_bytes=burst_bytes, link=link
                )
            )
    return suggestions


def _bucket(meter: str, rate: int, burst_bytes: int) -> dict[str, int]:
    """Never shallower than the default, which leaves room for traffic a little unlike that seen."""
    if meter == "threshold":
        usual = ThresholdSettings(rate=rate)
        mark_below = _rounded_up(usual.mark_below_bytes)
        depth = max(usual.depth_bytes, burst_bytes + mark_below)
        return {"rate": rate, "depth": _rounded_up(depth), "mark_below": mark_below}
    if meter == "excess":
        return {"rate": rate, "depth": _rounded_up(max(ExcessSettings(rate=rate).depth_bytes, burst_bytes))}
    # The dropper must lie above the excess rate, and drops some packets once it is half empty.
    rate = _allowed_rate(rate * 11 // 10)
    return {"rate": rate, "depth": _rounded_up(max(DropperSettings(rate=rate).depth_bytes, 2 * burst_bytes))}


def _allowed_rate(rate: int) -> int:
    return min(MAX_RATE, max(MIN_RATE, _rounded_up(rate)))


def _rounded_up(amount: int) -> int:
    """To two significant digits."""
    step: int = 10 ** max(0, len(str(amount)) - 2)
    return -(-amount // step) * step


def _exactly(amount: int) -> str:
    return next(f"{amount / scale:g}{prefix}" for prefix, scale in _PREFIXES.items() if amount >= scale)
