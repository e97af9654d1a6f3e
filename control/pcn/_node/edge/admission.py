"""Whether a flow may enter, and what its egress must be asked first (RFC 6661 section 3.3.1, and PSDM)."""

import logging
import secrets
import socket
import time
from copy import copy

from pcn._dataplane.edge.interface import FlowKey
from pcn._errors import BlockedError, KernelError
from pcn._node.edge.channel import PeerError
from pcn._node.edge.record import FlowRecord
from pcn._node.edge.state import EdgeState
from pcn._rules.edge.admission import Refusal
from pcn._rules.edge.admission_cap import AdmissionCap
from pcn._rules.edge.decision import DecisionPoint
from pcn._rules.edge.flow import Admissible, AdmissionQuery
from pcn._rules.interfaces import address_in
from pcn._rules.units import format_rate

_MAX_WAITING_FOR_A_PEER = 1024
_DISCARD_PORT = 9

_log = logging.getLogger(__name__)


class Admission:
    """Each refusal is a BlockedError."""

    def __init__(self, state: EdgeState) -> None:
        self._state = state
        self._cap: AdmissionCap | None = None

    def follow(self) -> None:
        setup = self._state.setup
        per_second = setup.edge.max_admissions_per_second
        self._cap = AdmissionCap(per_second, setup.interval_ns) if per_second else None

    def check_path(self, record: FlowRecord) -> bool:
        """By what is known already; it changes nothing. True if the flow passes only as an emergency."""
        point = self._state.peers[record.peer].point
        if refusal := point.refusal(time.monotonic_ns(), record.rate):
            self._refuse(record, BlockedError(_reason(refusal, record.peer, point), code=refusal))
        return refusal is not None

    def _refuse(self, record: FlowRecord, refusal: BlockedError) -> None:
        """Returns only for an emergency flow within the limit."""
        if not record.emergency or (peer := self._state.peers.get(record.peer)) is None:
            raise refusal
        if not peer.point.has_emergency_room:
            limit = format_rate(peer.point.allowances.emergency_limit(peer.point.policy))
            message = f"emergency flows have used up edge.emergency_limit ({limit}), and {refusal}"
            raise BlockedError(message, code="emergency_limit")

    def note_admitted(self, record: FlowRecord, added_rate: int) -> None:
        """As soon as the flow is in the table, so that the next request allows for it."""
        point, now_ns = self._state.peers[record.peer].point, time.monotonic_ns()
        is_awaited = bool(point.policy.pending_limit) and not record.learnt
        if point.own_link and not is_awaited:
            point.own_link.note_admitted(now_ns, added_rate)
        if not point.own_link or is_awaited or record.is_exception:
            point.on_admitted(now_ns, record.id, record.is_exception)
        if record.is_exception:
            _log.warning(
                "emergency flow %s to %s is admitted while others are refused", record.id, record.peer
            )
            self._state.publish("emergency_admitted", flow=record.view().model_dump(mode="json"))

    def check_table(self) -> None:
        if self._state.table.admitted_count >= (most := self._state.setup.edge.max_flows):
            message = f"the flow table is full at {most:,} flows; end some, or raise edge.max_flows"
            raise BlockedError(message, code="table_full")

    async def foresee(self, query: AdmissionQuery) -> Admissible:
        """As for a flow, but nothing is admitted or counted. A PSDM probe goes between discard ports."""
        setup, dst = self._state.setup, query.dst
        src = next((address_in(p) for p in setup.edge.prefixes or () if p.version == dst.version), dst)
        key, peer = (
            FlowKey(src, dst, socket.IPPROTO_UDP, _DISCARD_PORT, _DISCARD_PORT),
            self._state.route(None, dst),
        )
        self.check_table()
        await self.decide(
            FlowRecord("", key, peer, query.rate, 0, False, None, None, 0, emergency=query.emergency), False
        )
        return Admissible(peer=peer)

    async def decide(self, record: FlowRecord, counts: bool = True) -> bool:
        """`record` has the load that would be added. True if it passes only as an emergency."""
        if self.check_path(record):
            return True
        try:
            await self._ask(record, self._cap if counts else copy(self._cap))
        except BlockedError as refusal:
            self._refuse(record, refusal)
            return True
        # Others may have been admitted while its probe was out.
        return record.peer in self._state.peers and self.check_path(record)

    async def _ask(self, record: FlowRecord, cap: AdmissionCap | None) -> None:
        if cap and not cap.take(time.monotonic_ns()):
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


def _reason(refusal: Refusal, peer: str, point: DecisionPoint) -> str:
    match refusal:
        case "peer_silent":
            return f"{peer} is not reporting, so the path to it is unknown; see `pcn status` on both"
        case "path_loss":
            return f"{point.delivery.loss:.0%} of the traffic to {peer} does not arrive; see `pcn status`"
        case "pending_limit" if point.own_link:
            return f"the line to {peer} will be full once its new flows send; ask again later"
        case "pending_limit":
            limit = format_rate(point.policy.pending_limit or 0)
            return f"flows to {peer} that have yet to send fill edge.pending_limit ({limit}); ask again later"
        case "pre_congested" if link := point.own_link:
            spare, whole = format_rate(max(link.spare_rate, 0)), format_rate(link.admissible_rate)
            return f"the line to {peer} is full: calls may take {whole}, and {spare} is left; ask again later"
        case "pre_congested" if point.latest and point.state == "block":
            return (
                f"the path to {peer} is pre-congested: {point.latest.cle:.1%} of its traffic is marked, "
                f"and the limit is {point.policy.cle_limit:.1%}; ask again later"
            )
        case _:
            return f"the path to {peer} was full a moment ago, and has just been refilled; ask again later"
