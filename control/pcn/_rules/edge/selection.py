"""The admitted flows of one aggregate, kept in the order in which they would be terminated."""

from collections.abc import Iterable
from itertools import chain

from pcn._rules.units import NS_PER_SECOND

_MARK_MEMORY_NS = NS_PER_SECOND


class AdmittedFlows:
    """Flow ids with their priorities and declared rates. Choosing costs time only for the flows looked at."""

    def __init__(self) -> None:
        self.declared_rate = 0
        self._priorities: dict[str, int] = {}
        self._rates_by_priority: dict[int, dict[str, int]] = {}
        self._marked_ns: dict[str, int] = {}

    def __len__(self) -> int:
        return len(self._priorities)

    def add(self, flow_id: str, priority: int, rate: int) -> None:
        self._priorities[flow_id] = priority
        self._rates_by_priority.setdefault(priority, {})[flow_id] = rate
        self.declared_rate += rate

    def set_rate(self, flow_id: str, rate: int) -> None:
        """It keeps its place."""
        rates = self._rates_by_priority[self._priorities[flow_id]]
        self.declared_rate += rate - rates[flow_id]
        rates[flow_id] = rate

    def discard(self, flow_id: str) -> None:
        if (priority := self._priorities.pop(flow_id, None)) is None:
            return
        rates = self._rates_by_priority[priority]
        self.declared_rate -= rates.pop(flow_id)
        self._marked_ns.pop(flow_id, None)
        if not rates:
            del self._rates_by_priority[priority]

    def note_marked(self, now_ns: int, flow_ids: Iterable[str]) -> None:
        self._marked_ns.update((flow_id, now_ns) for flow_id in flow_ids if flow_id in self._priorities)

    def choose(self, now_ns: int, wanted_rate: float) -> tuple[list[str], int]:
        """Flows whose declared rates just cover `wanted_rate`, and the sum of those rates.

        The order is lowest priority, then lately marked, then newest. A flow that would overshoot is passed
        over, and the smallest such flow covers what is left; no flow goes while one of lower priority stays.
        """
        marked_by_priority = self._lately_marked(now_ns)
        chosen: list[str] = []
        chosen_rate = 0
        for priority in sorted(self._rates_by_priority):
            rates = self._rates_by_priority[priority]
            marked = marked_by_priority.get(priority, {})
            unmarked = (flow_id for flow_id in reversed(rates) if flow_id not in marked)
            passed_over: str | None = None
            for flow_id in chain(reversed(marked), unmarked):
                if chosen_rate >= wanted_rate:
                    return chosen, chosen_rate
                if chosen_rate + rates[flow_id] <= wanted_rate:
                    chosen.append(flow_id)
                    chosen_rate += rates[flow_id]
                elif passed_over is None or rates[flow_id] < rates[passed_over]:
                    passed_over = flow_id
            if passed_over is not None and chosen_rate < wanted_rate:
                return [*chosen, passed_over], chosen_rate + rates[passed_over]
        return chosen, chosen_rate

    def _lately_marked(self, now_ns: int) -> dict[int, dict[str, None]]:
        since_ns = now_ns - _MARK_MEMORY_NS
        self._marked_ns = {flow_id: at_ns for flow_id, at_ns in self._marked_ns.items() if at_ns >= since_ns}
        by_priority: dict[int, dict[str, None]] = {}
        for flow_id in self._marked_ns:
            by_priority.setdefault(self._priorities[flow_id], {})[flow_id] = None
        return by_priority
