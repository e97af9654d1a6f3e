"""Does what a call server does: asks for each call, releases it, and hangs up those that PCN terminates."""

import contextlib
import itertools
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Literal

from pcn._errors import BlockedError, PcnError
from pcn._rules.status import Event
from pcn.lab._scenario.media import Ends, Media
from pcn.lab._scenario.network import Network

State = Literal["asking", "refused", "active", "completed", "terminated"]


@dataclass
class Call:
    number: int
    group: str
    asked_at: float
    state: State = "asking"
    ended_at: float | None = None
    flow_id: str | None = None
    lane: int = 0
    """Which of two equal paths it takes."""


class Switchboard:
    """Threads may share it. With PCN off it lets every call in."""

    def __init__(self, network: Network, media: Media) -> None:
        self.calls: list[Call] = []
        self._network, self._media = network, media
        self._numbers = itertools.count()
        self._lanes = {group: itertools.cycle(network.scenario.lanes) for group in network.scenario.calls}
        self._by_ends: dict[Ends, Call] = {}
        self._lock = threading.Lock()
        for ingress in {calls.source for calls in network.scenario.calls.values()} & network.daemons.keys():
            events = network.client(ingress).events()
            threading.Thread(target=self._follow, args=(events,), name="pcn-lab-events", daemon=True).start()

    def count(self, *states: State) -> int:
        return sum(call.state in states for call in self.calls)

    def place(self, group: str) -> Call:
        calls = self._network.scenario.calls[group]
        call = Call(next(self._numbers), group, self._media.now())
        call.lane = next(self._lanes[group])
        sender, ends = self._media.open(group, call.lane)
        with sender:
            # Known before it is asked for, since its termination can overtake the answer.
            self._by_ends[ends] = call
            self.calls.append(call)
            if self._network.scenario.pcn:
                try:
                    client = self._network.client(calls.source)
                    call.flow_id = client.add_flow(
                        **ends._asdict(),
                        rate=calls.declared_rate,
                        priority=calls.priority,
                        emergency=calls.emergency,
                    ).id
                except BlockedError:
                    call.state = "refused"
            with self._lock:
                if call.state == "asking":
                    self._media.start(call.number, group, sender)
                    call.state = "active"
        return call

    def hang_up(self, call: Call) -> None:
        """Also releases the flow of a call that was terminated."""
        self._end(call, "completed")
        flow_id, call.flow_id = call.flow_id, None
        if flow_id:
            self._network.client(self._network.scenario.calls[call.group].source).delete_flow(flow_id)

    def _end(self, call: Call, state: State) -> None:
        with self._lock:
            if call.state == "active":
                self._media.stop(call.number)
            if call.state in ("asking", "active"):
                call.state, call.ended_at = state, self._media.now()

    def _follow(self, events: Iterator[Event]) -> None:
        with contextlib.suppress(PcnError):  # The stream breaks when the lab closes.
            for event in events:
                if event.kind == "flow_terminated":
                    ends = Ends(*(event.flow[key] for key in Ends._fields))
                    if call := self._by_ends.get(ends):
                        self._end(call, "terminated")
