"""The two requests that come a thousand times a second, served ahead of FastAPI's routing.

That routing takes several times as long as the work itself. A body that is not valid goes on to the ordinary
route, which explains its faults and holds the schema.
"""

from collections.abc import Awaitable, Callable
from typing import Any

from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pcn._errors import PcnError
from pcn._rules.edge.flow import FlowRequest
from pcn._rules.edge.messages import REPORTS_PATH, Report
from pcn_api._routes import flows, peer

_POSTS: dict[str, tuple[type[BaseModel], Callable[[Request, Any], Awaitable[Response]]]] = {
    flows.router.prefix: (FlowRequest, flows.add_flow),
    REPORTS_PATH: (Report, peer.receive_report),
}


class FastRoutes:
    """Needs LimitBody in front of it, which hands over a body whole."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "POST" or scope["path"] not in _POSTS:
            return await self._app(scope, receive, send)
        model, route = _POSTS[scope["path"]]
        unread = [await receive()]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        try:
            document = model.model_validate_json(unread[0].get("body", b""))
        except ValidationError:
            return await self._app(scope, replay, send)
        request = Request(scope)
        try:
            response = await route(request, document)
        except PcnError as error:
            response = await request.app.exception_handlers[PcnError](request, error)
        return await response(scope, receive, send)
