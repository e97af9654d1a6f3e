"""The encodings as data: what each value of the DS byte means, and how one link must treat it."""

from dataclasses import dataclass
from enum import Enum, IntFlag, auto
from functools import lru_cache
from itertools import product

from pcn._rules.domain import DomainSettings, Encoding, Marking
from pcn._rules.link import CompetingSettings


class State(Enum):
    NOT_MARKED = auto()
    THRESHOLD_MARKED = auto()
    EXCESS_MARKED = auto()
    UNUSED = auto()
    """Baseline's EXP and 3-in-2's CU."""
    NOT_THRESHOLD_MARKED = auto()
    """A PSDM probe."""
    NOT_EXCESS_MARKED = auto()
    """PSDM data."""


class Role(IntFlag):
    """The same bits as in bpf/link.h."""

    THRESHOLD_MARKS = 1
    EXCESS_MARKS = 2
    EXCESS_METERS = 4
    METERED = 8
    """Seen by the dropper and the threshold meter."""
    DROP_FIRST = 16
    NEVER_DROP = 32
    COMPETING = 64
    UNEXPECTED = 128
    NOT_PCN = 1
    """A whole role: one of the link's DSCPs, with ECN 00."""


@dataclass(frozen=True)
class Codepoints:
    """One PCN class: the state of each of its DS bytes, and the bytes that its two marks write."""

    states: dict[int, State]
    threshold_mark: int
    excess_mark: int


def codepoints(encoding: Encoding, marking: Marking, dscp_n: int, dscp_m: int = 0) -> Codepoints:
    """ECN 00 is not-PCN in every encoding, so it has no state."""
    n10, n01, n11 = (dscp_n << 2 | ecn for ecn in (0b10, 0b01, 0b11))
    m10, m01, m11 = (dscp_m << 2 | ecn for ecn in (0b10, 0b01, 0b11))
    # Where the two meters share one codepoint, it counts as the more severe mark that is in use.
    pcn_marked = State.THRESHOLD_MARKED if marking == "threshold" else State.EXCESS_MARKED
    match encoding:
        case "baseline":
            return Codepoints({n10: State.NOT_MARKED, n01: State.UNUSED, n11: pcn_marked}, n11, n11)
        case "psdm":
            states = {n10: State.NOT_EXCESS_MARKED, n01: State.NOT_THRESHOLD_MARKED, n11: pcn_marked}
            return Codepoints(states, n11, n11)
        case "3-in-1":
            states = {n10: State.NOT_MARKED, n01: State.THRESHOLD_MARKED, n11: State.EXCESS_MARKED}
            return Codepoints(states, n01, n11)
        case "3-in-2" | "3-in-2-full":
            spare = State.UNUSED if encoding == "3-in-2" else State.NOT_MARKED
            states = {n10: State.NOT_MARKED, n11: State.THRESHOLD_MARKED, m11: State.EXCESS_MARKED}
            return Codepoints(states | dict.fromkeys((n01, m10, m01), spare), n11, m11)


def domain_codepoints(domain: DomainSettings) -> dict[int, Codepoints]:
    """Every class of the domain, by its DSCP n."""
    return {
        n: codepoints(domain.encoding, domain.marking, n, domain.second_dscps.get(n, 0)) for n in domain.dscp
    }


_EXCESS = Role.EXCESS_METERS | Role.EXCESS_MARKS
_ROLES = {
    State.NOT_MARKED: Role.THRESHOLD_MARKS | _EXCESS,
    State.UNUSED: Role.THRESHOLD_MARKS | _EXCESS | Role.UNEXPECTED,
    State.THRESHOLD_MARKED: _EXCESS,
    State.EXCESS_MARKED: Role.DROP_FIRST,
    State.NOT_THRESHOLD_MARKED: Role.THRESHOLD_MARKS,
    State.NOT_EXCESS_MARKED: _EXCESS,
}
_UNUSED_BY_MARKING = {
    "dual": (Role(0), None),
    "excess": (Role.THRESHOLD_MARKS, State.THRESHOLD_MARKED),
    "threshold": (_EXCESS, State.EXCESS_MARKED),
}


@dataclass(frozen=True)
class DsTable:
    """Three columns of 256 entries, indexed by the DS byte that a packet arrives with."""

    role: bytes
    after_threshold: bytes
    after_excess: bytes


@lru_cache(maxsize=64)
def ds_table(
    domain: DomainSettings,
    dscps: tuple[int, ...] | None,
    competing: CompetingSettings | None,
    count_only: bool,
) -> DsTable:
    """The table of a link that meters the classes `dscps`, or all of them."""
    roles = bytearray(256)
    after_threshold, after_excess = bytearray(range(256)), bytearray(range(256))
    classes = domain_codepoints(domain)
    if competing:
        _add_competing(roles, competing, domain)
    unused_roles, unused_state = _UNUSED_BY_MARKING[domain.marking]
    for dscp in dscps or domain.dscp:
        if count_only:
            for each, ecn in product((dscp, domain.second_dscps.get(dscp, dscp)), range(4)):
                roles[each << 2 | ecn] = Role.METERED | (_ROLES[State.NOT_MARKED] & ~unused_roles)
            continue
        roles[dscp << 2] = roles[dscp << 2] or Role.NOT_PCN
        for ds, state in classes[dscp].states.items():
            role = Role.METERED | (_ROLES[state] & ~unused_roles)
            roles[ds] = role | Role.UNEXPECTED if state is unused_state else role
            if role & Role.THRESHOLD_MARKS:
                after_threshold[ds] = classes[dscp].threshold_mark
            if role & Role.EXCESS_MARKS:
                after_excess[ds] = classes[dscp].excess_mark
    return DsTable(bytes(roles), bytes(after_threshold), bytes(after_excess))


def _add_competing(roles: bytearray, competing: CompetingSettings, domain: DomainSettings) -> None:
    pcn_bytes = {ds for points in domain_codepoints(domain).values() for ds in points.states}
    dscps = {*competing.dscp, *(m for n, m in domain.second_dscps.items() if n in competing.dscp)}
    for ds in range(256):
        if ds >> 2 in dscps:
            roles[ds] = Role.COMPETING
            if competing.metered:
                # A PCN class of higher priority uses up this one's capacity, but is not this link's to drop.
                drop = Role.NEVER_DROP if ds in pcn_bytes else Role.DROP_FIRST
                roles[ds] |= Role.METERED | Role.EXCESS_METERS | drop
