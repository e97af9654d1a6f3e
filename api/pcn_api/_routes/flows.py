"""Flows: asking for admission, listing and releasing."""

from typing import Annotated, Any

from fastapi import APIRouter, Body, Query, Request, Response

from pcn._rules.edge.flow import Flow, FlowPage, FlowQuery, FlowRequest
from pcn_api._dependencies import ThisNode
from pcn_api._outcomes import outcome_of
from pcn_api._problems import documented

router = APIRouter(prefix="/v1/flows", tags=["flows"])

_JSON = "application/json"
_BLOCKED = documented("PCN or a limit refuses the flow") | {
    "headers": {"Retry-After": {"description": "Seconds", "schema": {"type": "integer"}}}
}


@router.post("", status_code=201, response_model=Flow, responses={503: _BLOCKED})
async def add_flow(request: Request, flow: FlowRequest) -> Response:
    """Ask for one direction of a call or stream to be admitted. It is stored before it is acknowledged."""
    admitted = await outcome_of(request.app.state.node.submit_flow(flow))
    return Response(admitted.model_dump_json(), 201, {"Location": f"{router.prefix}/{admitted.id}"}, _JSON)


@router.get("", response_model=FlowPage)
def list_flows(node: ThisNode, query: Annotated[FlowQuery, Query()]) -> Response:
    """A page of flows, oldest first."""
    # Written out here, since on the event loop a long page would hold up the peers' reports.
    return Response(node.flow_page(query).model_dump_json(), media_type=_JSON)


@router.get("/{id}")
def get_flow(node: ThisNode, id: str) -> Flow:
    """One flow, admitted or terminated."""
    return node.flow(id)


@router.patch("/{id}", responses={503: _BLOCKED})
async def patch_flow(
    node: ThisNode,
    id: str,
    changes: Annotated[
        dict[str, Any], Body(media_type="application/merge-patch+json", examples=[{"rate": "1Mbit"}])
    ],
) -> Flow:
    """Change a flow in place by JSON merge patch. Only added load can be refused; then nothing changes."""
    return await outcome_of(node.submit_change(id, changes))


@router.delete("/{id}", status_code=204)
async def delete_flow(node: ThisNode, id: str) -> None:
    """Release a flow, admitted or terminated."""
    await outcome_of(node.submit_release(id))
