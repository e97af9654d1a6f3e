"""What other boundary nodes call, with the peer token."""

from fastapi import APIRouter, Request, Response

from pcn._rules.edge.messages import (
    EGRESS_FLOWS_PATH,
    PROBES_PATH,
    REPORTS_PATH,
    ExitChanges,
    ProbeAnswer,
    ProbeQuery,
    Report,
)
from pcn_api._dependencies import ThisNode
from pcn_api._outcomes import outcome_of

router = APIRouter(tags=["peer"])


@router.post(REPORTS_PATH, status_code=204)
async def receive_report(request: Request, report: Report) -> Response:
    """An egress's measurement of one interval. A stale, repeated or reordered one is ignored."""
    request.app.state.node.receive_report(report)
    return Response(status_code=204)


@router.post(PROBES_PATH)
async def get_probe_fate(node: ThisNode, query: ProbeQuery) -> ProbeAnswer:
    """How an ingress's PSDM probes arrived here."""
    return await outcome_of(node.submit_probe_query(query))


@router.post(EGRESS_FLOWS_PATH, status_code=204)
async def change_exits(node: ThisNode, changes: ExitChanges) -> None:
    """Which of an ingress's flows get their ECN or DSCP back as they leave here."""
    await outcome_of(node.submit_egress_changes(changes))
