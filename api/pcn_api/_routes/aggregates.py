"""The traffic between this boundary node and each peer."""

from fastapi import APIRouter

from pcn._rules.edge.aggregate import Aggregate, AggregateList
from pcn_api._dependencies import ThisNode

router = APIRouter(prefix="/v1/aggregates", tags=["flows"])


@router.get("")
def list_aggregates(node: ThisNode) -> AggregateList:
    """Every peer's admission state, rates and counters."""
    return AggregateList(items=node.aggregates())


@router.get("/{peer:path}")  # A name may hold a slash.
def get_aggregate(node: ThisNode, peer: str) -> Aggregate:
    """One peer's admission state, rates and counters."""
    return node.aggregate(peer)
