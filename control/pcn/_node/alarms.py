"""Conditions that an operator should look at. However often one is reported, it is announced sparingly."""

import logging
import threading
import time
from collections.abc import Callable
from datetime import UTC, datetime

from pcn._rules.alarm_kinds import AlarmKind
from pcn._rules.status import Alarm
from pcn._rules.text import printable

HOLD_SECONDS = 30
"""An alarm stays current for this long after its last report."""

MAX_ALARMS = 4096
ANNOUNCEMENTS_PER_MINUTE = 60

_log = logging.getLogger(__name__)


class Alarms:
    def __init__(self, publish: Callable[..., object], clock: Callable[[], float] = time.monotonic) -> None:
        self._publish, self._clock = publish, clock
        self._lock = threading.Lock()
        self._current: dict[tuple[str, str], tuple[Alarm, float]] = {}
        """With the time of the last report, by which it is also ordered."""
        self._minute_began, self._announced = clock(), 0

    def report(self, kind: AlarmKind, subject: str, message: str) -> None:
        """Raise an alarm, or keep it current. Only raising it is logged and published."""
        now, wall = self._clock(), datetime.now(UTC)
        with self._lock:
            self._expire(now)
            earlier, _ = self._current.pop((kind, subject), (None, now))
            first_seen, count = (earlier.first_seen, earlier.count + 1) if earlier else (wall, 1)
            alarm = Alarm(
                kind=kind,
                subject=subject,
                message=message,
                first_seen=first_seen,
                last_seen=wall,
                count=count,
            )
            self._current[kind, subject] = (alarm, now)
            if len(self._current) > MAX_ALARMS:
                del self._current[next(iter(self._current))]
            if earlier or not self._may_announce(now):
                return
        _log.warning("%s", printable(f"alarm {kind}: {subject}: {message}"))
        self._publish("alarm", alarm=alarm.model_dump(mode="json"))

    def clear(self, kind: str, subject: str) -> None:
        """For a condition that is known to be over."""
        with self._lock:
            self._current.pop((kind, subject), None)

    def current(self) -> list[Alarm]:
        """Oldest first."""
        with self._lock:
            self._expire(self._clock())
            return sorted((alarm for alarm, _ in self._current.values()), key=lambda alarm: alarm.first_seen)

    def _expire(self, now: float) -> None:
        while self._current:
            key, (_, reported) = next(iter(self._current.items()))
            if now - reported <= HOLD_SECONDS:
                return
            del self._current[key]

    def _may_announce(self, now: float) -> bool:
        if now - self._minute_began >= 60:
            self._minute_began, self._announced = now, 0
        self._announced += 1
        return self._announced <= ANNOUNCEMENTS_PER_MINUTE
