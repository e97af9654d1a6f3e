"""The event stream."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import suppress
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request
from fastapi.responses import StreamingResponse
from starlette.types import Receive, Scope, Send

from pcn._node.events import MISSED, Events
from pcn_api._access import caller_role
from pcn_api._dependencies import ThisNode

MAX_SUBSCRIBERS = 64
_KEEP_ALIVE_SECONDS = 15

router = APIRouter(tags=["status"])


class _Subscription(StreamingResponse):
    media_type = "text/event-stream"

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        subscribers, role = scope["app"].state.subscribers, caller_role(scope)
        if subscribers[role] >= MAX_SUBSCRIBERS:
            detail = f"at most {MAX_SUBSCRIBERS} clients of the {role} role can follow events at once"
            raise HTTPException(429, detail, {"Retry-After": "5"})
        subscribers[role] += 1
        try:
            await super().__call__(scope, receive, send)
        finally:
            subscribers[role] -= 1


@router.get("/v1/events", response_class=_Subscription)
async def get_events(
    node: ThisNode,
    request: Request,
    recent: Annotated[int, Query(ge=0, description="Begin with this many past events")] = 0,
    last_event_id: Annotated[int | None, Header(description="Resume after this event")] = None,
) -> _Subscription:
    """Server-sent events. An event of kind `missed` stands for any that are no longer kept."""
    position = node.events.id_before_last(recent) if last_event_id is None else last_event_id
    only_flows = caller_role(request.scope) == "flows-only"
    messages = _messages(node.events, position, only_flows, request.app.state.stopping)
    return _Subscription(messages, headers={"Cache-Control": "no-store", "X-Accel-Buffering": "no"})


async def _messages(
    events: Events, position: int, only_flows: bool, stopping: asyncio.Event
) -> AsyncIterator[str]:
    loop, news = asyncio.get_running_loop(), asyncio.Event()
    stop = asyncio.ensure_future(stopping.wait())
    stop.add_done_callback(lambda _: news.set())

    def wake() -> None:
        with suppress(RuntimeError):  # The loop has closed.
            if not news.is_set():
                loop.call_soon_threadsafe(news.set)

    try:
        with events.waking(wake):
            yield ": connected\n\n"
            keep_alive_at = loop.time() + _KEEP_ALIVE_SECONDS
            while not stopping.is_set():
                news.clear()
                if batch := events.after(position):
                    position = batch[-1].id
                else:
                    with suppress(TimeoutError):
                        await asyncio.wait_for(news.wait(), keep_alive_at - loop.time())
                text = "".join(
                    f"id: {event.id}\nevent: {event.kind}\ndata: {event.json}\n\n"
                    for event in batch
                    if not only_flows or event.kind.startswith(("flow_", MISSED))
                )
                if text or loop.time() >= keep_alive_at:
                    yield text or ": still here\n\n"
                    keep_alive_at = loop.time() + _KEEP_ALIVE_SECONDS
                elif batch:
                    await asyncio.sleep(0)  # Events that are filtered out must not hold the loop.
    finally:
        stop.cancel()
