"""What ending a flow would free, from two readings of a sample of its aggregate's flows.

One flow's rate says little, as it may be between words or in a key frame. Flows that declare the same rate are
taken to be alike. Too low a figure would end too many, so in doubt the higher is used.
"""

from collections import defaultdict
from collections.abc import Iterable
from statistics import fmean
from typing import NamedTuple

from pcn._rules.edge.measurement import rate_of
from pcn._rules.units import NS_PER_SECOND

# Longer than a pause in speech.
_SILENCE_NS = 6 * NS_PER_SECOND
# A call on hold may still send keep-alives, at under this share of what its like send.
_TRICKLE = 0.2
# Calls suppress silence if this share of them is quiet, and the others have been quiet as much.
_OFTEN_QUIET = 0.2


class Usage(NamedTuple):
    """What the ingress has counted of one flow."""

    sent_bytes: int
    age_ns: int
    idle_ns: int

    @property
    def is_silent(self) -> bool:
        return not self.sent_bytes or self.idle_ns > _SILENCE_NS


class _Rates(NamedTuple):
    of_late: float
    lifelong: float


class FlowRates:
    """Made from each sampled flow's id, declared rate and two readings. With none, flows are taken at their word."""

    def __init__(self, sample: Iterable[tuple[str, int, Usage, Usage]], declared_rate: int) -> None:
        self.silent: set[str] = set()
        self.returning_rate = 0.0
        """What calls that suppress silence usually send, less what they happen to send now."""
        self.varies = False
        self._by_declared: dict[int, float] = {}
        alike, sampled_rate = defaultdict[int, dict[str, _Rates]](dict), 0
        for flow_id, declared, before, now in sample:
            sampled_rate += declared
            if now.is_silent:
                self.silent.add(flow_id)
            elif before.sent_bytes and now.age_ns > max(before.age_ns, 0):
                of_late = rate_of(max(now.sent_bytes - before.sent_bytes, 0), now.age_ns - before.age_ns)
                alike[declared][flow_id] = _Rates(of_late, rate_of(now.sent_bytes, now.age_ns))
        for declared, flows in alike.items():
            self._by_declared[declared] = min(self._rate_of_each(flows), declared)
        self.returning_rate *= declared_rate / max(sampled_rate, 1)
        shares = [rate / declared for declared, rate in self._by_declared.items()]
        self._usual_share = fmean(shares) if shares else 1.0

    def rate(self, declared: int) -> float:
        return self._by_declared.get(declared) or declared * self._usual_share

    def _rate_of_each(self, flows: dict[str, _Rates]) -> float:
        everyone = _mean(flows.values())
        quiet = {flow_id for flow_id, rates in flows.items() if rates.of_late < _TRICKLE * everyone.of_late}
        talking = _mean(rates for flow_id, rates in flows.items() if flow_id not in quiet)
        if len(quiet) < _OFTEN_QUIET * len(flows) or talking.lifelong > (1 - _OFTEN_QUIET) * talking.of_late:
            self.silent |= quiet
            # The longer mean is the better one, unless the calls rang or were on hold for part of it.
            return max(talking.lifelong if talking.lifelong > 0.85 * talking.of_late else talking.of_late, 1)
        # A call's life includes the time that it rang.
        usual_rate = max(everyone.lifelong, 0.85 * everyone.of_late)
        self.varies = True
        self.returning_rate += (usual_rate - everyone.of_late) * len(flows)
        return usual_rate


def _mean(flows: Iterable[_Rates]) -> _Rates:
    return _Rates(*map(fmean, zip(*flows, strict=True)))
