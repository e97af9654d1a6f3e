"""The scenarios of the domain's benchmark, and the figures that are read from each."""

import math
from collections.abc import Callable
from statistics import fmean
from typing import Any, NamedTuple

from pcn.lab._scenario.result import Result

DOMAINS = {"cl": {}, "sm": {"marking": "excess"}, "psdm": {"encoding": "psdm"}}
_CALL_BPS = 80_000


class Figure(NamedTuple):
    title: str
    read: Callable[[Result], float]
    most: float | None


class Case(NamedTuple):
    title: str
    scenario: dict[str, Any]
    figures: list[Figure]


def _seconds(most: float | None, link: str = "backup") -> Figure:
    def read(result: Result) -> float:
        return result.phases[-1].links[link].recovery_seconds or math.inf

    return Figure("Back under, s", read, most)


def _too_many(most: float, link: str = "backup", title: str = "Too many, %", varies: bool = False) -> Figure:
    def read(result: Result) -> float:
        """Over the last half second. Calls whose rates vary count for their means."""
        figures = result.links[link]
        load = fmean((figures.offered if varies else figures.received)[-5:])
        return 100 * (1 - load / (figures.supportable or math.inf))

    return Figure(title, read, most)


def _ended(title: str, *groups: str) -> Figure:
    return Figure(
        title, lambda result: sum(result.calls[name].terminated for name in groups or result.calls), 0
    )


def _over_admission(result: Result) -> float:
    link = result.links["trunk"]
    return 100 * (fmean(link.received[round(3 / result.step_seconds) :]) / (link.admissible or math.inf) - 1)


def _fails(base: str, at: float, duration: float, **changes: Any) -> dict[str, Any]:
    events = [{"at": f"{at}s", "fail": "direct"}]
    return {"based_on": base, "duration": f"{duration}s", "events": events, **changes}


def _healthy_video(calls: int, seconds: int, traffic: str | None) -> dict[str, Any]:
    links = {"direct": None, "backup": {"traffic": traffic}}
    changes = {"duration": f"{seconds}s", "events": [], "links": links, "calls": {"video": {"count": calls}}}
    return {"based_on": "video", **changes}


def _small_sites(sites: int, calls_each: int) -> Case:
    """Half of the calls must go."""
    supportable = sites * calls_each * _CALL_BPS // 2
    backup = {"admissible": supportable * 4 // 5, "supportable": supportable}
    links: dict[str, Any] = {
        "direct": {"between": ["core", "hq"]},
        "backup": {"between": ["core", "hq"]} | backup,
    }
    names = [f"site{number}" for number in range(sites)]
    scenario = {
        "duration": "5s",
        "links": links | {name: {"between": [name, "core"]} for name in names},
        "calls": {name: {"from": name, "to": "hq", "count": calls_each} for name in names},
        "events": {"at": "1s", "fail": "direct"},
    }
    figures = [_seconds(None), _too_many(max(3, math.ceil(1000 * _CALL_BPS / supportable) / 10))]
    return Case(f"{sites * calls_each} calls from {sites} sites, at twice SR", scenario, figures)


_SURVIVORS = Figure("Packets that the rest lose", lambda result: result.phases[-1].survivors_lost_packets, 0)
_FAR, _ROOMY = {"delay": "150ms"}, {"capacity": "30Mbit"}
_TALK = {"voice": {"from": "west", "to": "east", "count": 250, "media": "on-off"}, "video": None}
_NARROW = {"backup": {"capacity": "6Mbit", "admissible": "3.2Mbit", "supportable": "4Mbit", "traffic": None}}
_BRIEF = [{"at": "2.5s", "fail": "direct"}, {"at": "2.6s", "restore": "direct"}]
# The link starts nearly full, and 125 calls fit.
_DEMAND = {"count": 120, "per_second": 5 * 125 / 60, "rising_to": None, "hold": "60s"}

CASES = {
    "voice": Case(
        "Voice at twice SR",
        _fails("link-failure", 2.5, 4.5, links={"backup": _ROOMY}),
        [_seconds(0.5), _too_many(2), _SURVIVORS],
    ),
    "far": Case(
        "The same, with a round trip of 300 ms",
        _fails("link-failure", 2.5, 5.5, links={"direct": _FAR, "backup": _FAR | _ROOMY}),
        [_seconds(1.1), _too_many(2), _SURVIVORS],
    ),
    "dropping": Case(
        "Voice at twice SR, on a link that drops 40% of it",
        _fails("link-failure", 2.5, 5.5),
        [_seconds(0.5), _too_many(2), _SURVIVORS],
    ),
    "far-dropping": Case(
        "The same, with a round trip of 300 ms",
        _fails("link-failure", 2.5, 6.5, links={"direct": _FAR, "backup": _FAR}),
        [_seconds(1.1), _too_many(2), _SURVIVORS],
    ),
    "brief": Case(
        "Twice SR for only 100 ms",
        {"based_on": "link-failure", "duration": "3.5s", "events": _BRIEF},
        [_ended("Calls ended")],
    ),
    "key-frames": Case(
        "Video at 80% of the admissible rate",
        _healthy_video(8, 5, None),
        [_ended("Calls ended"), Figure("Packets lost", lambda result: result.calls["video"].lost_packets, 0)],
    ),
    "video-depths": Case(
        'Video at 50%, with `traffic = "video"`',
        _healthy_video(5, 4, "video"),
        [Figure("Time refusing, %", lambda result: 100 * result.calls["video"].refusing_seconds / 4, 2)],
    ),
    "video": Case("Video at twice SR", _fails("video", 2.5, 7.5), [_seconds(2), _too_many(10, varies=True)]),
    "on-off": Case(
        "Voice with silence suppression, at twice SR",
        _fails("video", 5.5, 10.5, links=_NARROW, calls=_TALK),
        [_seconds(2), _too_many(10, varies=True)],
    ),
    "crowd": Case(
        "120 ask where 20 fit",
        {"based_on": "crowd", "duration": "5s"},
        [_ended("Older calls ended", "older")],
    ),
    "pending": Case(
        "The same, with `pending_limit`",
        {"based_on": "crowd", "duration": "4s", "edge": {"pending_limit": "1Mbit"}},
        [_ended("Calls ended")],
    ),
    "emergency": Case(
        "40 emergency calls at one site and 60 others, at twice SR",
        _fails("emergency", 1, 4.5),
        [_ended("Emergency calls ended", "emergency"), _seconds(2), _too_many(5)],
    ),
    "sites-of-1": _small_sites(6, 1),
    "sites-of-4": _small_sites(6, 4),
    "equal-paths": Case(
        "Two equal paths, one overloaded",
        _fails("equal-paths", 2.5, 5),
        [Figure("Calls ended on the other", lambda result: result.phases[-1].links["wide"].terminated, 0)],
    ),
    "series": Case(
        "Two bottlenecks in series",
        _fails("two-bottlenecks", 1.5, 4.5),
        [_too_many(4, "first", "Too many on the first, %"), _too_many(4, "second", "On the second, %")],
    ),
    "admission": Case(
        "Five times the demand",
        {"based_on": "rising-demand", "duration": "25s", "calls": {"voice": _DEMAND}},
        [Figure("Over-admission, %", _over_admission, 1)],
    ),
}
