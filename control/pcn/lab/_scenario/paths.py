"""Shortest paths over a scenario's links."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from pcn.lab._scenario.tables import LinkTable


class Hop(NamedTuple):
    """One direction of a link."""

    link: str
    source: str
    target: str


def next_hops(links: Mapping[str, LinkTable], failed: Collection[str], target: str) -> dict[str, Hop]:
    """Each node's first hop toward `target`, nearest node first. The earlier link in the file wins a tie."""
    hops: dict[str, Hop] = {}
    reached = {target}
    while True:
        further: dict[str, Hop] = {}
        for name, link in links.items():
            for near, far in (link.between, link.between[::-1]):
                if name not in failed and near in reached and far not in reached:
                    further.setdefault(far, Hop(name, far, near))
        if not further:
            return hops
        hops |= further
        reached.update(further)


def path(links: Mapping[str, LinkTable], failed: Collection[str], source: str, target: str) -> list[Hop]:
    """Empty if there is none."""
    hops, taken = next_hops(links, failed, target), []
    while source in hops:
        taken.append(hops[source])
        source = hops[source].target
    return taken
