"""What new settings would change, and what that would do to the calls in progress."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel, Field

from pcn._rules.edge.addresses import PrefixOwners, parse_address
from pcn._rules.edge.flow import Flow
from pcn._rules.edge.settings import EdgeSettings
from pcn._rules.link import LinkSettings
from pcn._rules.settings import Settings
from pcn._rules.status import LinkStats
from pcn._rules.text import counted
from pcn._rules.units import format_rate

MAX_FLOWS_SHOWN = 100


@dataclass(frozen=True)
class Change:
    """`key` is a dotted path. A value that is not set is null."""

    key: str
    old: Any
    new: Any


class Preview(BaseModel):
    changes: list[Change]
    risks: list[str] = Field(description="What would befall calls in progress. Empty if nothing would")
    flows_ended: int = Field(description="How many of this node's flows it would end for certain")
    flows: list[Flow] = Field(description=f"The oldest {MAX_FLOWS_SHOWN} of those")
    warnings: list[str] = []


def changes_between(before: Settings, after: Settings) -> list[Change]:
    def compare(path: tuple[str, ...], old: Any, new: Any) -> Iterator[Change]:
        if isinstance(old, dict) and isinstance(new, dict):
            for key in old | new:
                yield from compare((*path, key), old.get(key), new.get(key))
        elif old != new:
            yield Change(".".join(path), old, new)

    return list(compare((), before.to_dict(), after.to_dict()))


def preview(before: Settings, after: Settings, links: Sequence[LinkStats], flows: Iterable[Flow]) -> Preview:
    """`flows` are the admitted ones. They are read only if the change can touch them."""
    ended: list[Flow] = []
    causes, moves = Counter[str](), Counter[tuple[str, str]]()
    if before.edge and _carriage(before) != _carriage(after):
        owners, example = PrefixOwners(_prefixes(after)), None
        for flow in flows:
            peers = owners.owners(parse_address(flow.dst))
            if not after.edge:
                cause = "it has no [edge] table"
            elif flow.learnt and not after.edge.auto:
                cause = "it has no edge.auto"
            elif not peers or after.edge.name in peers:
                example = example or flow.dst
                cause = f"no peer's prefixes would hold a destination such as {example}"
            else:
                if flow.peer not in peers:
                    moves[flow.peer, peers[0]] += 1
                continue
            ended.append(flow)
            causes[cause] += 1
    risks = [f"would end {counted(count, 'flow')}, since {cause}" for cause, count in causes.items()]
    risks += [f"would move {counted(n, 'flow')} from {old} to {new}" for (old, new), n in moves.items()]
    return Preview(
        changes=changes_between(before, after),
        risks=[*risks, *(risk for link in links for risk in _overloads(before, after, link))],
        flows_ended=len(ended),
        flows=ended[:MAX_FLOWS_SHOWN],
    )


def _carriage(settings: Settings) -> object:
    """All that decides whether a flow stays, and with which peer."""
    return settings.edge and (bool(settings.edge.auto), _prefixes(settings))


def _prefixes(settings: Settings) -> dict[str, Any]:
    own = {settings.edge.name: settings.edge.prefixes or ()} if settings.edge else {}
    return own | {name: peer.prefixes for name, peer in settings.peers.items()}


def _overloads(before: Settings, after: Settings, link: LinkStats) -> Iterator[str]:
    load = link.rates.unchanged + link.rates.threshold_marked + link.rates.excess_marked
    heirs = (  # It may be given another name.
        each
        for name, each in after.links.items()
        if name == link.name or (name not in before.links and link.name not in after.links)
        if (each.interface, each.hook) == (link.interface, link.hook)
    )
    old_limits = _limits(before, before.links.get(link.name))
    for fate, rate in _limits(after, next(heirs, None)).items():
        if rate < min(load, old_limits.get(fate, load)):
            yield (
                f"would {fate} about {1 - rate / load:.0%} of the PCN traffic on {link.interface}, "
                f"which is {format_rate(load)} now and could be only {format_rate(rate)}"
            )


def _limits(settings: Settings, link: LinkSettings | None) -> dict[str, int]:
    """The rates above which a link's traffic is ended or dropped."""
    if link is None or link.watch:
        return {}
    edge, limits = settings.edge, {}
    if link.excess and settings.domain.marking != "threshold" and (not edge or edge.termination):
        u = edge.u if edge else EdgeSettings.model_fields["u"].default  # An interior node is not told it.
        limits["end"] = round(link.excess.rate * (u if settings.domain.behaviour == "sm" else 1))
    if link.dropper:
        limits["drop"] = link.dropper.rate
    return limits
