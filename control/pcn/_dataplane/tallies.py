"""Which slot belongs to which link, and that link's counters summed over the CPUs."""

import ctypes
import hashlib
import struct
from collections.abc import Collection, Mapping

from pcn._dataplane import layout
from pcn._dataplane.bpf import Map
from pcn._dataplane.slots import Slots
from pcn._rules.counters import COUNTER_NAMES, ODDITY_NAMES, Count, Counters, Oddities

_WORDS = struct.Struct(f"{2 * len(COUNTER_NAMES) + len(ODDITY_NAMES)}Q")
_NO_OWNER = bytes(16)


def _digest(name: str) -> bytes:
    return hashlib.blake2b(name.encode(), digest_size=len(_NO_OWNER)).digest()


class Tallies:
    def __init__(self, maps: Mapping[str, Map]) -> None:
        self._lanes, self._buckets = maps["lanes"], maps.get("buckets")
        self._ledger = maps["ledger"].view(layout.Ledger).entries
        owners = [bytes(entry.owner) for entry in self._ledger]
        self._slot_by_owner = {owner: slot for slot, owner in enumerate(owners) if owner != _NO_OWNER}
        self._slots = Slots(slot for slot, owner in enumerate(owners) if owner == _NO_OWNER)

    @staticmethod
    def can_read(maps: Mapping[str, Map]) -> bool:
        """For maps of another format. All formats keep the same ledger, and the counts first in a lane."""
        return (
            {"ledger", "lanes"} <= maps.keys()
            and maps["ledger"].shape.value_bytes == ctypes.sizeof(layout.Ledger)
            and maps["lanes"].shape.value_bytes >= _WORDS.size
        )

    def __contains__(self, name: str) -> bool:
        return _digest(name) in self._slot_by_owner

    def slot_of(self, name: str) -> int:
        return self._slot_by_owner[_digest(name)]

    def claim(self, name: str) -> int:
        """The link's slot. A new one starts with full buckets and no counts."""
        owner = _digest(name)
        if owner not in self._slot_by_owner:
            slot = self._slots.take()
            self._lanes.set(slot, b"")
            if self._buckets is not None:
                self._buckets.set(slot, b"")
            self._ledger[slot] = layout.LedgerEntry((ctypes.c_uint8 * len(owner))(*owner))
            self._slot_by_owner[owner] = slot
        return self._slot_by_owner[owner]

    def keep_only(self, names: Collection[str]) -> None:
        for owner in self._slot_by_owner.keys() - {_digest(name) for name in names}:
            slot = self._slot_by_owner.pop(owner)
            self._ledger[slot] = layout.LedgerEntry()
            self._slots.give_back(slot)

    def carry_over(self, earlier: "Tallies") -> None:
        """Add what maps of another format have counted for the same links."""
        for owner in self._slot_by_owner.keys() & earlier._slot_by_owner.keys():
            words = earlier._words(earlier._slot_by_owner[owner])
            entry = self._ledger[self._slot_by_owner[owner]]
            ctypes.memmove(entry.counts, _WORDS.pack(*words), _WORDS.size)

    def _words(self, slot: int) -> list[int]:
        lanes = self._lanes.get(slot) or b""
        rows = [_WORDS.unpack_from(lanes, start) for start in range(0, len(lanes), self._lanes.stride)]
        rows.append(_WORDS.unpack_from(self._ledger[slot], layout.LedgerEntry.counts.offset))
        return [sum(column) for column in zip(*rows, strict=True)]

    def not_pcn_bytes(self, name: str) -> int:
        """Of `other`, those in the link's DSCPs. Only its growth has a meaning."""
        return sum(lane.not_pcn_bytes for lane in self._lanes.get_structs(self.slot_of(name), layout.Lane))

    def read(self, name: str, slots: int = 1) -> tuple[Counters, Oddities]:
        """`slots` is for an injected run, in which the slots that follow stand for further CPUs."""
        first = self.slot_of(name)
        words = [sum(column) for column in zip(*map(self._words, range(first, first + slots)), strict=True)]
        counts = {
            name: Count(packets=words[2 * i], bytes=words[2 * i + 1]) for i, name in enumerate(COUNTER_NAMES)
        }
        oddities = dict(zip(ODDITY_NAMES, words[2 * len(COUNTER_NAMES) :], strict=True))
        return Counters(**counts), Oddities(**oddities)
