"""What it takes to hang up on a party without the proxy's own dialog state, and the label that keeps it."""

import hashlib
import json
import secrets
from typing import NamedTuple, Self
from urllib.parse import quote, unquote

from .._media import MediaFlow

MAX_LABEL_LENGTH = 1024
_MAX_KEY_LENGTH = 256
OWN_BRANCH = "z9hG4bKpcn"

# RFC 4411's cause for a session whose reserved resources were taken away in the network.
REASON = 'Reason: preemption;cause=2;text="Reserved Resources Preempted"'


class Hop(NamedTuple):
    """The proxy's socket and its neighbour's, like `198.18.1.1:5060`: the only way to a party behind NAT."""

    transport: str
    local: str
    remote: str


class Party(NamedTuple):
    uri: str
    tag: str
    target: str
    routes: list[str]
    hop: Hop


class Request(NamedTuple):
    branch: str
    hop: Hop
    text: str

    @classmethod
    def between(cls, sender: Party, receiver: Party, call_id: str, method: str, cseq: int) -> Self:
        branch, hop = f"{OWN_BRANCH}{secrets.token_hex(8)}", receiver.hop
        lines = [
            f"{method} {receiver.target} SIP/2.0",
            f"Via: SIP/2.0/{hop.transport.upper()} {hop.local};branch={branch};rport",
            *(f"Route: <{uri}>" for uri in receiver.routes),
            f"From: <{sender.uri}>;tag={sender.tag}",
            f"To: <{receiver.uri}>;tag={receiver.tag}",
            f"Call-ID: {call_id}",
            f"CSeq: {cseq} {method}",
            "Max-Forwards: 70",
            *[REASON] * (method == "BYE"),
            "Content-Length: 0",
        ]
        return cls(branch, hop, "\r\n".join([*lines, "", ""]))


def call_key(call_id: str) -> str:
    """The Call-ID as one short word."""
    key = quote(call_id, safe="@!*+'`:/?[]{}()")
    return key if len(key) <= _MAX_KEY_LENGTH else hashlib.sha256(key.encode()).hexdigest()


class Label(NamedTuple):
    """As text: `sip KEY KIND SRC_PORT PROXY PARTIES`. An answered call has its parties, if they fit."""

    key: str
    proxy: str
    parties: tuple[Party, ...]
    kind: str = ""
    src_port: int = 0

    def of(self, flow: MediaFlow) -> str:
        return str(self._replace(kind=flow.kind, src_port=flow.src_port))

    def __str__(self) -> str:
        head = f"sip {self.key} {quote(self.kind, safe='')} {self.src_port} {self.proxy} "
        whole = head + json.dumps(self.parties, separators=(",", ":"))
        return whole if len(whole) <= MAX_LABEL_LENGTH and whole.isprintable() else head + "[]"

    @classmethod
    def read(cls, text: str | None) -> Self | None:
        """None for a label that someone else wrote."""
        try:
            word, key, kind, port, proxy, rest = (text or "").split(" ", 5)
            parties = tuple(Party(*fields)._replace(hop=Hop(*fields[-1])) for fields in json.loads(rest))
            label = cls(key, proxy, parties, unquote(kind), int(port))
        except (ValueError, TypeError, LookupError):
            return None
        return label if word == "sip" and len(parties) in (0, 2) else None
