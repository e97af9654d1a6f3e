"""What ending a flow would free, from two readings of a sample of its aggregate's flows.

One flow's rate says little, as it may be between words or in a key frame. Flows that declare the same rate
are taken to be alike. Too low a figure would end too many, so in doubt the higher is used.
"""

from collections import Counter, defaultdict
from collections.abc import Iterable
from statistics import fmean, pstdev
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
    """From each sampled flow's id, declared rate and two readings. With none, declared rates stand."""

    def __init__(self, sample: Iterable[tuple[str, int, Usage, Usage]], declared_rate: int) -> None:
        self.silent: set[str] = set()
        self.varies = False
        """Whether calls suppress silence, so that what is sent now says little of what will be."""
        alike = defaultdict[int, dict[str, _Rates]](dict)
        heard, unheard, sampled_rate = Counter[int](), Counter[int](), 0
        for flow_id, declared, before, now in sample:
            sampled_rate += declared
            if now.is_silent:
                self.silent.add(flow_id)
                unheard[declared] += now.age_ns < _SILENCE_NS
                continue
            heard[declared] += 1
            if before.sent_bytes and now.age_ns > max(before.age_ns, 0):
                of_late = rate_of(max(now.sent_bytes - before.sent_bytes, 0), now.age_ns - before.age_ns)
                alike[declared][flow_id] = _Rates(of_late, rate_of(now.sent_bytes, now.age_ns))
        self._by_declared = {
            declared: min(self._rate_of_each(flows), declared) for declared, flows in alike.items()
        }
        shares = [rate / declared for declared, rate in self._by_declared.items()]
        self._usual_share = fmean(shares) if shares else 1.0
        # A few new calls have only yet to speak, and the others' mean already stands for half of those.
        counts = {
            declared: count + min(unheard[declared], count / 10) / 2 for declared, count in heard.items()
        }
        sample_rate = sum(self.rate(declared) * count for declared, count in counts.items())
        self.usual_rate = sample_rate * declared_rate / max(sampled_rate, 1)
        """Of the whole aggregate, in the long run."""

    def rate(self, declared: int) -> float:
        return self._by_declared.get(declared) or declared * self._usual_share

    def _rate_of_each(self, flows: dict[str, _Rates]) -> float:
        everyone = _mean(flows.values())
        quiet = {flow_id for flow_id, rates in flows.items() if rates.of_late < _TRICKLE * everyone.of_late}
        talking = _mean(rates for flow_id, rates in flows.items() if flow_id not in quiet)
        if len(quiet) < _OFTEN_QUIET * len(flows) or talking.lifelong > (1 - _OFTEN_QUIET) * talking.of_late:
            self.silent |= quiet
            # Where flows differ by chance, the longer mean is the better, unless they rang for much of it.
            scatter = pstdev(rates.of_late for flow_id, rates in flows.items() if flow_id not in quiet)
            is_rough = scatter > 0.1 * talking.of_late and talking.lifelong > 0.85 * talking.of_late
            return max(talking.lifelong if is_rough else max(talking), 1)
        self.varies = True
        return max(
            everyone.lifelong, 0.85 * everyone.of_late
        )  # A call's life includes the time that it rang.


def _mean(flows: Iterable[_Rates]) -> _Rates:
    return _Rates(*map(fmean, zip(*flows, strict=True)))
