"""Reads the counters of watched links often enough to see their bursts, at no cost to the packet path."""

import logging
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from pcn._dataplane.tallies import Tallies
from pcn._errors import PcnError
from pcn._rules.domain import Marking
from pcn._rules.envelope import READING_PERIOD_NS, WINDOW_NS, Envelope
from pcn._rules.link_plan import LinkPlan
from pcn._rules.suggestion import Suggestion, suggest
from pcn._rules.units import NS_PER_SECOND

_REST_PER_WORK = 25
"""With very many watched links, the readings grow rarer rather than take more of a CPU."""
_LONGEST_READING_NS = 2_000_000
"""A reading that took longer was interrupted, so its time is not known."""

_log = logging.getLogger(__name__)


class LinkSampler:
    """Has a thread only while some link is watched."""

    def __init__(self, tallies: Tallies) -> None:
        self._tallies = tallies
        self._lock = threading.Lock()
        self._links: dict[str, tuple[LinkPlan, Envelope]] = {}
        self._thread: threading.Thread | None = None

    @contextmanager
    def changing_to(self, watched: Mapping[str, LinkPlan]) -> Iterator[None]:
        """Holds readings off while the maps change. What a link has seen outlasts a change of its rates."""
        with self._lock:
            yield
            self._links = {name: (plan, self._envelope(name, plan)) for name, plan in watched.items()}
            if watched and not self._thread:
                self._thread = threading.Thread(target=self._run, name="pcn-sample", daemon=True)
                self._thread.start()

    def _envelope(self, name: str, plan: LinkPlan) -> Envelope:
        before, envelope = self._links.get(name, (plan, Envelope()))
        is_same_traffic = (before.table, before.overhead_bytes) == (plan.table, plan.overhead_bytes)
        return envelope if is_same_traffic else Envelope()

    def suggestion(self, name: str, marking: Marking) -> Suggestion | None:
        with self._lock:
            if name not in self._links:
                return None
            plan, envelope = self._links[name]
            return next(iter(suggest(envelope, (WINDOW_NS,), plan, marking)), None)

    def _run(self) -> None:
        while True:
            began = time.thread_time()
            with self._lock:
                try:
                    self._read_all()
                except PcnError as error:  # The node's own reading, each second, raises the alarm.
                    _log.debug("cannot read a watched link's counters: %s", error)
                if not self._links:
                    self._thread = None
                    return
            time.sleep(max(READING_PERIOD_NS / NS_PER_SECOND, _REST_PER_WORK * (time.thread_time() - began)))

    def _read_all(self) -> None:
        for name, (plan, envelope) in self._links.items():
            if name not in self._tallies:  # A change failed half way.
                continue
            before_ns = time.monotonic_ns()
            counters, _ = self._tallies.read(name)
            now_ns = time.monotonic_ns()
            if now_ns - before_ns <= _LONGEST_READING_NS:
                envelope.take(now_ns, sum(getattr(counters, each).bytes for each in plan.metered_counters))

    def close(self) -> None:
        with self.changing_to({}):
            pass
