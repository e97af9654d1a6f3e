"""The admitted flows of one aggregate: what ending each would free, and the order in which they would go."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from statistics import fmean
from typing import NamedTuple

from pcn._rules.edge.measurement import rate_of
from pcn._rules.units import NS_PER_SECOND

_MARK_MEMORY_NS = 3 * NS_PER_SECOND
# Longer than most pauses in speech, after which a call takes its share of the link again.
_SILENCE_NS = 3 * NS_PER_SECOND
# A call on hold may still send keep-alives, at under this share of what its like send.
_TRICKLE = 0.1
_FLOWS_SAMPLED = 400


class Usage(NamedTuple):
    """What the ingress has counted of one flow."""

    sent_bytes: int
    age_ns: int
    idle_ns: int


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
        self._marked_ns: dict[str, int] = {}
        self._sample: dict[str, Usage] = {}

    def __len__(self) -> int:
        return len(self._ranks)

    def __contains__(self, flow_id: str) -> bool:
        return flow_id in self._ranks

    def add(self, flow_id: str, priority: int, rate: int, emergency: bool = False) -> None:
        """Ids sort by age. A flow that is added again keeps its place, with the new rate."""
        rank = Rank(emergency, priority)
        if self._ranks.get(flow_id, rank) != rank:
            self.discard(flow_id)
        rates = self._rates_by_rank.setdefault(rank, {})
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

    def note_marked(self, now_ns: int, flow_ids: Iterable[str]) -> None:
        self._marked_ns.update((flow_id, now_ns) for flow_id in flow_ids if flow_id in self._ranks)

    def start_measuring(self, now_ns: int) -> None:
        """Read the flows that would go first, so that `choose` knows what they send at present."""
        if self.usage:
            first = islice(self._in_order(now_ns, emergency=True), _FLOWS_SAMPLED)
            self._sample = {flow_id: self.usage(flow_id) for _, flow_id, _ in first}

    def choose(self, now_ns: int, wanted_rate: float, emergency: bool = False) -> Choice:
        """The order is lowest rank, then lately marked, then newest. Silent flows are left out.

        A flow that would overshoot is passed over for much smaller ones, but for none of a higher rank.
        """
        rates_sent, silent = self._measure()
        usual_share = fmean(sent / declared for declared, sent in rates_sent.items()) if rates_sent else 1
        chosen: list[str] = []
        next_id, next_rate, next_rank = None, 0.0, None
        for rank, flow_id, declared in self._in_order(now_ns, emergency):
            if wanted_rate <= 0 or next_rank not in (None, rank):
                break
            rate = rates_sent.get(declared) or declared * usual_share
            if (next_id and 2 * rate > next_rate) or flow_id in silent or self._is_idle(flow_id):
                continue
            if rate <= wanted_rate:
                chosen.append(flow_id)
                wanted_rate -= rate
            else:
                next_id, next_rate, next_rank = flow_id, rate, rank
        return Choice(chosen, next_id, next_rate, wanted_rate)

    def _in_order(self, now_ns: int, emergency: bool) -> Iterator[tuple[Rank, str, int]]:
        since_ns = now_ns - _MARK_MEMORY_NS
        marked = self._marked_ns = {flow_id: at_ns for flow_id, at_ns in self._marked_ns.items() if at_ns >= since_ns}
        newest_first = sorted(marked, reverse=True)
        for rank in sorted(rank for rank in self._rates_by_rank if emergency or not rank.emergency):
            rates = self._rates_by_rank[rank]
            yield from ((rank, flow_id, rates[flow_id]) for flow_id in newest_first if flow_id in rates)
            yield from ((rank, flow_id, rates[flow_id]) for flow_id in reversed(rates) if flow_id not in marked)

    def _is_idle(self, flow_id: str) -> bool:
        return bool(self.usage) and flow_id not in self._sample and _is_silent(self.usage(flow_id))

    def _measure(self) -> tuple[dict[int, float], set[str]]:
        """What the sampled flows send, by the rate that they declare; and those that are silent.

        One flow's rate says little, as it may be between words or in a key frame. Those that declare the same
        rate are taken to be alike. Too low a figure would end too many, so the higher of two means is used.
        """
        silent, alike = set(), defaultdict[int, dict[str, tuple[float, float]]](dict)
        for flow_id, before in self._sample.items() if self.usage else ():
            now = self.usage(flow_id)
            if _is_silent(now):
                silent.add(flow_id)
            elif before.sent_bytes and now.age_ns > before.age_ns:
                of_late = rate_of(now.sent_bytes - before.sent_bytes, now.age_ns - before.age_ns)
                alike[self.rate(flow_id)][flow_id] = (of_late, rate_of(now.sent_bytes, max(now.age_ns, 1)))
        rates_sent = {}
        for declared, rates in alike.items():
            least_rate = _TRICKLE * fmean(map(max, rates.values()))
            silent.update(flow_id for flow_id, pair in rates.items() if max(pair) < least_rate)
            sending = [pair for flow_id, pair in rates.items() if flow_id not in silent]
            rates_sent[declared] = min(max(map(fmean, zip(*sending, strict=True))), declared)
        return rates_sent, silent


def _is_silent(usage: Usage) -> bool:
    return not usage.sent_bytes or usage.idle_ns > _SILENCE_NS
