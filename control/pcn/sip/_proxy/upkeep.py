"""What happens to calls between their messages: terminations, silence, restarts, and trying again.

One process runs this. Its threads only listen to the edges; all that touches the proxy is done in `turn`.
"""

import itertools
import threading
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from queue import Empty, PriorityQueue
from urllib.parse import unquote

from .._media import MediaFlow, key_of
from .._negotiation import Dialog, Negotiation
from .calls import CallRecord, Calls
from .edge import Edge, Json, Refusal
from .parties import Label
from .reservation import Held

_RETRY_SECONDS = 1
_SURVEY_SECONDS = 15
_URGENT, _ROUTINE = range(2)


class Upkeep:
    def __init__(self, calls: Calls) -> None:
        self._calls, self._proxy, self._settings = calls, calls.proxy, calls.settings
        self._survey_seconds = min(
            _SURVEY_SECONDS, self._settings.silence_seconds / 2, self._settings.ttl_seconds / 4
        )
        self._jobs: PriorityQueue[tuple[int, int, Callable[[], object]]] = PriorityQueue()
        self._serial = itertools.count()
        self._unreachable: set[str] = set()
        for edge in self._settings.edges.values():
            must_survey = threading.Event()
            for work in (self._listen, self._survey):
                threading.Thread(target=work, args=(edge, must_survey), daemon=True).start()

    def turn(self) -> None:
        """Works, or waits for work, for about a second."""
        if self._jobs.empty():
            self._calls.repeat_byes()
            for key in self._proxy.keys("unsettled"):
                self._add(_ROUTINE, self._settle, key)
        end = time.monotonic() + _RETRY_SECONDS
        with suppress(Empty):
            while (seconds := end - time.monotonic()) > 0:
                self._jobs.get(timeout=seconds)[2]()

    def _add(self, urgency: int, job: Callable[..., object], *arguments: object) -> None:
        self._jobs.put((urgency, next(self._serial), partial(job, *arguments)))

    def _listen(self, edge: Edge, must_survey: threading.Event) -> None:
        while True:
            try:
                for event in edge.events():
                    self._unreachable.discard(edge.name)
                    if event["kind"] == "missed":
                        must_survey.set()
                    elif label := Label.read(event.get("flow", {}).get("label")):
                        if event["kind"] == "flow_terminated":
                            self._add(_URGENT, self._review, edge, label, [event["flow"]])
                        elif event["kind"] == "flow_expired":
                            self._add(_ROUTINE, self._expire, edge, label, event["flow"]["id"])
            except Refusal as refusal:
                if edge.name not in self._unreachable:
                    self._add(_URGENT, self._proxy.log, "err", str(refusal))
                self._unreachable.add(edge.name)
            time.sleep(_RETRY_SECONDS / 4)

    def _survey(self, edge: Edge, must_survey: threading.Event) -> None:
        while True:
            must_survey.wait(self._survey_seconds)
            must_survey.clear()
            by_call = defaultdict(list)
            with suppress(Refusal):  # `_listen` reports it.
                for flow in edge.flows():
                    if label := Label.read(flow.get("label")):
                        by_call[label.key].append((label, flow))
            for found in by_call.values():
                flows = [flow for _, flow in found]
                is_urgent = any(flow["state"] == "terminated" for flow in flows)
                self._add(_URGENT if is_urgent else _ROUTINE, self._review, edge, found[0][0], flows)

    def _settle(self, key: str) -> None:
        with self._calls.editing(key) as call:
            if call:
                self._calls.settle(call)
            else:
                self._proxy.remove("unsettled", key)

    def _review(self, edge: Edge, label: Label, flows: list[Json]) -> None:
        """Takes in what an edge has said of some flows of one call."""
        with self._proxy.locked(label.key):
            call = self._calls.load(label.key)
            if self._proxy.is_myself(f"sip:{label.proxy}"):
                call = self._adopt(call, edge, flows)
            if not call:
                return
            known = [(held, flow) for flow in flows if (held := call.reservation.find(edge.name, flow["id"]))]
            lost = [held for held, flow in known if flow["state"] == "terminated"]
            was_live = not call.ending
            if lost and was_live:
                self._preempt(call, lost)
            elif was_live:
                self._follow_traffic(call, known)
            self._calls.store(call)
        if call.ending and was_live:
            self._calls.finish(call)
            self._proxy.log("notice", f"hung up {call.key}: {edge.name} terminated its media")
        if lost or call.is_dormant:
            self._add(_ROUTINE, self._settle, call.key)

    def _adopt(self, call: CallRecord | None, edge: Edge, flows: list[Json]) -> CallRecord | None:
        """Flows that a restart, or an answer that never came, left without an owner."""
        for listed in flows:
            if call and call.reservation.find(edge.name, listed["id"]):
                continue
            with suppress(Refusal):
                # It may have been released since it was listed.
                if (flow := edge.flow(listed["id"])) and (label := Label.read(flow.get("label"))):
                    call = call or self._recover(label, flow)
                    ends = flow["src"], label.src_port, flow["dst"], flow["dst_port"]
                    media = MediaFlow(edge.name, flow["peer"], *ends, flow["rate"], label.kind)
                    call.reservation.held.append(Held(flow["id"], media, flow["label"]))
                    call.is_dormant = call.is_dormant and call.handle is not None
                    self._calls.settle_later(call)
        return call

    def _recover(self, label: Label, flow: Json) -> CallRecord:
        caller, callee = label.parties or (None, None)
        negotiation = Negotiation(caller.tag if caller else "", invite_cseq=-1)
        if callee:
            negotiation.winner, negotiation.dialogs[callee.tag] = callee.tag, Dialog("")
        self._proxy.log("notice", f"found {label.key} again by its label")
        self._proxy.count(at_least=-flow["priority"])
        return CallRecord(
            *(label.key, unquote(label.key), negotiation, label.proxy, caller),
            callee=callee,
            priority=flow["priority"],
            is_emergency=bool(flow.get("emergency")),
            ttl_seconds=flow["ttl"] or self._settings.ttl_seconds,
            is_up=True,
        )

    def _preempt(self, call: CallRecord, lost: list[Held]) -> None:
        negotiation = call.negotiation
        if negotiation.winner is not None or call.handle is None:
            call.ending = "preempted"
        elif len(negotiation.branches) <= 1:
            call.ending = "rejected"
        else:  # Only early media is lost, and another branch may not need the path.
            for tag, dialog in negotiation.dialogs.items():
                if dialog.plan(self._settings.domain).flows.keys() & {key_of(held.flow) for held in lost}:
                    negotiation.refuse(tag)
        self._calls.settle_later(call)

    def _follow_traffic(self, call: CallRecord, known: list[tuple[Held, Json]]) -> None:
        now = time.monotonic()
        is_sending = any(held.packets != flow["packets"] for held, flow in known)
        for held, flow in known:
            held.packets = flow["packets"]
        if is_sending:
            call.heard_at = now
            if call.renewed_at + call.ttl_seconds - now < 3 * self._survey_seconds and not call.is_dormant:
                call.renew()
                self._calls.settle(call)
        elif any(held.flow.ingress in self._unreachable for held in call.reservation.held):
            call.heard_at = now  # That edge may be carrying its media.
        elif known and now - call.heard_at >= self._settings.silence_seconds:
            self._rest(call, f"it has sent nothing for {self._settings.silence_seconds:g} s")

    def _expire(self, edge: Edge, label: Label, flow_id: str) -> None:
        with self._calls.editing(label.key) as call:
            if call and call.reservation.find(edge.name, flow_id):
                self._rest(call, "its session has expired")
                self._calls.settle(call)

    def _rest(self, call: CallRecord, reason: str) -> None:
        """No BYE is sent: it may only be on hold."""
        if not call.is_dormant and not call.ending:
            self._proxy.log("notice", f"releasing the flows of {call.key}: {reason}")
        call.is_dormant = True
