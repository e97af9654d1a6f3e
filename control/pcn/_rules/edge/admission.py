"""Local policy on top of an aggregate's admission state (section 3.3.1 of RFC 6661 and RFC 6662)."""

from typing import Literal

from pcn._rules.edge.policy import Policy
from pcn._rules.edge.selection import AdmittedFlows
from pcn._rules.units import NS_PER_SECOND

Refusal = Literal["pre_congested", "peer_silent", "path_loss", "pending_limit"]

LEAST_EMERGENCY_LIMIT = 1_000_000
_EMERGENCY_SHARE = 0.1
# A flow that has sent nothing for this long is not about to.
_LONGEST_PENDING_NS = 10 * NS_PER_SECOND
# A path that was full this lately is refilled by this share of the aggregate at a time.
_LATELY_FULL_NS, _REFILL_SHARE = 2 * NS_PER_SECOND, 0.01


class Allowances:
    """The flows that the marks do not yet account for, and those that were let in despite the marks."""

    def __init__(self, flows: AdmittedFlows) -> None:
        self._flows = flows
        self._emergencies: set[str] = set()
        self._pending_until_ns: dict[str, int] = {}
        self._unheard: set[str] = set()
        self.pending_rate = 0
        self._full_ns, self._full_rate = -_LATELY_FULL_NS, 0

    def note_full(self, now_ns: int) -> None:
        self._full_ns, self._full_rate = now_ns, self._flows.declared_rate

    def note_admitted(
        self, now_ns: int, flow_id: str, is_exception: bool, policy: Policy, lag_ns: int
    ) -> None:
        """`lag_ns` is how long a flow's first packets take to show in a report."""
        if is_exception:
            self._emergencies.add(flow_id)
        if policy.pending_limit and self._flows.usage:
            self._unheard.add(flow_id)
            self._pending_until_ns[flow_id] = now_ns + _LONGEST_PENDING_NS
        elif self._is_nearly_full(now_ns):
            self._pending_until_ns[flow_id] = now_ns + lag_ns
        else:
            return
        self.pending_rate += self._flows.rate(flow_id)

    def on_time(self, now_ns: int, lag_ns: int) -> None:
        flows, until_ns = self._flows, self._pending_until_ns
        if not until_ns:
            return
        for flow_id in list(until_ns):
            if flow_id not in flows or until_ns[flow_id] <= now_ns:
                del until_ns[flow_id]
                self._unheard.discard(flow_id)
            elif flow_id in self._unheard and flows.usage and flows.usage(flow_id).sent_bytes:
                self._unheard.remove(flow_id)
                until_ns[flow_id] = now_ns + lag_ns
        self.pending_rate = sum(map(flows.rate, until_ns))

    def emergency_limit(self, policy: Policy) -> int:
        default = max(round(_EMERGENCY_SHARE * self._flows.declared_rate), LEAST_EMERGENCY_LIMIT)
        return default if policy.emergency_limit is None else policy.emergency_limit

    def has_emergency_room(self, policy: Policy) -> bool:
        self._emergencies = {flow_id for flow_id in self._emergencies if flow_id in self._flows}
        return sum(map(self._flows.rate, self._emergencies)) < self.emergency_limit(policy)

    def refusal(self, now_ns: int, rate: int, policy: Policy) -> Refusal | None:
        """For a flow that the marks would admit. One flow may always be pending."""
        if not self.pending_rate:
            return None
        # A video above the limit must not wait until no call at all is being set up.
        if (limit := policy.pending_limit) and self.pending_rate + min(rate, limit // 2) > limit:
            return "pending_limit"
        if self._is_nearly_full(now_ns) and self.pending_rate + rate > _REFILL_SHARE * self._full_rate:
            return "pre_congested"
        return None

    def _is_nearly_full(self, now_ns: int) -> bool:
        """Only a large aggregate is asked for so many flows at once that they overshoot."""
        flows = self._flows
        is_as_large = abs(flows.declared_rate - self._full_rate) <= 5 * _REFILL_SHARE * self._full_rate
        return now_ns - self._full_ns < _LATELY_FULL_NS and is_as_large and len(flows) * _REFILL_SHARE >= 0.5
