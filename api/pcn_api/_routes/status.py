"""How the node is doing, and who is asking."""

from typing import Literal

from fastapi import APIRouter, Request
from fastapi.responses import PlainTextResponse
from pydantic import BaseModel

from pcn._rules.history import SampleList
from pcn._rules.status import AlarmList, Status
from pcn_api._access import Role
from pcn_api._config_file import config_file_warnings
from pcn_api._dependencies import ThisNode

router = APIRouter(tags=["status"])


class Health(BaseModel):
    status: Literal["ok"] = "ok"


class Caller(BaseModel):
    role: Role


@router.get("/healthz")
async def get_health() -> Health:
    """Answers while pcnd serves. Needs no token."""
    return Health()


@router.get("/v1/status")
def get_status(node: ThisNode, request: Request) -> Status:
    """Every link's stats, every peer's aggregate, and the alarms."""
    status = node.status()
    status.warnings += config_file_warnings(request.app.state.config_file, node.config())
    return status


@router.get("/v1/history")
def get_history(node: ThisNode, link: str) -> SampleList:
    """A link's rates for each second of the last ten minutes, since pcnd started."""
    return node.link_history(link)


@router.get("/v1/alarms")
async def get_alarms(node: ThisNode) -> AlarmList:
    """The current alarms, oldest first."""
    return AlarmList(items=node.alarms())


@router.get("/v1/caller")
async def get_caller(request: Request) -> Caller:
    """The role of the token sent. On the Unix socket it is admin."""
    return Caller(role=getattr(request.state, "role", "admin"))


@router.get("/metrics", response_class=PlainTextResponse)
def get_metrics(node: ThisNode) -> PlainTextResponse:
    """The node's status in Prometheus's text format."""
    from pcn_api._metrics import exposition  # Late, so that a node that nobody scrapes never loads it.

    return PlainTextResponse(exposition(node.status()), media_type="text/plain; version=0.0.4")
