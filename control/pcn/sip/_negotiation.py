"""A call's offers and answers (RFC 3264, RFC 6337), apart for each fork, as a proxy sees them."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple, Self

from ._media import Domain, MediaFlow, Plan, Side, plan
from ._message import Message
from ._rates import common_codecs
from ._sdp import Description, Stream, UnreadableBodyError

MAX_FORKS = 32

Role = Literal["caller", "callee"]
_OTHER: dict[Role, Role] = {"caller": "callee", "callee": "caller"}


class Transaction(NamedTuple):
    client: Role
    cseq: int


class Offer(NamedTuple):
    transaction: Transaction
    side: Side
    is_answered: bool = False


@dataclass
class Dialog:
    """What the caller has agreed with one callee."""

    branch: str
    offers: dict[Role, Offer] = field(default_factory=dict)
    """Each party's latest. Both may offer at once."""
    awaits_offer: Transaction | None = None
    """An INVITE that had none, so that its reply makes one."""
    agreed: dict[Role, Side] = field(default_factory=dict)
    answerer: Role = "callee"
    is_refused: bool = False
    """Its early media is not wanted. Its next answer is judged anew."""

    def plan(self, domain: Domain) -> Plan:
        if not self.agreed:
            return Plan()
        return plan(self.agreed[_OTHER[self.answerer]], self.agreed[self.answerer], domain)

    def follow(self, message: Message, author: Role, description: Description | None) -> None:
        transaction = Transaction(_OTHER[author] if message.status else author, message.cseq)
        offer = self.offers.get(_OTHER[author])
        is_its_reply = bool(message.status and offer and offer.transaction == transaction)
        if message.status >= 300:
            if is_its_reply:
                del self.offers[_OTHER[author]]
        elif description is None:
            if message.method == "INVITE" and not message.status:
                self.awaits_offer = transaction
        elif offer and (is_its_reply or self._answers_late(message, author, offer)):
            self._agree(offer, author, description)
        elif (transaction == self.awaits_offer) if message.status else message.method != "ACK":
            self.offers[author] = Offer(transaction, self.side_of(author, description))

    def follow_sent(self, message: Message, author: Role, description: Description) -> None:
        transaction = Transaction(_OTHER[author] if message.status else author, message.cseq)
        offer = self.offers.get(author)
        if earlier := self.agreed.get(author):
            description = description.after(earlier.sent)
        if offer and offer.transaction == transaction and not offer.is_answered:
            self.offers[author] = offer._replace(side=offer.side._replace(sent=description))
        elif earlier and author == self.answerer:
            answered = self.offers.get(_OTHER[author])
            if not message.status or (answered and answered.transaction == transaction):
                self.agreed[author] = earlier._replace(sent=description)

    def side_of(self, author: Role, description: Description, offer: Side | None = None) -> Side:
        """Until it leaves, a relay's ports are taken to be those it had before, or those of the offer."""
        if earlier := self.agreed.get(author):
            description = description.after(earlier.received)
        relay = next((side.sent for side in (earlier, offer) if side and side.is_relayed), None)
        if relay is None or (offer and not offer.is_relayed):
            return Side(description, description)
        places = (*relay.streams, *(offer.sent.streams[len(relay.streams) :] if offer else ()))
        streams = (_moved(stream, places, index) for index, stream in enumerate(description.streams))
        return Side(description, replace(description, streams=tuple(streams)))

    def _answers_late(self, message: Message, author: Role, offer: Offer) -> bool:
        is_in_reply = offer.transaction.client == author
        return (
            is_in_reply
            and not offer.is_answered
            and not message.status
            and message.method in ("ACK", "PRACK")
        )

    def _agree(self, offer: Offer, answerer: Role, answer: Description) -> None:
        earlier = self.agreed.get(answerer)
        if not (offer.is_answered and earlier and earlier.received == answer):
            self.agreed = {_OTHER[answerer]: offer.side, answerer: self.side_of(answerer, answer, offer.side)}
        # A late repeat of an older reply must not undo this exchange.
        self.offers = {_OTHER[answerer]: offer._replace(is_answered=True)}
        self.answerer, self.awaits_offer = answerer, None


@dataclass
class Negotiation:
    caller_tag: str
    invite_cseq: int
    caller_address: str = ""
    offer: Description | None = None
    branches: dict[str, Description | None] = field(default_factory=dict)
    """The INVITE's offer as it left on each branch that has not failed."""
    dialogs: dict[str, Dialog] = field(default_factory=dict)
    """By the callee's tag."""
    winner: str | None = None
    """The tag of the callee who answered first."""
    has_ended: bool = False
    unreadable: str = ""
    """Why the latest body could not be read."""

    @classmethod
    def of(cls, invite: Message) -> Self:
        negotiation = cls(invite.from_tag, invite.cseq, invite.address)
        negotiation.offer = negotiation._read(invite)
        return negotiation

    def began_with(self, message: Message) -> bool:
        """Whether it is the first INVITE, or a reply to that or its ACK."""
        is_in_step = (message.from_tag, message.cseq) == (self.caller_tag, self.invite_cseq)
        return is_in_step and message.method in ("INVITE", "ACK")

    def author_and_tag(self, message: Message) -> tuple[Role, str]:
        """Who wrote it, and the callee's tag."""
        if message.from_tag == self.caller_tag:
            return "callee" if message.status else "caller", message.to_tag
        return "caller" if message.status else "callee", message.from_tag

    def receive(self, message: Message) -> None:
        author, tag = self.author_and_tag(message)
        is_of_call = self.caller_tag in (message.from_tag, message.to_tag)
        if not is_of_call or self.has_ended or message.starts_call or message.status == 100:
            return
        if message.status and self.began_with(message):
            self._follow_fork(message, tag)
        if (dialog := self.dialogs.get(tag)) is None:
            return
        if message.method == "BYE" and not message.status:
            del self.dialogs[tag]
            self.has_ended = tag == self.winner
        elif message.method in ("INVITE", "UPDATE", "PRACK", "ACK"):
            dialog.follow(message, author, self._read(message) if message.status < 300 else None)

    def send(self, message: Message) -> bool:
        """True if the agreed media is not where it was taken to be."""
        author, tag = self.author_and_tag(message)
        try:
            description = message.description() if message.status < 300 else None
        except UnreadableBodyError:
            description = None
        if message.starts_call:
            self.branches[message.branch] = description
        elif description and (dialog := self.dialogs.get(tag)):
            before = dialog.agreed.get(author)
            dialog.follow_sent(message, author, description)
            return before is not None and before.sent.streams != dialog.agreed[author].sent.streams
        return False

    def has_other_fork(self, reply: Message) -> bool:
        """Whether someone else may still answer. A proxy further on cancels its forks when one answers."""
        is_early = reply.status < 200 and any(tag != reply.to_tag for tag in self.dialogs)
        return is_early or any(branch != reply.branch for branch in self.branches)

    def refuse(self, tag: str) -> None:
        """The caller will not hear this callee. If it has answered, another may still."""
        if dialog := self.dialogs.get(tag):
            dialog.is_refused = True
            if self.winner == tag:
                self.winner = None
                self._close_branch(dialog.branch)

    def plan(self, domain: Domain) -> Plan:
        whole = Plan()
        for tag, dialog in self.dialogs.items():
            if not dialog.is_refused and self.winner in (None, tag):
                whole.include(dialog.plan(domain))
        if self.unreadable and not self.has_ended:
            whole.gaps.append(f"its media may not be protected: a body cannot be read, as {self.unreadable}")
        return whole

    def added_load(self, request: Message, domain: Domain, held: Iterable[MediaFlow]) -> list[MediaFlow]:
        """For each path on which every answer to a new offer adds load: a flow of the added rate."""
        author, tag = self.author_and_tag(request)
        dialog = self.dialogs.get(tag)
        if not dialog or not dialog.agreed or not (description := self._read(request)):
            return []
        offer, theirs = dialog.side_of(author, description), dialog.agreed[_OTHER[author]]
        ours = dialog.agreed[author].received
        answer = Side(*(_leanest_answer(description, ours, each) for each in theirs))
        needed = plan(offer, answer, domain, least=True).flows.values()
        added = _load(needed) - (_load(dialog.plan(domain).flows.values()) | _load(held))
        by_path = {(flow.ingress, flow.egress): flow for flow in needed}
        return [replace(by_path[path], rate=rate) for path, rate in added.items()]

    def _follow_fork(self, reply: Message, tag: str) -> None:
        if self.winner is not None:
            return
        if reply.status >= 300:
            self._close_branch(reply.branch)
            return
        if tag not in self.dialogs and (len(self.dialogs) < MAX_FORKS or reply.status >= 200):
            dialog = self.dialogs[tag] = Dialog(reply.branch)
            transaction = Transaction("caller", self.invite_cseq)
            if self.offer:
                sent = self.branches.get(reply.branch) or self.offer
                dialog.offers["caller"] = Offer(transaction, Side(self.offer, sent))
            else:
                dialog.awaits_offer = transaction
        if tag in self.dialogs:
            self.dialogs[tag].is_refused = False
        if reply.status >= 200:
            self.winner = tag

    def _close_branch(self, branch: str) -> None:
        self.branches.pop(branch, None)
        self.dialogs = {tag: dialog for tag, dialog in self.dialogs.items() if dialog.branch != branch}

    def _read(self, message: Message) -> Description | None:
        try:
            description = message.description()
        except UnreadableBodyError as error:
            self.unreadable = str(error)
            return None
        if description and any(dialog.agreed for dialog in self.dialogs.values()):
            self.unreadable = ""
        return description


def _moved(stream: Stream, places: tuple[Stream, ...], index: int) -> Stream:
    """Received at the place of that position, or else at any that is in use."""
    in_use = [place for place in (*places[index : index + 1], *places) if place.rtp.port]
    return stream.at(in_use[0]) if in_use and stream.rtp.port else stream


def _leanest_answer(offer: Description, ours: Description, theirs: Description) -> Description:
    """It keeps what it can of the other party's last description, and declines again what that declined."""
    streams = []
    for index, offered in enumerate(offer.streams):
        before = [each.streams[index] for each in (ours, theirs) if index < len(each.streams)]
        was_offered = len(before) == 2 and before[0].is_enabled and before[0].kind == offered.kind
        fits = was_offered and (offered.kind != "audio" or common_codecs(offered, before[1]))
        is_kept = fits or (was_offered and not before[1].is_enabled)
        streams.append(before[1] if is_kept else _moved(offered, theirs.streams, index))
    return replace(theirs, streams=tuple(streams), bundles=offer.bundles if theirs.bundles else ())


def _load(flows: Iterable[MediaFlow]) -> Counter[tuple[str, str]]:
    load: Counter[tuple[str, str]] = Counter()
    for flow in flows:
        load[flow.ingress, flow.egress] += flow.rate
    return load
