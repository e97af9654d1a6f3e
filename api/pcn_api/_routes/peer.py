"""What other boundary nodes call, each with its token and in its own name."""

from fastapi import APIRouter, Request, Response

from pcn._rules.edge.messages import (
    EXITS_PATH,
    PROBES_PATH,
    REPORTS_PATH,
    ExitChanges,
    ProbeAnswer,
    ProbeQuery,
    Report,
)
from pcn_api._access import require_sender
from pcn_api._dependencies import ThisNode

router = APIRouter(tags=["peer"])


@router.post(REPORTS_PATH, status_code=204)
async def receive_report(request: Request, report: Report) -> Response:
    """An egress's measurement of one interval. A stale, repeated or reordered one is ignored."""
    require_sender(request.scope, report.sender)
    request.app.state.node._edge.receive_report(report)
    return Response(status_code=204)


@router.post(PROBES_PATH)
def get_probe_fate(node: ThisNode, request: Request, query: ProbeQuery) -> ProbeAnswer:
    """How an ingress's PSDM probe arrived here."""
    require_sender(request.scope, query.sender)
    return ProbeAnswer(fate=node._edge.probe_fate(query))


@router.post(EXITS_PATH, status_code=204)
def change_exits(node: ThisNode, request: Request, changes: ExitChanges) -> None:
    """Which of an ingress's flows get their ECN or DSCP back as they leave here."""
    require_sender(request.scope, changes.sender)
    node._edge.change_exits(changes)
