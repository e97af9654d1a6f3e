"""Calls that other threads leave for an event loop."""

import asyncio
from collections import deque
from collections.abc import Callable
from contextlib import suppress


class Mailbox:
    """Wakes the loop once for all that is ready, where `call_soon_threadsafe` would for each."""

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._calls: deque[Callable[[], object]] = deque()
        self._is_waking = False

    def post(self, call: Callable[[], object]) -> None:
        """`call` must not raise."""
        self._calls.append(call)
        if not self._is_waking:
            self._is_waking = True
            with suppress(RuntimeError):  # The loop has closed.
                self._loop.call_soon_threadsafe(self._deliver)

    def _deliver(self) -> None:
        self._is_waking = False  # First, so that whatever comes after the last look wakes it again.
        for _ in range(len(self._calls)):
            self._calls.popleft()()
