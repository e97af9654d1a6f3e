"""The one event loop that owns a boundary node's state, and the way into it from other threads."""

import asyncio
import inspect
import logging
import threading
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any, TypeVar, overload

from pcn._errors import BlockedError, PcnError
from pcn._node.mailbox import Mailbox

Result = TypeVar("Result")

SLICE = 256
"""Flows handled at a stretch: a few milliseconds of work, after which a measurement may have its turn."""

_REST_AFTER_FAILURE_SECONDS = 0.05

_log = logging.getLogger(__name__)


def stopping() -> BlockedError:
    return BlockedError("the edge is stopping; ask again", code="stopping")


async def in_slices(items: Sequence[Result], size: int = SLICE) -> AsyncIterator[Sequence[Result]]:
    for start in range(0, len(items), size):
        if start:
            await asyncio.sleep(0)
        yield items[start : start + size]


class EdgeLoop:
    """`report_fault` takes the name of a job that has failed, and the cause."""

    def __init__(self, report_fault: Callable[[str, str], None]) -> None:
        self._report_fault = report_fault
        self._loop = asyncio.new_event_loop()
        self._mailbox = Mailbox(self._loop)
        self._requests: set[asyncio.Future[None]] = set()
        self._jobs: list[asyncio.Task[None]] = []
        self._traced: set[str] = set()
        self._gate = threading.Lock()
        self._is_open = True
        self._thread = threading.Thread(target=self._loop.run_forever, name="pcn-edge", daemon=True)
        self._thread.start()

    @overload
    def submit(self, work: Callable[..., Awaitable[Result]], *arguments: Any) -> Future[Result]: ...
    @overload
    def submit(self, work: Callable[..., Result], *arguments: Any) -> Future[Result]: ...
    def submit(self, work: Callable[..., object], *arguments: Any) -> Future[Any]:
        """From any thread. Never waits, and the work cannot be cancelled."""
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()
        with self._gate:  # So that nothing is left unanswered behind `close`.
            if not self._is_open:
                raise stopping()
            self._mailbox.post(partial(self._begin, future, partial(work, *arguments)))
        return future

    def _begin(self, future: Future[Any], work: Callable[[], object]) -> None:
        try:
            result = work()
        except Exception as error:
            future.set_exception(error)
            return
        if not inspect.isawaitable(result):
            future.set_result(result)
            return
        self._requests.add(task := asyncio.ensure_future(result))
        task.add_done_callback(partial(self._end, future))

    def _end(self, future: Future[Any], task: asyncio.Future[Any]) -> None:
        self._requests.remove(task)
        if error := task.exception():
            future.set_exception(error)
        else:
            future.set_result(task.result())

    def post(self, name: str, work: Callable[[], object]) -> None:
        """From any thread: work whose outcome nobody waits for."""
        self._mailbox.post(partial(self._attempt, name, work))

    def _attempt(self, name: str, work: Callable[[], object]) -> None:
        try:
            if self._is_open:
                work()
        except Exception as error:
            self._note_failure(name, error)

    def repeat(self, name: str, turn: Callable[[], Awaitable[object]]) -> None:
        """On the loop. `turn` must wait for something."""
        self._jobs.append(self._loop.create_task(self._repeat(name, turn)))

    async def _repeat(self, name: str, turn: Callable[[], Awaitable[object]]) -> None:
        while True:
            try:
                await turn()
            except Exception as error:
                self._note_failure(name, error)
                await asyncio.sleep(_REST_AFTER_FAILURE_SECONDS)

    def _note_failure(self, name: str, error: Exception) -> None:
        if not isinstance(error, PcnError) and name not in self._traced:
            self._traced.add(name)
            _log.error("the edge's %s met an unexpected error", name, exc_info=error)
        self._report_fault(name, str(error) or type(error).__name__)

    def close(self, finish: Callable[[], Awaitable[object]]) -> None:
        """Lets the requests under way end, stops the jobs, and then awaits `finish`."""

        async def wind_down() -> None:
            await asyncio.gather(*self._requests, return_exceptions=True)
            for job in self._jobs:
                job.cancel()
            await finish()
            await asyncio.gather(*asyncio.all_tasks() - {asyncio.current_task()}, return_exceptions=True)

        with self._gate:
            self._is_open = False
        asyncio.run_coroutine_threadsafe(wind_down(), self._loop).result()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()
