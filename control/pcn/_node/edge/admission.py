"""Whether a flow may enter, and what its egress must be asked first (RFC 6661 section 3.3.1, and PSDM)."""

import secrets
import time

from pcn._errors import BlockedError, KernelError
from pcn._node.edge.channel import PeerError
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.state import EdgeState
from pcn._rules.edge.admission_cap import AdmissionCap

_MAX_WAITING_FOR_A_PEER = 1024


class Admission:
    """Each refusal is a BlockedError."""

    def __init__(self, state: EdgeState) -> None:
        self._state = state
        self._cap: AdmissionCap | None = None

    def follow(self) -> None:
        setup = self._state.setup
        per_second = setup.edge.max_admissions_per_second
        self._cap = AdmissionCap(per_second, setup.interval_ns) if per_second else None

    def check_path(self, record: FlowRecord) -> None:
        """By what is known already. It changes nothing."""
        name = record.peer
        point = self._state.peers[name].point
        if point.refuses_flows:
            if point.latest is None:
                message = f"{name} is not reporting, so the path to it is unknown; see `pcn status` on both"
                raise BlockedError(message, code="peer_silent")
            raise BlockedError(
                f"the path to {name} is pre-congested: {point.latest.cle:.1%} of its traffic is marked, "
                f"and the limit is {point.policy.cle_limit:.1%}; ask again later",
                code="pre_congested",
            )

    def check_table(self) -> None:
        table = self._state.table
        if len(table.by_id) - len(table.terminated) >= (most := self._state.setup.edge.max_flows):
            message = f"the flow table is full at {most:,} flows; end some, or raise edge.max_flows"
            raise BlockedError(message, code="table_full")

    async def decide(self, record: FlowRecord) -> None:
        """`record` has the load that would be added."""
        self.check_path(record)
        if (cap := self._cap) and not cap.take(time.monotonic_ns()):
            message = f"edge.max_admissions_per_second ({cap.per_second:g}) is reached; ask again later"
            raise BlockedError(message, code="admission_rate")
        setup, peer = self._state.setup, self._state.peers[record.peer]
        must_ask = peer.point.policy.probes or setup.egress_wish(record)
        if must_ask and peer.signalling.waiting >= _MAX_WAITING_FOR_A_PEER:
            raise BlockedError(f"too many requests wait for {record.peer}; ask again later", code="peer_busy")
        if peer.point.policy.probes:
            await self._probe(record)

    async def _probe(self, record: FlowRecord) -> None:
        name, peer, probe_id = record.peer, self._state.peers[record.peer], secrets.randbits(64)
        try:
            self._state.maps.send_probe(record.key, name, probe_id)
            fate = await peer.signalling.fate_of(probe_id)
        except (PeerError, KernelError) as error:
            raise BlockedError(f"the path to {name} cannot be probed: {error}", code="probe_failed") from None
        is_admitted = peer.point.on_probe(time.monotonic_ns(), arrived_unmarked=fate == "unmarked")
        if fate == "absent":
            cause = f"the path is overloaded, or {record.key.dst} is not routed there"
            raise BlockedError(f"a probe did not reach {name}; {cause}", code="probe_lost")
        if not is_admitted:
            message = f"the path to {name} is pre-congested: a probe was marked; ask again later"
            raise BlockedError(message, code="probe_marked")

    async def agree(self, record: FlowRecord) -> None:
        """Unless the egress agrees to restore the flow's ECN and DSCP, the flow goes without them."""
        try:
            if wish := self._state.setup.egress_wish(record):
                await self._state.peers[record.peer].signalling.agree(record.key, wish)
        except PeerError as error:
            self._state.withdraw(record)
            record.ecn, record.dscp = False, None
            message = f"a flow was admitted without its ECN or DSCP: {error}"
            self._state.alarms.report("exit_not_agreed", record.peer, message)
