"""All that this node says to one peer: reports, questions about probes, and what to restore as flows leave.

The ingress's flows are the truth about the last. It sends them all again whenever either node has restarted,
so the egress stores nothing, and nothing lingers after a crash.
"""

import asyncio
import secrets
import time
from collections import OrderedDict
from collections.abc import Callable, Coroutine, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from pydantic import ValidationError

from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import EgressFlow
from pcn._node.alarms import Alarms
from pcn._node.edge.channel import MAX_UNANSWERED, Channel, PeerError
from pcn._node.peer_credentials import PeerCredentials
from pcn._rules.edge.messages import (
    EGRESS_FLOWS_PATH,
    MAX_PROBES_PER_QUERY,
    PROBES_PATH,
    REPORTS_PATH,
    Exit,
    ExitChanges,
    ProbeAnswer,
    ProbeFate,
    ProbeQuery,
    Report,
)

_REPORT_SECONDS, _QUESTION_SECONDS = 3.0, 1.5
_RETRY_SECONDS, _LONGEST_RETRY_SECONDS = 0.25, 4.0
# Hundreds of failing peers are tried less often. One that is heard from is tried at once all the same.
_RETRIES_PER_SECOND = 50
# The question may overtake the probe, which waits in the PCN queue or for a neighbour's address.
_PROBE_SECONDS, _ASK_AGAIN_SECONDS = 0.2, 0.01
# This many stay under 16 KiB. pcnd takes only a few larger bodies at once.
_CHANGES_PER_MESSAGE = 60


class Signalling:
    """Reports have a connection of their own, so that no question holds one up.

    `heading` holds the fields with which every message begins.
    """

    def __init__(
        self, url: str, heading: dict[str, Any], credentials: PeerCredentials, alarms: Alarms
    ) -> None:
        self.heading, self._peer, self._credentials, self._alarms = (
            heading,
            heading["receiver"],
            credentials,
            alarms,
        )
        self.is_failing, self._longest_retry_seconds = False, _LONGEST_RETRY_SECONDS
        self._connect(url)
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._probes: dict[int, tuple[float, asyncio.Future[ProbeFate]]] = {}
        self._wanted: dict[FlowKey, EgressFlow] = {}
        self._untold: OrderedDict[FlowKey, None] = OrderedDict()
        self._awaited: dict[FlowKey, asyncio.Future[None]] = {}
        self._generation, self._is_complete = secrets.token_hex(8), False
        self._is_closed = False

    def _connect(self, url: str) -> None:
        self._url, self._quiet_until, self._retry_seconds = url, 0.0, _RETRY_SECONDS
        self._reports = Channel(url, self._credentials, _REPORT_SECONDS)
        self._questions = Channel(url, self._credentials, _QUESTION_SECONDS)

    def follow(self, url: str, heading: dict[str, Any]) -> None:
        self.heading = heading
        if url != self._url:
            old = self._reports, self._questions
            for channel in old:
                channel.close("its url has changed")
            self._connect(url)
            self._reports.written = old[0].written
            self.start_over()

    def close(self) -> None:
        self._is_closed = True
        for channel in (self._reports, self._questions):
            channel.close("it is no longer a peer")
        for task in self._tasks.values():
            task.cancel()
        waiters: list[asyncio.Future[Any]] = [fate for _, fate in self._probes.values()]
        for waiter in waiters + list(self._awaited.values()):
            if not waiter.done():
                waiter.set_exception(PeerError(f"{self._peer} is no longer a peer"))

    def _keep_going(self, work: Callable[[], Coroutine[None, None, None]]) -> None:
        if self._is_closed:
            raise PeerError(f"{self._peer} is no longer a peer")
        if (task := self._tasks.get(work.__name__)) is None or task.done():
            self._tasks[work.__name__] = asyncio.create_task(work())

    def heard(self) -> None:
        """The peer is up, so this is the time to try again what has failed."""
        self._retry_seconds = _RETRY_SECONDS
        self._quiet_until = min(self._quiet_until, time.monotonic() + _RETRY_SECONDS)
        if self._untold or not self._is_complete:
            self._keep_going(self._tell_changes)

    @property
    def waiting(self) -> int:
        """Requests for flows that await its answer."""
        return len(self._probes) + len(self._awaited)

    # Reports

    @property
    def reports_sent(self) -> int:
        return self._reports.written

    @property
    def round_trip_ns(self) -> int:
        return self._reports.round_trip_ns

    @property
    def takes_reports(self) -> bool:
        return time.monotonic() >= self._quiet_until

    def report(self, report: Report, failing_peers: int) -> None:
        """Of those that wait for a connection, only the latest is kept."""
        self._longest_retry_seconds = max(_LONGEST_RETRY_SECONDS, failing_peers / _RETRIES_PER_SECOND)
        self._reports.send(REPORTS_PATH, report, self._reported, replace=True)

    def _reported(self, outcome: bytes | PeerError) -> None:
        self.is_failing = isinstance(outcome, PeerError)
        if self._is_closed or not isinstance(outcome, PeerError):
            self._alarms.clear("reports_undelivered", self._peer)
            return
        self._alarms.report("reports_undelivered", self._peer, f"reports to {self._url} fail: {outcome}")
        if not outcome.answer and self.takes_reports:
            self._quiet_until = time.monotonic() + self._retry_seconds
            self._retry_seconds = min(2 * self._retry_seconds, self._longest_retry_seconds)

    # Probes

    def fate_of(self, probe_id: int) -> asyncio.Future[ProbeFate]:
        """Of a probe that has just been sent. Fails with PeerError if the egress cannot be asked."""
        self._keep_going(self._ask_fates)
        fate = asyncio.get_running_loop().create_future()
        self._probes[probe_id] = (time.monotonic() + _PROBE_SECONDS, fate)
        return fate

    async def _ask_fates(self) -> None:
        while ids := list(self._probes):
            asked_at = time.monotonic()
            parts = _parts(ids, MAX_PROBES_PER_QUERY)
            await asyncio.gather(*(self._ask_about(part, asked_at) for part in parts))
            if not self._probes.keys().isdisjoint(ids):
                await asyncio.sleep(_ASK_AGAIN_SECONDS)

    async def _ask_about(self, ids: Sequence[int], asked_at: float) -> None:
        query = ProbeQuery(**self.heading, probe_id=ids[0], more_probe_ids=[*ids[1:]])
        try:
            answer = _probe_answer(await self._questions.ask(PROBES_PATH, query), self._peer)
        except PeerError as error:
            for probe_id in ids:
                self._probes.pop(probe_id)[1].set_exception(error)
            return
        fates = [answer.fate, *answer.more_fates]
        for probe_id, fate in zip(ids, fates, strict=False):
            if fate != "absent" or asked_at >= self._probes[probe_id][0]:
                self._probes.pop(probe_id)[1].set_result(fate)
        # An older egress answers for the first alone.
        await asyncio.gather(*(self._ask_about([probe_id], asked_at) for probe_id in ids[len(fates) :]))

    # What the egress restores

    def wish(self, key: FlowKey, flow: EgressFlow | None) -> None:
        """It is told after its next report."""
        if self._wanted.get(key) != flow:
            self._untold[key] = None
            if flow:
                self._wanted[key] = flow
            else:
                del self._wanted[key]

    def agree(self, key: FlowKey, flow: EgressFlow) -> asyncio.Future[None]:
        """Tell it now. Fails with PeerError unless the egress has agreed."""
        self._keep_going(self._tell_awaited)
        self.wish(key, flow)
        self._awaited[key] = asyncio.get_running_loop().create_future()
        return self._awaited[key]

    def start_over(self) -> None:
        self._generation, self._is_complete = secrets.token_hex(8), False
        self._untold.update(dict.fromkeys(self._wanted))

    async def _tell_awaited(self) -> None:
        while keys := list(self._awaited):
            failures = await self._tell_all(keys)
            for key in keys:
                if key in failures:
                    self._awaited.pop(key).set_exception(failures[key])
                else:
                    self._awaited.pop(key).set_result(None)

    async def _tell_changes(self) -> None:
        generation = self._generation
        failures: dict[FlowKey, PeerError] = {}
        while self._untold and not failures:
            failures = await self._tell_all(
                list(islice(self._untold, _CHANGES_PER_MESSAGE * MAX_UNANSWERED // 4))
            )
        failure = next(iter(failures.values()), None)
        if not (failure or self._is_complete) and generation == self._generation:
            with suppress(PeerError):  # It only removes leftovers, and is sent again after the next report.
                await self._questions.ask(EGRESS_FLOWS_PATH, self._changes((), complete=True))
                self._is_complete = generation == self._generation
        if failure:
            message = f"cannot say which flows keep their ECN or DSCP: {failure}"
            self._alarms.report("exit_not_agreed", self._peer, message)
            await asyncio.sleep(_RETRY_SECONDS)

    async def _tell_all(self, keys: Sequence[FlowKey]) -> dict[FlowKey, PeerError]:
        failures = await asyncio.gather(*map(self._tell, _parts(keys, _CHANGES_PER_MESSAGE)))
        return {key: error for part in failures for key, error in part.items()}

    async def _tell(self, keys: Sequence[FlowKey]) -> dict[FlowKey, PeerError]:
        for key in keys:
            self._untold.pop(key, None)
        try:
            await self._questions.ask(EGRESS_FLOWS_PATH, self._changes(keys))
        except PeerError as error:
            if error.answer == 422 and len(keys) > 1:  # One flow that it refuses must not cost the others.
                return await self._tell(keys[: len(keys) // 2]) | await self._tell(keys[len(keys) // 2 :])
            self._untold.update(dict.fromkeys(keys))
            return dict.fromkeys(keys, error)
        return {}

    def _changes(self, keys: Sequence[FlowKey], complete: bool = False) -> ExitChanges:
        wanted = self._wanted
        return ExitChanges(
            **self.heading,
            generation=self._generation,
            remove=[key.as_tuple() for key in keys if key not in wanted],
            add=[Exit(flow=key.as_tuple(), **wanted[key]._asdict()) for key in keys if key in wanted],
            complete=complete,
        )


def _parts(items: Sequence[Any], size: int) -> list[Sequence[Any]]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _probe_answer(body: bytes, peer: str) -> ProbeAnswer:
    try:
        return ProbeAnswer.model_validate_json(body)
    except ValidationError:
        raise PeerError(f"{peer} gave an answer that is not pcnd's; check its url") from None
