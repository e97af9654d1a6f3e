"""Puts a request to its aggregate's decision point, and words the answer."""

import logging
import time

from pcn._errors import BlockedError
from pcn._node.edge.flows import FlowRecord
from pcn._node.edge.state import EdgeState
from pcn._rules.edge.admission import Refusal
from pcn._rules.edge.decision import DecisionPoint
from pcn._rules.units import format_rate

_log = logging.getLogger(__name__)


def check_path(state: EdgeState, peer: str, rate: int, emergency: bool = False) -> bool:
    """Raises BlockedError, or says whether the flow passes only as an emergency. It changes nothing."""
    point = state.peers[peer].point
    if refusal := point.refusal(time.monotonic_ns(), rate):
        refuse(state, peer, _error(refusal, peer, point), emergency)
    return refusal is not None


def refuse(state: EdgeState, peer: str, refusal: BlockedError, emergency: bool) -> None:
    """Raises the refusal, unless this is an emergency and the limit has room for it."""
    point = state.peers[peer].point
    if not emergency:
        raise refusal
    if not point.has_emergency_room:
        limit = format_rate(point.allowances.emergency_limit(point.policy))
        message = f"emergency flows to {peer} have used up edge.emergency_limit ({limit}), and {refusal}"
        raise BlockedError(message, code="emergency_limit")


def note_admitted(state: EdgeState, record: FlowRecord, is_exception: bool = False) -> None:
    """Call it as soon as the flow is in the table, so that the next request allows for it."""
    state.peers[record.peer].point.on_admitted(time.monotonic_ns(), record.id, is_exception)
    if is_exception:
        _log.warning("emergency flow %s to %s is admitted while others are refused", record.id, record.peer)
        state.publish("emergency_admitted", flow=record.view().model_dump(mode="json"))


def _error(refusal: Refusal, peer: str, point: DecisionPoint) -> BlockedError:
    policy = point.policy
    match refusal:
        case "peer_silent":
            message = f"{peer} is not reporting, so the path to it is unknown; see `pcn status` on both"
        case "path_loss":
            message = f"{point.delivery.loss:.0%} of the traffic to {peer} does not arrive; see `pcn status`"
        case "pending_limit":
            limit = format_rate(policy.pending_limit or 0)
            message = f"flows to {peer} that have yet to send fill edge.pending_limit ({limit}); ask again later"
        case "pre_congested" if point.latest and point.state == "block":
            message = (
                f"the path to {peer} is pre-congested: {point.latest.cle:.1%} of its traffic is marked, "
                f"and the limit is {policy.cle_limit:.1%}; ask again later"
            )
        case "pre_congested":
            message = f"the path to {peer} was full a moment ago, and has just been refilled; ask again later"
    return BlockedError(message, code=refusal)
