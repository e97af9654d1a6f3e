"""Follows the calls and the lines while the scenario waits, and tells what happens."""

import time
from collections import Counter
from collections.abc import Callable

from pcn._rules.status import Rates
from pcn.lab import wait_until
from pcn.lab._scenario.outcome import Narrator
from pcn.lab._sip.outcome import CallRecord, Sample
from pcn.lab._sip.phones import Entry, Happening, Phones
from pcn.lab._sip.rtp import RtpCounter
from pcn.lab._sip.trunk import Trunk

_SAMPLE_SECONDS = 0.2

_WORDS: dict[Happening, tuple[str, str]] = {
    "connected": ("200 OK   connected", "green"),
    "refused": ("503      refused", "yellow"),
    "hung_up": ("BYE      hung up by Kamailio", "red"),
}


class Recorder:
    def __init__(self, trunk: Trunk, narrator: Narrator) -> None:
        self._core, self._line_names = trunk.daemons["core"].client, list(trunk.lines)
        self._narrator = narrator
        self._rtp = RtpCounter(trunk)
        self.phones = Phones(trunk)
        self._began = time.monotonic()
        self._bytes: Counter[str] = Counter()
        self.entries: list[Entry] = []
        self.calls: dict[str, CallRecord] = {}
        self.samples: list[Sample] = []

    @property
    def seconds(self) -> float:
        return round(time.monotonic() - self._began, 3)

    def calls_that_are(self, state: Happening) -> list[CallRecord]:
        return [call for call in self.calls.values() if call.state == state]

    def tell(self, text: str, style: str = "bold") -> None:
        self._narrator.event(f"{self.seconds:5.1f} s  {text}", style)

    def wait_until(self, condition: Callable[[], object], what: str) -> None:
        def look() -> object:
            self._follow_calls()
            if self.seconds >= self._sampled_seconds + _SAMPLE_SECONDS:
                self._sample()
            return condition()

        wait_until(look, what)

    def count_packets(self) -> None:
        self._follow_calls()
        self._sample()
        deliveries = self._rtp.by_callee_port()
        for _, call_id, port in self.entries:
            if port in deliveries:
                self.calls[call_id].packets_sent, self.calls[call_id].packets_received = deliveries[port]

    @property
    def _sampled_seconds(self) -> float:
        return self.samples[-1].seconds if self.samples else 0.0

    def _follow_calls(self) -> None:
        for entry in self.phones.entries()[len(self.entries) :]:
            self.entries.append(entry)
            new = CallRecord(call_id=entry.call_id, state=entry.what, started_seconds=self.seconds)
            call = self.calls.setdefault(entry.call_id, new)
            call.state, call.ended_seconds = entry.what, None if entry.what == "connected" else self.seconds
            if entry.what in _WORDS:
                words, colour = _WORDS[entry.what]
                number, in_progress = entry.call_id.partition("-")[0], len(self.calls_that_are("connected"))
                self.tell(f"call {number:>3}  {words}; {in_progress} in progress", colour)

    def _sample(self) -> None:
        self._rtp.collect()
        totals: Counter[str] = Counter()
        for line in self._line_names:
            totals.update({name: count.bytes for name, count in self._core.link_stats(line).counters})
        now = self.seconds
        elapsed = max(now - self._sampled_seconds, 0.001)
        rates = Rates(**{name: round(8 * size / elapsed) for name, size in (totals - self._bytes).items()})
        self.samples.append(Sample(seconds=now, calls=len(self.calls_that_are("connected")), rates=rates))
        self._bytes = totals
