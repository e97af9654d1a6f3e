"""What a boundary node does to each value of the DS byte, as tables. The C code knows no encoding by name."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

from pcn._rules.alarm_kinds import AlarmKind
from pcn._rules.domain import DomainSettings
from pcn._rules.encodings import State, domain_codepoints

NOT_ECT, ECT_1, ECT_0, CE = range(4)
ECN_BITS = 0b11


class Mark(IntEnum):
    """What the egress counts a packet as. The same values as in bpf/edge/types.h."""

    NOT_PCN = 0
    NOT_MARKED = 1
    THRESHOLD_MARKED = 2
    EXCESS_MARKED = 3


class Rule(NamedTuple):
    ds: int
    """The DS byte that the packet goes on with."""
    drop: bool = False
    alarm: AlarmKind | None = None
    mark: Mark = Mark.NOT_PCN


Table = tuple[Rule, ...]


@dataclass(frozen=True)
class Policies:
    lookalikes: Literal["downgrade", "not-pcn", "drop"] = "downgrade"
    unadmitted: Literal["pass", "downgrade", "drop"] = "pass"
    over_rate: Literal["drop", "downgrade"] = "drop"
    exit_dscp: int | None = None


class BoundaryTables(NamedTuple):
    """Each has 256 rules, indexed by the DS byte that a packet arrives with."""

    admitted: Table
    admitted_with_ecn: Table
    outer: Table
    """The outer header of an admitted packet that is tunnelled."""
    over_rate: Table
    terminated: Table
    unadmitted: Table
    best_effort: Table
    """What a learnt flow sends while it is not protected."""
    newcomer: Table
    """The first packets of a flow that may be learnt: in the class, but not PCN."""
    leaving: Table
    leaving_with_ecn: Table


_MARKS = {State.THRESHOLD_MARKED: Mark.THRESHOLD_MARKED, State.EXCESS_MARKED: Mark.EXCESS_MARKED}
_ONLY_MARK = {"excess": Mark.EXCESS_MARKED, "threshold": Mark.THRESHOLD_MARKED}


class _Boundary:
    def __init__(self, domain: DomainSettings, policies: Policies) -> None:
        self.domain, self.policies = domain, policies
        classes = domain_codepoints(domain)
        self.states = {ds: state for points in classes.values() for ds, state in points.states.items()}
        self.dscp_n = {ds >> 2: n for n, points in classes.items() for ds in points.states}

    def class_of(self, ds: int) -> int:
        return self.dscp_n.get(ds >> 2, self.domain.dscp[0])

    def outer(self, ds: int) -> Rule:
        return Rule(self.class_of(ds) << 2 | ECT_0)

    def admitted(self, ds: int) -> Rule:
        # The egress would erase the congestion signal, so a loss must stand in for it (RFC 6660, 5.1).
        return Rule(ds, drop=True, alarm="ce_dropped") if ds & ECN_BITS == CE else self.outer(ds)

    def ecn_carriers(self, ds: int) -> dict[int, int]:
        """The not-marked codepoint that stands for each end-to-end ECN value; empty if there are none."""
        if self.domain.encoding != "3-in-2-full":
            return {}
        n = self.class_of(ds)
        m = self.domain.second_dscps[n]
        return {NOT_ECT: n << 2 | 0b10, CE: n << 2 | 0b01, ECT_0: m << 2 | 0b10, ECT_1: m << 2 | 0b01}

    def admitted_with_ecn(self, ds: int) -> Rule:
        carriers = self.ecn_carriers(ds)
        return Rule(carriers[ds & ECN_BITS]) if carriers else self.admitted(ds)

    def over_rate(self, ds: int) -> Rule:
        return _police(ds, self.policies.over_rate, "over_rate")

    def terminated(self, ds: int) -> Rule:
        # Not-PCN would leave the flow in the class, and on the link that its termination was to relieve.
        return _police(ds, "drop" if self.policies.lookalikes == "drop" else "downgrade", "terminated_flow")

    def unadmitted(self, ds: int) -> Rule:
        if ds in self.states:
            return _police(ds, self.policies.lookalikes, "lookalike")
        return _police(ds, self.policies.unadmitted if ds >> 2 in self.dscp_n else "pass", None)

    def best_effort(self, ds: int) -> Rule:
        return _police(ds, "downgrade" if ds >> 2 in self.dscp_n else "pass", None)

    def newcomer(self, ds: int) -> Rule:
        return self.best_effort(ds) if ds & ECN_BITS else Rule(self.class_of(ds) << 2)

    def leaving(self, ds: int) -> Rule:
        state = self.states.get(ds)
        if state is None:
            return Rule(ds)
        carried = _MARKS.get(state, Mark.NOT_MARKED)
        # With one marking in use, any mark counts as that one (RFC 6660, 5.3).
        counted = _ONLY_MARK.get(self.domain.marking, carried) if state in _MARKS else carried
        # Probes never get as far as this table, and their codepoint is unexpected on anything else.
        unexpected = counted is not carried or state in (State.UNUSED, State.NOT_THRESHOLD_MARKED)
        dscp = self.class_of(ds) if self.policies.exit_dscp is None else self.policies.exit_dscp
        return Rule(dscp << 2, alarm="unexpected_codepoint" if unexpected else None, mark=counted)

    def leaving_with_ecn(self, ds: int) -> Rule:
        rule = self.leaving(ds)
        ecn_by_carrier = {carrier: ecn for ecn, carrier in self.ecn_carriers(ds).items()}
        if rule.mark is Mark.NOT_PCN or not ecn_by_carrier:
            return rule
        return rule._replace(ds=rule.ds | ecn_by_carrier.get(ds, CE))


def _police(ds: int, action: str, alarm: AlarmKind | None) -> Rule:
    after = {"downgrade": ds & ECN_BITS, "not-pcn": ds & ~ECN_BITS}.get(action, ds)
    return Rule(after, drop=action == "drop", alarm=alarm)


def boundary_tables(domain: DomainSettings, policies: Policies) -> BoundaryTables:
    boundary = _Boundary(domain, policies)
    rules: list[Callable[[int], Rule]] = [getattr(boundary, name) for name in BoundaryTables._fields]
    return BoundaryTables(*(tuple(map(rule, range(256))) for rule in rules))


def probe_ds(domain: DomainSettings) -> int | None:
    """The not-ThM codepoint of the first class. None unless the encoding has probes."""
    states = domain_codepoints(domain)[domain.dscp[0]].states
    return next((ds for ds, state in states.items() if state is State.NOT_THRESHOLD_MARKED), None)


def decapsulation(inner_ecn: int, outer_ecn: int) -> Rule:
    """RFC 6040, section 4.2. The rule's `ds` is the ECN field alone."""
    if inner_ecn == NOT_ECT:
        return Rule(NOT_ECT, drop=outer_ecn == CE, alarm="tunnel_ecn_dangerous" if outer_ecn else None)
    alarm: dict[tuple[int, int], AlarmKind] = {
        (ECT_1, ECT_0): "tunnel_ecn_suspect",
        (CE, ECT_1): "tunnel_ecn_dangerous",
    }
    by_severity = (NOT_ECT, ECT_0, ECT_1, CE)
    return Rule(max(inner_ecn, outer_ecn, key=by_severity.index), alarm=alarm.get((inner_ecn, outer_ecn)))
