"""Traffic that left by another egress than the one it was sent to, as at a site with two edges.

It shows as a surplus in one aggregate and a deficit in another, and is credited back to the second.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

from pcn._rules.edge.measurement import Measurement


class Balance(NamedTuple):
    rate: float
    """Received less sent."""
    is_sure: bool
    """Whether that is more than jitter or delay could cause."""
    report: Measurement


def credited(report: Measurement, surplus: Balance, rate: float) -> Measurement:
    """`report`, with `rate` of the traffic that another egress received.

    An aggregate with a sure surplus finds nothing of its own to terminate, so its marks go with the credit.
    """
    other, parts = surplus.report, list[float]()
    for mark_rate in (other.excess_marked_rate, other.threshold_marked_rate, other.not_marked_rate):
        parts.append(
            min(mark_rate, rate - sum(parts)) if surplus.is_sure else mark_rate * rate / other.received_rate
        )
    return Measurement(
        report.duration_ns,
        report.not_marked_rate + parts[2],
        report.threshold_marked_rate + parts[1],
        report.excess_marked_rate + parts[0],
    )


class Ledger:
    """Each peer's latest balance. Twins settle any difference; other peers, only those that are sure."""

    def __init__(self, twins: Mapping[str, Collection[str]]) -> None:
        self._twins = twins
        self._balances: dict[str, Balance] = {}
        self._sure: dict[str, None] = {}

    def forget(self, peer: str) -> None:
        self._balances.pop(peer, None)
        self._sure.pop(peer, None)

    def settle(self, peer: str, balance: Balance) -> list[tuple[Balance, float]]:
        """Note a balance. Gives the surpluses that cover a deficit, each with the rate that it makes good."""
        self.forget(peer)
        self._balances[peer] = balance
        if balance.is_sure:
            self._sure[peer] = None
        credits = []
        for other in self._partners(peer) if balance.rate < 0 else ():
            if (surplus := self._balances[other]).rate > 0 and peer in (deficits := self._claims_on(other)):
                credits.append((surplus, surplus.rate * deficits[peer] / sum(deficits.values())))
        share = min(-balance.rate / sum(rate for _, rate in credits), 1) if credits else 0
        return [(surplus, rate * share) for surplus, rate in credits]

    def _partners(self, peer: str) -> list[str]:
        others = {*self._twins.get(peer, ()), *(self._sure if peer in self._sure else ())}
        return sorted(others & self._balances.keys() - {peer})

    def _claims_on(self, peer: str) -> dict[str, float]:
        """The deficits that share a surplus. A twin that surely has one is the likeliest sender."""
        deficits = {
            other: -rate for other in self._partners(peer) if (rate := self._balances[other].rate) < 0
        }
        twins = {twin: deficits[twin] for twin in self._twins.get(peer, ()) if twin in deficits}
        return twins if twins.keys() & self._sure else deficits


class Detours:
    """Shared by one node's decision points. `twins` gives, for a peer, those that share a prefix with it."""

    def __init__(self) -> None:
        self.twins: dict[str, Collection[str]] = {}
        self.latest = Ledger(self.twins)
        """Over one interval, for admission and termination."""
        self.lasting = Ledger(self.twins)
        """Over seconds, for loss."""

    def forget(self, peer: str) -> None:
        self.latest.forget(peer)
        self.lasting.forget(peer)
