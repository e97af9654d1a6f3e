"""The marker's maps: putting links in force, and reading their counters and buckets."""

import struct
import threading
from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from pcn._dataplane import layout
from pcn._dataplane.bpf import LOCKED, Map
from pcn._dataplane.interfaces import Device
from pcn._dataplane.link_struct import link_struct
from pcn._dataplane.slots import Slots
from pcn._dataplane.tallies import Tallies
from pcn._rules.link import Hook
from pcn._rules.link_plan import LinkPlan
from pcn._rules.settings import MAX_LINKS_PER_HOOK


class Placed(NamedTuple):
    """A link with no device keeps its counters while it waits for one."""

    plan: LinkPlan
    hook: Hook
    device: Device | None


_Place = tuple[int, int]
"""A hook's number and an ifindex."""


class MarkerMaps:
    """Takes over whatever an earlier process left in the maps. Calls must not overlap."""

    def __init__(self, maps: Mapping[str, Map]) -> None:
        self.tallies = Tallies(maps)
        self._buckets, self._far_links = maps["buckets"], maps["far_links"]
        self._table = maps["links"].view(layout.LinkTable)
        self._chains = self._chains_in_force()
        used = {index for chain in self._chains.values() for index in chain}
        self._settings_slots = Slots(index for index in range(1, layout.SETTINGS_SLOTS) if index not in used)
        self._written: dict[_Place, list[tuple[str, Placed]]] = {}

    def _chains_in_force(self) -> dict[_Place, list[int]]:
        heads: dict[_Place, int] = {}
        for hook, row in enumerate(self._table.by_ifindex):
            used_bytes = len(bytes(row).rstrip(b"\0"))  # Nearly all of a row is empty.
            indexes = memoryview(row).cast("B").cast("H")[: (used_bytes + 1) // 2 : 2]
            heads |= {(hook, ifindex): index for ifindex, index in enumerate(indexes) if index}
        for key in self._far_links:
            heads[struct.unpack("II", key)] = int.from_bytes(self._far_links.get(key) or b"", "little")
        chains = {place: [head] for place, head in heads.items()}
        for chain in chains.values():
            while len(chain) < MAX_LINKS_PER_HOOK and (following := self._table.settings[chain[-1]].next):
                chain.append(following)
        return chains

    def put_in_force(self, links: Mapping[str, Placed]) -> None:
        """Make these the only links. Each packet meets either the old settings of its hook or the new."""
        wanted: defaultdict[_Place, list[tuple[str, Placed]]] = defaultdict(list)
        for name, placed in links.items():
            self.tallies.claim(name)
            if placed.device:
                wanted[layout.HOOK_NUMBERS[placed.hook], placed.device.ifindex].append((name, placed))
        for (hook, _), members in list(wanted.items()):
            for ifindex in device.members if (device := members[0][1].device) else ():
                wanted.setdefault((hook, ifindex), members)
        for place, members in wanted.items():
            if self._written.get(place) != members:
                self._switch(place, self._write_chain(members))
                self._written[place] = members
        for place in self._chains.keys() - wanted.keys():
            self._switch(place, [])
            self._written.pop(place, None)
        self.tallies.keep_only(links)

    def _write_chain(self, members: list[tuple[str, Placed]]) -> list[int]:
        chain = [self._settings_slots.take() for _ in members]
        for index, following, (name, placed) in zip(chain, [*chain[1:], 0], members, strict=True):
            assert placed.device is not None
            settings = link_struct(placed.plan, self.tallies.slot_of(name), placed.device.has_ethernet)
            settings.index, settings.next = index, following
            self._table.settings[index] = settings
        return chain

    def _switch(self, place: _Place, chain: list[int]) -> None:
        hook, ifindex = place
        head = chain[0] if chain else 0
        if ifindex < layout.DIRECT_IFINDEXES:
            first = self._table.settings[head]
            is_plain = first.has_ethernet and not first.next
            _order_stores()
            self._table.by_ifindex[hook][ifindex] = head | (first.slot + 1 << 16 if is_plain else 0)
        elif head:
            self._far_links.set(struct.pack("II", *place), struct.pack("I", head))
        else:
            self._far_links.delete(struct.pack("II", *place))
        for index in self._chains.pop(place, []):
            self._settings_slots.give_back(index)
        if chain:
            self._chains[place] = chain

    def fills_bytes(self, name: str, plan: LinkPlan, now_ns: int) -> dict[str, int]:
        """What each bucket would hold if a packet came now."""
        (state,) = self._buckets.get_structs(self.tallies.slot_of(name), layout.LinkBuckets, LOCKED)
        idle_ns = max(0, now_ns - state.refilled_ns)
        fills = {}
        for meter, bucket in plan.buckets.items():
            lacking = getattr(state, meter).deficit - (idle_ns * bucket.rate >> layout.TOKEN_SHIFT)
            fills[meter] = max(0, bucket.depth_bytes - max(0, lacking) // layout.TOKENS_PER_BYTE)
        return fills


def _order_stores() -> None:
    """On aarch64 the settings could otherwise become visible after the entry that points to them."""
    lock = threading.Lock()
    for _ in range(2):  # a release followed by an acquire is a full barrier
        with lock:
            pass
