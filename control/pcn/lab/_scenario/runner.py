"""Plays a scenario in real time."""

import sched
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing

from pcn._rules.counters import Counters
from pcn.lab import Lab, LabError
from pcn.lab._scenario.analysis import Record, analyse
from pcn.lab._scenario.demand import Request, requests
from pcn.lab._scenario.media import Media
from pcn.lab._scenario.model import Scenario
from pcn.lab._scenario.network import Network
from pcn.lab._scenario.outcome import Narrator
from pcn.lab._scenario.paths import Hop
from pcn.lab._scenario.result import Result
from pcn.lab._scenario.switchboard import Switchboard
from pcn.lab._scenario.tables import CallsTable, seconds

_READINGS_PER_SECOND = 5
_REQUESTS_AT_ONCE = 16
# Beyond the longest jitter, so that every packet of the last step is sent.
_OVERRUN_SECONDS = 0.15


def play(scenario: Scenario, name: str, narrator: Narrator) -> Result:
    narrator.progress(f"Starting {len(scenario.nodes)} nodes")
    with Lab() as lab:
        network = Network(lab, scenario)
        with closing(Media(lab, network)) as media:
            record = _Run(network, media, narrator.progress).play()
        for node, daemon in network.daemons.items():
            if daemon.process.returncode is not None:
                raise LabError(f"pcnd on {node} ended during the run\n{daemon.log}".rstrip())
    return analyse(scenario, name, record)


class _Run:
    """One thread keeps time. Whatever waits for a daemon is left to others."""

    def __init__(self, network: Network, media: Media, tell: Callable[[str], None]) -> None:
        self._network, self._media, self._tell = network, media, tell
        self._scenario = network.scenario
        self._switchboard = Switchboard(network, media)
        self._schedule = sched.scheduler(media.now, time.sleep)
        self._callers = ThreadPoolExecutor(_REQUESTS_AT_ONCE, "pcn-lab-caller")
        self._reader = ThreadPoolExecutor(1, "pcn-lab-reader")
        self._pending: list[Future[None]] = []
        self._readings: dict[Hop, list[tuple[float, Counters]]] = {hop: [] for hop in network.metered}

    def play(self) -> Record:
        end = seconds(self._scenario.duration)
        self._plan(end)
        try:
            while (now := self._media.now()) < end + _OVERRUN_SECONDS:
                # Other threads add hang-ups, so the next entry's time is not slept through.
                time.sleep(min(self._schedule.run(blocking=False) or 1, 0.02, end + _OVERRUN_SECONDS - now))
        finally:
            for pool in (self._callers, self._reader):
                pool.shutdown(cancel_futures=True)
        self._raise_failures()
        groups, client = self._scenario.calls.items() if self._scenario.pcn else (), self._network.client
        refusing_seconds = {group: self._refusing_seconds(calls) for group, calls in groups}
        alarms = [f"{a.kind} at {node}" for node in self._network.daemons for a in client(node).alarms()]
        time.sleep(max(self._longest_transit_seconds() - _OVERRUN_SECONDS, 0))
        calls = [call for call in self._switchboard.calls if call.asked_at < end]
        return Record(calls, self._media.counts(), self._readings, refusing_seconds, alarms)

    def _refusing_seconds(self, calls: CallsTable) -> float:
        return self._network.client(calls.source).aggregate(calls.target).counters.blocked_seconds

    def _plan(self, end: float) -> None:
        for event in self._scenario.events:
            change = self._network.fail if event.fail else self._network.restore
            self._schedule.enterabs(seconds(event.at), 0, change, (event.link,))
        for request in requests(self._scenario):
            self._schedule.enterabs(request.at, 1, self._delegate, (self._place, request))
        for number in range(int(end * _READINGS_PER_SECOND) + 1):
            self._schedule.enterabs(number / _READINGS_PER_SECOND, 2, self._look)

    def _delegate(self, task: Callable[[object], None], argument: object) -> None:
        self._pending.append(self._callers.submit(task, argument))

    def _place(self, request: Request) -> None:
        call = self._switchboard.place(request.group)
        if call.state != "refused" and request.at + request.hold_seconds < seconds(self._scenario.duration):
            hang_up = (self._switchboard.hang_up, call)
            self._schedule.enterabs(request.at + request.hold_seconds, 1, self._delegate, hang_up)

    def _look(self) -> None:
        self._raise_failures()
        self._pending.append(self._reader.submit(self._read_counters))
        count = self._switchboard.count
        self._tell(
            f"{self._media.now():4.1f} of {seconds(self._scenario.duration):g} s: {count('active')} calls "
            f"in progress, {count('refused')} refused, {count('terminated')} terminated"
        )

    def _read_counters(self) -> None:
        for hop, readings in self._readings.items():
            counters = self._network.client(hop.source).link_stats(hop.link).counters
            readings.append((self._media.now(), counters))

    def _raise_failures(self) -> None:
        for future in [future for future in self._pending if future.done()]:
            self._pending.remove(future)
            if not future.cancelled():
                future.result()

    def _longest_transit_seconds(self) -> float:
        links = self._scenario.links.values()
        return (
            sum(seconds(link.delay) + link.queue_seconds * bool(link.capacity) for link in links)
            + 2 * _OVERRUN_SECONDS
        )
