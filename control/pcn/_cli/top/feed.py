"""The latest word from pcnd. Threads fetch it, so that a pcnd that hangs cannot freeze the screen."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress

from pcn._client.client import Client
from pcn._errors import PcnError
from pcn._rules.status import Event, Status

_KEPT_EVENTS = 5
_RECENT_EVENTS = 500
_PATIENCE_SECONDS = 5


class Feed:
    def __init__(self, client: Client, first: Status, interval_seconds: float) -> None:
        self.status = first
        self.events: tuple[Event, ...] = ()
        """Newest first. A termination round stands for its flows, which are left out."""
        self._client, self._interval_seconds = client, interval_seconds
        self._answered_at = time.monotonic()
        self._failure = ""
        self._last_event_id: int | None = None
        self._stopping = threading.Event()

    def __enter__(self) -> "Feed":
        for step in (self._poll, self._follow_events):
            threading.Thread(target=self._repeat, args=[step], daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()

    def trouble(self) -> str:
        """Empty while the status is current."""
        age_seconds = time.monotonic() - self._answered_at
        if not self._failure and age_seconds < self._interval_seconds + _PATIENCE_SECONDS:
            return ""
        return f"Figures are {age_seconds:.0f} s old; trying again: {self._failure or 'pcnd does not answer'}"

    def _repeat(self, step: Callable[[], None]) -> None:
        try:
            step()
            while not self._stopping.wait(self._interval_seconds):
                step()
        except Exception:
            if not self._stopping.is_set():  # Otherwise the client was closed under this thread.
                raise

    def _poll(self) -> None:
        try:
            self.status = self._client.status()
        except PcnError as error:
            self._failure = str(error)
        else:
            self._answered_at, self._failure = time.monotonic(), ""

    def _follow_events(self) -> None:
        with suppress(PcnError):  # The poll reports it.
            for event in self._client.events(recent=_RECENT_EVENTS, after=self._last_event_id):
                self._last_event_id = event.id
                if not event.kind.startswith("flow_"):
                    self.events = (event, *self.events)[:_KEPT_EVENTS]
