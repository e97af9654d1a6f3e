"""The admitted flows of one aggregate, kept in the order in which they would be terminated."""

from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import NamedTuple

from pcn._rules.edge.flow_rates import FlowRates, Usage
from pcn._rules.units import NS_PER_SECOND

_MARK_MEMORY_NS = 3 * NS_PER_SECOND
# Reading a flow takes a system call, so only so many are sampled, and so many more checked for silence.
_FLOWS_SAMPLED, _FLOWS_CHECKED = 400, 1000


class Rank(NamedTuple):
    """The lowest is terminated first."""

    emergency: bool
    priority: int


class Choice(NamedTuple):
    flow_ids: list[str]
    """They free no more than was wanted."""
    next_id: str | None
    """The flow that would cover the rest, if there is one."""
    next_rate: float
    rest_rate: float


class AdmittedFlows:
    """Choosing costs time only for the flows looked at. Without `usage`, flows are taken at their word."""

    def __init__(self, usage: Callable[[str], Usage] | None = None) -> None:
        self.declared_rate = 0
        self.usage = usage
        self._ranks: dict[str, Rank] = {}
        self._rates_by_rank: dict[Rank, dict[str, int]] = {}
        self._unsorted: set[Rank] = set()
        self._marked_ns: dict[str, int] = {}
        self._sample: dict[str, Usage] = {}

    def __len__(self) -> int:
        return len(self._ranks)

    def __contains__(self, flow_id: str) -> bool:
        return flow_id in self._ranks

    def add(self, flow_id: str, priority: int, rate: int, emergency: bool = False) -> None:
        """Ids sort by age, whenever their flows are added. Add a flow again to change it."""
        rank = Rank(emergency, priority)
        if self._ranks.get(flow_id, rank) != rank:
            self.discard(flow_id)
        rates = self._rates_by_rank.setdefault(rank, {})
        if rates and flow_id not in rates and flow_id < next(reversed(rates)):
            self._unsorted.add(rank)
        self.declared_rate += rate - rates.get(flow_id, 0)
        self._ranks[flow_id], rates[flow_id] = rank, rate

    def discard(self, flow_id: str) -> None:
        if (rank := self._ranks.pop(flow_id, None)) is None:
            return
        rates = self._rates_by_rank[rank]
        self.declared_rate -= rates.pop(flow_id)
        self._marked_ns.pop(flow_id, None)
        self._sample.pop(flow_id, None)
        if not rates:
            del self._rates_by_rank[rank]

    def rate(self, flow_id: str) -> int:
        """As declared; 0 for a flow that has gone."""
        return self._rates_by_rank[self._ranks[flow_id]][flow_id] if flow_id in self._ranks else 0

    def newest(self) -> str:
        return max(next(reversed(rates)) for _, rates in self._by_rank())

    def note_marked(self, now_ns: int, flow_ids: Iterable[str]) -> None:
        self._marked_ns.update((flow_id, now_ns) for flow_id in flow_ids if flow_id in self._ranks)

    def unmarked_share(self, now_ns: int) -> float:
        """Of the declared rate, the part in flows that no recent report has listed."""
        return 1 - sum(map(self.rate, self._lately_marked(now_ns))) / max(self.declared_rate, 1)

    def start_measuring(self) -> None:
        if self.usage:
            flow_ids = (flow_id for _, rates in self._by_rank() for flow_id in reversed(rates))
            self._sample = {flow_id: self.usage(flow_id) for flow_id in islice(flow_ids, _FLOWS_SAMPLED)}

    def measure(self) -> FlowRates:
        """Since `start_measuring`."""
        usage, sample = self.usage, self._sample.items()
        readings = [(each, self.rate(each), before, usage(each)) for each, before in sample] if usage else []
        return FlowRates(readings, self.declared_rate)

    def choose(self, now_ns: int, wanted_rate: float, rates: FlowRates, emergency: bool = False) -> Choice:
        """The order is lowest rank, then lately marked, then newest. Silent flows are left out.

        A flow that would overshoot is passed over for much smaller ones, but for none of a higher rank.
        """
        chosen, checks = list[str](), _FLOWS_CHECKED
        next_id, next_rate, next_rank = None, 0.0, None
        for rank, flow_id, declared in self._in_order(now_ns, emergency):
            if wanted_rate <= 0 or next_rank not in (None, rank):
                break
            rate = rates.rate(declared)
            if (next_id and 2 * rate > next_rate) or flow_id in rates.silent:
                continue
            if checks and self.usage and flow_id not in self._sample:
                checks -= 1
                if self.usage(flow_id).is_silent:
                    continue
            if rate <= wanted_rate:
                chosen.append(flow_id)
                wanted_rate -= rate
            else:
                next_id, next_rate, next_rank = flow_id, rate, rank
        return Choice(chosen, next_id, next_rate, wanted_rate)

    def _lately_marked(self, now_ns: int) -> dict[str, int]:
        since_ns = now_ns - _MARK_MEMORY_NS
        self._marked_ns = {flow_id: at_ns for flow_id, at_ns in self._marked_ns.items() if at_ns >= since_ns}
        return self._marked_ns

    def _in_order(self, now_ns: int, emergency: bool) -> Iterator[tuple[Rank, str, int]]:
        marked = self._lately_marked(now_ns)
        marked_by_rank: dict[Rank, list[str]] = {}
        for flow_id in sorted(marked, reverse=True):
            marked_by_rank.setdefault(self._ranks[flow_id], []).append(flow_id)
        for rank, rates in self._by_rank():
            if rank.emergency and not emergency:
                return
            yield from ((rank, each, rates[each]) for each in marked_by_rank.get(rank, ()))
            yield from ((rank, each, rates[each]) for each in reversed(rates) if each not in marked)

    def _by_rank(self) -> list[tuple[Rank, dict[str, int]]]:
        """Lowest first, each with its flows oldest first."""
        for rank in self._unsorted & self._rates_by_rank.keys():
            self._rates_by_rank[rank] = dict(sorted(self._rates_by_rank[rank].items()))
        self._unsorted.clear()
        return [(rank, self._rates_by_rank[rank]) for rank in sorted(self._rates_by_rank)]
