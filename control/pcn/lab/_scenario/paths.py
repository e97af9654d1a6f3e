"""Shortest paths over a scenario's links."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from pcn.lab._scenario.tables import LinkTable


class Hop(NamedTuple):
    """One direction of a link."""

    link: str
    source: str
    target: str


def next_hops(
    links: Mapping[str, LinkTable], failed: Collection[str], target: str, lane: int = 0
) -> dict[str, Hop]:
    """Each node's next hop to `target`, nearest first. The first link wins a tie; in lane 1, the last."""
    hops: dict[str, Hop] = {}
    reached = {target}
    while True:
        further: dict[str, Hop] = {}
        for name, link in reversed(list(links.items())) if lane else links.items():
            for near, far in (link.between, link.between[::-1]):
                if name not in failed and near in reached and far not in reached:
                    further.setdefault(far, Hop(name, far, near))
        if not further:
            return hops
        hops |= further
        reached.update(further)


def path(
    links: Mapping[str, LinkTable], failed: Collection[str], source: str, target: str, lane: int = 0
) -> list[Hop]:
    """Empty if there is none."""
    hops, taken = next_hops(links, failed, target, lane), []
    while source in hops:
        taken.append(hops[source])
        source = hops[source].target
    return taken
