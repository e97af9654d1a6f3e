"""A scenario file as a whole, and the faults that show only when its tables are read together."""

from collections.abc import Iterator
from typing import Annotated, Any, NamedTuple, Self

from pydantic import Field, field_validator, model_validator

from pcn._errors import Problem, SettingsError
from pcn._rules.domain import DomainSettings
from pcn._rules.edge.settings import EdgeSettings, edge_problems
from pcn._rules.link import LinkSettings
from pcn._rules.section import FieldError, OneOrMany, Section, blame, parse
from pcn._rules.text import suggestion
from pcn._rules.units import Integer, lasting
from pcn.lab._scenario.paths import Hop, path
from pcn.lab._scenario.tables import CallsTable, EventTable, LinkTable, Moment, Name, seconds, steps

MAX_NODES = 16
# The dropper stays this far under the capacity, so that the queue behind the meters never overflows.
DROPPER_SHARE = 0.98

_SET_BY_THE_LAB = ("name", "inside", "outside", "prefixes", "tunnel_address", "tunnel_mtu")
_KEYS_BY_SETTING = {
    "threshold.depth": "threshold_depth",
    "threshold.mark_below": "mark_below",
    "excess.depth": "excess_depth",
    "dropper.depth": "dropper_depth",
    "dropper.rate": "capacity",
}


class Phase(NamedTuple):
    """The steps from one event to the next, and the path of each group and lane of calls during them."""

    label: str
    steps: range
    paths: dict[tuple[str, int], list[Hop]]


class Scenario(Section):
    description: str = ""
    based_on: str | None = None
    duration: Annotated[Moment, lasting("1s", "10min")]
    pcn: bool = True
    seed: Integer = 0
    multipath: bool = False
    domain: DomainSettings = DomainSettings()
    edge: dict[str, Any] = {}
    links: Annotated[dict[Name, LinkTable], Field(min_length=1, max_length=64)]
    calls: Annotated[dict[Name, CallsTable], Field(min_length=1, max_length=64)]
    events: Annotated[tuple[EventTable, ...], OneOrMany, Field(max_length=64)] = ()

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(node for link in self.links.values() for node in link.between))

    @property
    def lanes(self) -> range:
        return range(2 if self.multipath else 1)

    @property
    def peers(self) -> dict[str, set[str]]:
        """The boundary nodes, each with those that it exchanges calls with."""
        peers: dict[str, set[str]] = {}
        for calls in self.calls.values():
            peers.setdefault(calls.source, set()).add(calls.target)
            peers.setdefault(calls.target, set()).add(calls.source)
        return peers

    def phases(self) -> list[Phase]:
        phases, failed = [], set[str]()
        starts = sorted({0, *(steps(event.at) for event in self.events)})
        for start, end in zip(starts, [*starts[1:], steps(self.duration)], strict=True):
            events = [event for event in self.events if steps(event.at) == start]
            for event in events:
                failed ^= {event.link}
            paths = {
                (name, lane): path(self.links, failed, calls.source, calls.target, lane)
                for name, calls in self.calls.items()
                for lane in self.lanes
            }
            phases.append(Phase(", ".join(e.label for e in events) or "start", range(start, end), paths))
        return phases

    def watched_hops(self) -> list[Hop]:
        """Those with a rate or a capacity that some call crosses at some time."""
        used = {hop for phase in self.phases() for hops in phase.paths.values() for hop in hops}
        limited = [name for name, link in self.links.items() if link.admissible or link.capacity]
        return [hop for name in limited for hop in sorted(used) if hop.link == name]

    def edge_settings(self) -> EdgeSettings:
        return parse(EdgeSettings, self.edge | {"name": "any", "inside": "any", "prefixes": "198.19.0.0/24"})

    def supportable(self, link: LinkTable) -> int | None:
        """Single Marking has no such setting: it follows from the admissible rate."""
        if link.admissible and self.domain.behaviour == "sm":
            return round(link.admissible * self.edge_settings().u)
        return link.supportable

    def meters(self, link: LinkTable) -> dict[str, Any]:
        """The link's rates as the settings of a node."""
        meters: dict[str, Any] = {}
        if self.domain.behaviour != "sm":
            depths = {"depth": link.threshold_depth, "mark_below": link.mark_below}
            meters["threshold"] = {"rate": link.admissible, **depths}
        excess_rate = link.admissible if self.domain.behaviour == "sm" else link.supportable
        if excess_rate and self.domain.marking != "threshold":
            meters["excess"] = {"rate": excess_rate, "depth": link.excess_depth}
        if link.capacity and link.has_dropper:
            meters["dropper"] = {"rate": round(link.capacity * DROPPER_SHARE), "depth": link.dropper_depth}
        return meters | ({"traffic": link.traffic} if link.traffic else {})

    @field_validator("edge")
    @classmethod
    def _leave_places_to_the_lab(cls, edge: dict[str, Any]) -> dict[str, Any]:
        for key in _SET_BY_THE_LAB:
            if key in edge:
                raise blame(key, "the lab lays out the boundary nodes itself; leave this key out")
        return edge

    @model_validator(mode="after")
    def _check(self) -> Self:
        checks = (self._edge_problems, self._link_problems, self._call_problems, self._event_problems)
        if problems := [problem for check in checks for problem in check()]:
            raise FieldError(*problems)
        return self

    def _edge_problems(self) -> Iterator[Problem]:
        try:
            yield from edge_problems(self.domain, {}, self.edge_settings(), {})
        except SettingsError as error:
            yield from (Problem(f"edge.{problem.field}", problem.message) for problem in error.problems)

    def _link_problems(self) -> Iterator[Problem]:
        if len(self.nodes) > MAX_NODES:
            yield Problem("links", f"these join {len(self.nodes)} nodes, and a lab holds {MAX_NODES}")
        for name, link in self.links.items():
            try:
                parse(LinkSettings, self.meters(link) if link.admissible else {})
            except SettingsError as error:
                for problem in error.problems:
                    key = _KEYS_BY_SETTING.get(problem.field, problem.field)
                    yield Problem(f"links.{name}.{key}", problem.message)

    def _call_problems(self) -> Iterator[Problem]:
        for name, calls in self.calls.items():
            ends = {"from": calls.source, "to": calls.target}
            strangers = {key: node for key, node in ends.items() if node not in self.nodes}
            for key, node in strangers.items():
                yield Problem(
                    f"calls.{name}.{key}", f"no link ends at {node!r}; {suggestion(node, self.nodes)}"
                )
            if not strangers and not path(self.links, (), calls.source, calls.target):
                yield Problem(f"calls.{name}.to", f"no links lead there from {calls.source}; add one")
            if seconds(calls.start) >= seconds(self.duration):
                yield Problem(f"calls.{name}.start", f"must be before the end (duration is {self.duration})")

    def _event_problems(self) -> Iterator[Problem]:
        failed: set[str] = set()
        for number, event in sorted(enumerate(self.events), key=lambda pair: steps(pair[1].at)):
            field = f"events.{number}.{'fail' if event.fail else 'restore'}"
            if steps(event.at) >= steps(self.duration):
                yield Problem(f"events.{number}.at", f"must be before the end (duration is {self.duration})")
            if event.link not in self.links:
                yield Problem(field, f"no link is named {event.link!r}; {suggestion(event.link, self.links)}")
            elif bool(event.fail) == (event.link in failed):
                yield Problem(
                    field, f"{event.link} is already {'down' if event.fail else 'up'} at {event.at}"
                )
            else:
                failed ^= {event.link}
