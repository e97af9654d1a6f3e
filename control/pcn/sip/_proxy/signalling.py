"""What the proxy does with each message of a call.

A flow is known by both its ends, and the callee's comes only with its answer. So an INVITE is checked against
the paths that its media will take, and the flows are admitted when the answer passes.
"""

import time
from dataclasses import dataclass, field
from itertools import pairwise, takewhile

from .._media import locate
from .._message import Message
from .._negotiation import Negotiation
from .._sdp import Description
from .calls import TRANSACTION_SECONDS, CallRecord, Calls
from .edge import Refusal
from .parties import OWN_BRANCH, Hop, Party, Request, call_key

DROP = ""
# The caller may have used the next few numbers, for PRACK and UPDATE.
_CSEQ_STEP = 100


@dataclass
class _Attempt:
    """What this process knows of the INVITE that it is relaying."""

    key: str = ""
    is_emergency: bool = False
    branches_left: int = 0
    refusals: dict[frozenset[str], Refusal | None] = field(default_factory=dict)
    """By the two sites of a path."""


class Signalling:
    def __init__(self, calls: Calls) -> None:
        self._calls, self._proxy, self._settings = calls, calls.proxy, calls.settings
        self._attempt = _Attempt()

    def may_start(self, invite: Message, request_uris: list[str], next_hops: list[str]) -> bool:
        """False if every branch would be refused."""
        is_emergency = self._settings.emergency.includes(invite, request_uris)
        self._attempt = _Attempt(call_key(invite.call_id), is_emergency, len(next_hops))
        source = self._media_address(Negotiation.of(invite).offer, invite.address)
        refusals = [self._check_path(source, next_hop) for next_hop in next_hops]
        if all(refusals):
            self._proxy.log("notice", f"refusing {self._attempt.key}: {refusals[0]}")
        return not all(refusals)

    def start(self, invite: Message, hop: Hop, handle: list[int] | None) -> None:
        key = call_key(invite.call_id)
        with self._proxy.locked(key):
            earlier = self._calls.load(key)
            if earlier and not earlier.ending and (earlier.is_up or earlier.negotiation.began_with(invite)):
                return  # It is trying another destination, or has come by a second time.
            # Newer calls rank lower, so that both edges end the same calls, not half each of twice as many.
            priority = -self._proxy.count(at_least=int(10 * time.time()) % 2**30)
            call = CallRecord(
                *(key, invite.call_id, Negotiation.of(invite), hop.local),
                caller=_party(invite, "from", invite.uris("record-route"), _way_back(invite, hop)),
                priority=priority,
                is_emergency=self._attempt.is_emergency,
                ttl_seconds=self._settings.ttl_seconds,
                handle=handle,
                asked_session_seconds=invite.session_seconds,
            )
            if earlier:
                call.reservation = earlier.reservation
            self._calls.store(call)

    def request(self, request: Message, hop: Hop, handle: list[int] | None) -> bool:
        """Inside a dialog. False for an offer that must get 488, which leaves the call as it was."""
        with self._calls.editing(key := call_key(request.call_id)) as call:
            if not call and not handle:
                self._note_stranger(request, key)
            if not call or call.ending:
                return True
            if request.method in ("INVITE", "UPDATE"):
                if not self._has_room_for(request, call):
                    return False
                call.asked_session_seconds = request.session_seconds
                _retarget(call, request, _way_back(request, hop))
            call.negotiation.receive(request)
            # A call whose label had no room for its parties is known by its Call-ID alone.
            if call.negotiation.has_ended or (request.method == "BYE" and not call.caller):
                call.ending = "ended"
            is_first_ack = call.negotiation.began_with(request) and bool(call.callee) and not call.is_up
            call.is_up |= is_first_ack
            try:
                if request.method not in ("INVITE", "UPDATE"):
                    self._calls.settle(call, may_refuse=is_first_ack)
                return True
            except Refusal as refusal:
                self._proxy.log("notice", f"refusing {key}: {refusal}")
                call.ending = "preempted"
                self._calls.settle_later(call)
        self._calls.finish(call)
        return True

    def reply(self, reply: Message, hop: Hop) -> str | None:
        """None to let it pass, DROP, or a reply to put in its place."""
        with self._calls.editing(call_key(reply.call_id)) as call:
            if not call:
                return None
            is_set_up = call.negotiation.began_with(reply) and reply.status < 300
            was_rejected = call.ending == "rejected"
            is_refused = is_set_up and (was_rejected or reply.to_tag in call.dismissed)
            if not is_refused and (call.ending or self._follow_reply(reply, hop, call, is_set_up)):
                return None
        if call.ending and not was_rejected:
            self._calls.finish(call)
        if reply.status >= 200:
            self._dismiss(reply, hop, call)
        if call.ending:
            return DROP
        # The other branches go on, and to the proxy this one has only rung, or has failed.
        return reply.with_status("180 Ringing" if reply.status < 200 else "480 Temporarily Unavailable")

    def sending(self, message: Message, hop: Hop, next_hop: str) -> bool:
        """A message as it leaves, after any media relay has rewritten it. False to hold a branch back."""
        with self._calls.editing(call_key(message.call_id)) as call:
            if not call or call.ending:
                return True
            if not message.starts_call:
                if call.negotiation.send(message):
                    self._calls.settle(call)
                return True
            if self._attempt.key != call.key:
                self._attempt = _Attempt(call.key, call.is_emergency, 1)
            self._attempt.branches_left -= 1
            if not (refusal := self._check_branch(message, next_hop, call)):
                call.negotiation.send(message)
                call.hops[message.branch] = hop
                return True
            self._proxy.log("notice", f"refusing {call.key} to {next_hop}: {refusal}")
            if self._attempt.branches_left > 0 or call.negotiation.branches:
                return False
            call.ending = "rejected"
        self._calls.finish(call)
        return False

    def is_reply_to_own_bye(self, reply: Message) -> bool:
        if is_own := reply.branch.startswith(OWN_BRANCH):
            self._proxy.remove("byes", reply.branch)
        return is_own

    def confirmed(self, call_id: str) -> None:
        with self._calls.editing(call_key(call_id)) as call:
            if not call:
                return
            call.is_confirmed = True
        if call.ending == "preempted":  # In the moment since its answer was let through.
            self._calls.finish(call)

    def ended(self, call_id: str, handle: list[int] | None) -> None:
        # A hang-up comes here too, and holds the lock.
        if (call := self._calls.load(call_key(call_id))) and not call.ending:
            with self._calls.editing(call.key) as call:
                if call and not call.ending and call.handle == handle:
                    call.ending = "ended"
                    self._calls.settle(call)

    def _note_stranger(self, request: Message, key: str) -> None:
        """Its call began before a restart, and has no flows, or has not been found again yet."""
        if request.method == "INVITE":
            self._proxy.log("notice", f"{key}: its media is not followed: it began before a restart")
        elif request.method == "BYE":
            self._calls.store(CallRecord(key, request.call_id, Negotiation("", -1), ending="ended"))

    def _follow_reply(self, reply: Message, hop: Hop, call: CallRecord, is_set_up: bool) -> bool:
        """False if its media is refused."""
        negotiation = call.negotiation
        may_refuse = is_set_up and negotiation.winner is None
        negotiation.receive(reply)
        if 200 <= reply.status < 300 and reply.method != "PRACK":
            if may_refuse:
                call.callee = self._callee(reply, hop, call)
            if may_refuse or not is_set_up:
                _retarget(call, reply, None)
                self._refresh(call, reply)
        try:
            # The caller is waiting for this answer, and the ACK is soon enough for RTCP.
            in_haste = may_refuse and reply.status >= 200 and not call.reservation.held
            self._calls.settle(call, may_refuse=may_refuse, in_haste=in_haste)
        except Refusal as refusal:
            self._proxy.log("notice", f"refusing {call.key}: {refusal}")
            negotiation.refuse(reply.to_tag)
            call.callee = None
            if reply.status >= 200:
                call.dismissed.add(reply.to_tag)
            if not negotiation.has_other_fork(reply):
                call.ending = "rejected"
            self._calls.settle(call)
            return False
        if may_refuse and negotiation.winner is not None:
            call.is_up = bool(negotiation.dialogs[negotiation.winner].agreed)  # Or the ACK has the answer.
        return True

    def _refresh(self, call: CallRecord, reply: Message) -> None:
        """RFC 4028. If only the request names an interval, the media alone may keep the flows alive."""
        seconds = reply.session_seconds or call.asked_session_seconds
        of_session = seconds + TRANSACTION_SECONDS
        call.ttl_seconds = (
            min(of_session, self._settings.ttl_seconds) if seconds else self._settings.ttl_seconds
        )
        call.renew()

    def _has_room_for(self, request: Message, call: CallRecord) -> bool:
        held = [each.flow for each in call.reservation.held]
        added = [] if call.is_emergency else call.negotiation.added_load(request, self._settings.domain, held)
        try:
            for flow in added:
                self._settings.edges[flow.ingress].check(flow.dst, flow.rate)
        except Refusal as refusal:
            self._proxy.log("notice", f"refusing more media for {call.key}: {refusal}")
            return False
        return True

    def _check_branch(self, invite: Message, next_hop: str, call: CallRecord) -> Refusal | None:
        offer, sender = call.negotiation.offer, call.negotiation.caller_address
        stops = [self._media_address(each, sender) for each in (offer, Negotiation.of(invite).offer)]
        return next(filter(None, (self._check_path(*leg) for leg in pairwise([*stops, next_hop]))), None)

    def _check_path(self, one: str, other: str) -> Refusal | None:
        near, far = map(self._settings.domain.site_of, (one, other))
        if self._attempt.is_emergency or not near or not far or near == far:
            return None
        if (path := frozenset((near, far))) not in self._attempt.refusals:
            self._attempt.refusals[path] = None
            try:
                self._settings.edges[near].check(other)
                self._settings.edges[far].check(one)
            except Refusal as refusal:
                self._attempt.refusals[path] = refusal
        return self._attempt.refusals[path]

    def _media_address(self, offer: Description | None, sender: str) -> str:
        """Empty if it is outside the domain."""
        if not offer or not (stream := next((each for each in offer.streams if each.rtp.port), None)):
            return sender
        return next((place.rtp.address for place in locate(stream, sender, self._settings.domain)), "")

    def _callee(self, answer: Message, hop: Hop, call: CallRecord) -> Party:
        beyond = takewhile(lambda uri: not self._proxy.is_myself(uri), answer.uris("record-route"))
        return _party(answer, "to", list(beyond)[::-1], call.hops.get(answer.branch, hop))

    def _dismiss(self, answer: Message, hop: Hop, call: CallRecord) -> None:
        """The caller will never see this answer, so the proxy acknowledges it and hangs up in their name."""
        parties = _party(answer, "from", [], hop), self._callee(answer, hop, call)
        self._proxy.send(Request.between(*parties, call.call_id, "ACK", answer.cseq))
        self._calls.send(Request.between(*parties, call.call_id, "BYE", answer.cseq + _CSEQ_STEP))


def _party(message: Message, header: str, routes: list[str], hop: Hop) -> Party:
    uri, target = (next(iter(message.uris(name)), "") for name in (header, "contact"))
    return Party(uri, message.parameter(header, "tag") or "", target or uri, routes, hop)


def _way_back(request: Message, hop: Hop) -> Hop:
    """Some phones send from one UDP port and listen on another, which their Via names (RFC 3261, 18.2.2)."""
    sent_by, host = request.header("via").partition(";")[0].rpartition(" ")[2], hop.remote.rpartition(":")[0]
    if hop.transport != "udp" or request.parameter("via", "rport") is not None:
        return hop
    return hop._replace(remote=sent_by) if sent_by == host or sent_by.startswith(f"{host}:") else hop


def _retarget(call: CallRecord, message: Message, hop: Hop | None) -> None:
    """RFC 3261, 12.2: a party may move."""
    author, tag = call.negotiation.author_and_tag(message)
    party: Party | None = getattr(call, author)
    if party and tag == call.negotiation.winner and (targets := message.uris("contact")):
        setattr(call, author, party._replace(target=targets[0], hop=hop or party.hop))
