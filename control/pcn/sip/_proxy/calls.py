"""The calls in progress, kept where every process of the proxy finds them."""

import base64
import math
import pickle
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, Literal, Protocol

from .._negotiation import Negotiation
from .parties import Hop, Label, Party, Request
from .reservation import Reservation, Terms
from .settings import Settings

Table = Literal["calls", "unsettled", "byes"]
Level = Literal["notice", "warn", "err"]

# 64 times T1: for as long as a message may be repeated.
TRANSACTION_SECONDS = 32
# Above any that the other party can have used (RFC 3261, 8.1.1.5 and 12.2.2).
_LAST_CSEQ = 2**31 - 1
_BYE_REPEAT_SECONDS = 8
_MAX_LOGGED = 64


class Proxy(Protocol):
    def locked(self, key: str) -> AbstractContextManager[None]: ...
    def get(self, table: Table, key: str) -> str | None: ...
    def put(self, table: Table, key: str, value: str, seconds: float) -> None: ...
    def remove(self, table: Table, key: str) -> None: ...
    def keys(self, table: Table) -> list[str]: ...
    def count(self, at_least: int) -> int:
        """A number that rises with each use."""

    def log(self, level: Level, text: str) -> None: ...
    def is_myself(self, uri: str) -> bool: ...
    def send(self, request: Request) -> None: ...
    def reject(self, call_id: str, cseq: int) -> None:
        """Answers an INVITE with 503, and cancels its branches."""

    def end_dialog(self, call_id: str, handle: list[int]) -> None:
        """Sends both parties BYE."""


@dataclass
class CallRecord:
    key: str
    call_id: str
    negotiation: Negotiation
    proxy: str = ""
    caller: Party | None = None
    priority: int = 0
    is_emergency: bool = False
    ttl_seconds: float = 0
    handle: list[int] | None = None
    """The proxy's own name for the dialog. A call from before a restart has none."""
    callee: Party | None = None
    hops: dict[str, Hop] = field(default_factory=dict)
    """By the branch of the INVITE."""
    dismissed: set[str] = field(default_factory=set)
    """The tags of callees whose answer was refused."""
    reservation: Reservation = field(default_factory=Reservation)
    asked_session_seconds: int = 0
    renewed_at: float = -math.inf
    heard_at: float = field(default_factory=time.monotonic)
    is_confirmed: bool = False
    """The proxy can end its dialog."""
    is_up: bool = False
    """Nothing is refused any more but added load."""
    is_dormant: bool = False
    """It seems to be over, and holds no flows unless it speaks again."""
    ending: Literal["ended", "rejected", "preempted"] | None = None
    logged: set[str] = field(default_factory=set)

    def label(self) -> Label:
        return Label(self.key, self.proxy, (self.caller, self.callee) if self.caller and self.callee else ())

    def renew(self) -> None:
        self.renewed_at = self.heard_at = time.monotonic()
        self.is_dormant = False
        for held in self.reservation.held:
            held.needs_renewal = True


class Calls:
    """Nothing that may run the proxy's own routes or take its locks is done while a call is locked."""

    def __init__(self, proxy: Proxy, settings: Settings) -> None:
        self.proxy, self.settings = proxy, settings

    def load(self, key: str) -> CallRecord | None:
        call: CallRecord | None = _decode(self.proxy.get("calls", key))
        return call

    def store(self, call: CallRecord) -> None:
        is_over = call.ending or (call.is_dormant and call.handle is None)
        if not is_over or call.reservation.held:
            seconds = 2 * max(self.settings.ttl_seconds, call.ttl_seconds) + TRANSACTION_SECONDS
            self.proxy.put("calls", call.key, _encode(call), seconds)
        elif call.ending == "ended" and call.handle:
            self.proxy.remove("calls", call.key)
        else:  # An answer may be repeated, and another edge may still have flows of it.
            self.proxy.put("calls", call.key, _encode(call), 2 * TRANSACTION_SECONDS)

    @contextmanager
    def editing(self, key: str) -> Iterator[CallRecord | None]:
        with self.proxy.locked(key):
            call = self.load(key)
            try:
                yield call
            finally:
                if call:
                    self.store(call)

    def settle(self, call: CallRecord, *, may_refuse: bool = False, in_haste: bool = False) -> None:
        """Makes its flows those that it needs. What fails is logged, and tried again later.

        `in_haste` leaves RTCP's until then too.
        """
        plan = call.negotiation.plan(self.settings.domain)
        flows = list(plan.flows.values())
        if call.ending or call.is_dormant:
            flows, plan.gaps = [], []
        elif call.handle is None and not any(each.agreed for each in call.negotiation.dialogs.values()):
            flows = [held.flow for held in call.reservation.held]  # Its SDP went with the restart.
        elif in_haste:
            flows = [flow for flow in flows if flow.kind != "rtcp"]
        terms = Terms(call.label(), call.ttl_seconds, call.priority, call.is_emergency)
        may_refuse = may_refuse and not call.is_emergency
        failures = call.reservation.settle(flows, terms, self.settings.edges, may_refuse=may_refuse)
        for text in (*plan.gaps, *failures):
            self.warn_once(call, text)
        if failures or in_haste:
            self.settle_later(call)
        else:
            self.proxy.remove("unsettled", call.key)

    def settle_later(self, call: CallRecord) -> None:
        self.proxy.put("unsettled", call.key, "1", self.settings.ttl_seconds)

    def warn_once(self, call: CallRecord, text: str) -> None:
        # pcnd's own words change with each measurement.
        gist = text.partition(": ")[0]
        if gist not in call.logged and len(call.logged) < _MAX_LOGGED:
            call.logged.add(gist)
            self.proxy.log("warn", f"{call.key}: {text}")

    def finish(self, call: CallRecord) -> None:
        """Tells the parties of a call that was rejected or preempted."""
        if call.ending == "rejected":
            self.proxy.reject(call.call_id, call.negotiation.invite_cseq)
        elif call.handle:
            if call.is_confirmed:
                self.proxy.end_dialog(call.call_id, call.handle)
        elif call.caller and call.callee:
            for sender, receiver in ((call.caller, call.callee), (call.callee, call.caller)):
                self.send(Request.between(sender, receiver, call.call_id, "BYE", _LAST_CSEQ))
        else:
            self.proxy.log("warn", f"{call.key}: no BYE is sent: its flows' labels do not name its parties")

    def send(self, bye: Request) -> None:
        self.proxy.put("byes", bye.branch, _encode(bye), _BYE_REPEAT_SECONDS)
        self.proxy.send(bye)

    def repeat_byes(self) -> None:
        for branch in self.proxy.keys("byes"):
            if (bye := _decode(self.proxy.get("byes", branch))) and bye.hop.transport == "udp":
                self.proxy.send(bye)


def _encode(value: object) -> str:
    return base64.b64encode(pickle.dumps(value)).decode()


def _decode(text: str | None) -> Any:
    """The tables are the proxy's own memory, which only `_encode` fills."""
    return pickle.loads(base64.b64decode(text)) if text else None
