"""What other boundary nodes call, each with its token and in its own name."""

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
from pcn_api._access import require_sender
from pcn_api._dependencies import ThisNode
from pcn_api._outcomes import outcome_of

router = APIRouter(tags=["peer"])


@router.post(REPORTS_PATH, status_code=204)
async def receive_report(request: Request, report: Report) -> Response:
    """An egress's measurement of one interval. A stale, repeated or reordered one is ignored."""
    require_sender(request.scope, report.sender)
    request.app.state.node.receive_report(report)
    return Response(status_code=204)


@router.post(PROBES_PATH)
async def get_probe_fate(node: ThisNode, request: Request, query: ProbeQuery) -> ProbeAnswer:
    """How an ingress's PSDM probes arrived here."""
    require_sender(request.scope, query.sender)
    return await outcome_of(node.submit_probe_query(query))


@router.post(EGRESS_FLOWS_PATH, status_code=204)
async def change_exits(node: ThisNode, request: Request, changes: ExitChanges) -> None:
    """Which of an ingress's flows get their ECN or DSCP back as they leave here."""
    require_sender(request.scope, changes.sender)
    await outcome_of(node.submit_egress_changes(changes))
