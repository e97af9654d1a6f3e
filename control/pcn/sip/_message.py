"""A SIP message, read from its bytes. A body is not text: it may be ISUP, or in any character set."""

import email
import re
from collections import defaultdict
from dataclasses import replace
from functools import cached_property

from ._sdp import Description, UnreadableBodyError, read_sdp

_SHORT_NAMES = {
    "c": "content-type",
    "e": "content-encoding",
    "f": "from",
    "i": "call-id",
    "m": "contact",
    "t": "to",
    "v": "via",
    "x": "session-expires",
}
_QUOTED = re.compile(r'"(?:[^"\\]|\\.)*+"?')
_LIST_ITEM = re.compile(r"(?:[^,<]|<[^>]*+>?)++")
_SDP = "application/sdp"
_MAX_PARTS = 32


class Message:
    """`address` is the IP address of the message's sender. No bytes make this raise."""

    def __init__(self, data: bytes, address: str = "") -> None:
        self.address = address.strip("[]")
        head, *body = re.split(rb"\r?\n\r?\n", data.lstrip(), maxsplit=1)
        self._body = b"".join(body)
        start, *lines = re.split(r"\r?\n(?![ \t])", head.decode(errors="replace"))
        self._headers: defaultdict[str, list[str]] = defaultdict(list)
        for line in lines:
            name, _, value = line.partition(":")
            name = name.strip().lower()
            self._headers[_SHORT_NAMES.get(name, name)].append(" ".join(value.split()))
        first, _, rest = start.partition(" ")
        self.status = _integer(rest.lstrip()[:3]) if first.upper().startswith("SIP/") else 0
        """0 in a request."""
        number, _, method = self.header("cseq").partition(" ")
        self.cseq, self.method = _integer(number), method.upper()
        self.call_id = self.header("call-id")

    def header(self, name: str) -> str:
        return next(iter(self._headers[name]), "")

    def items(self, name: str) -> list[str]:
        """Those of a header that is a list, without their quoted strings."""
        values = (_QUOTED.sub("", value) for value in self._headers[name])
        return [item.strip() for value in values for item in _LIST_ITEM.findall(value)]

    def uris(self, name: str) -> list[str]:
        return [
            item.partition("<")[2].partition(">")[0] if "<" in item else item.partition(";")[0]
            for item in self.items(name)
        ]

    def parameter(self, header: str, name: str) -> str | None:
        """Of the header's first item."""
        item = next(iter(self.items(header)), "")
        pairs = (part.partition("=") for part in item.rpartition(">")[2].split(";")[1:])
        return next((value.strip() for key, _, value in pairs if key.strip().lower() == name), None)

    @cached_property
    def from_tag(self) -> str:
        return self.parameter("from", "tag") or ""

    @cached_property
    def to_tag(self) -> str:
        return self.parameter("to", "tag") or ""

    @property
    def starts_call(self) -> bool:
        return self.method == "INVITE" and not self.status and not self.to_tag

    @property
    def has_body(self) -> bool:
        return bool(self._body.strip())

    @property
    def branch(self) -> str:
        return self.parameter("via", "branch") or ""

    @property
    def session_seconds(self) -> int:
        """RFC 4028's session interval, or 0."""
        return _integer(self.header("session-expires").partition(";")[0].strip())

    def description(self) -> Description | None:
        """None if it has no SDP. Raises UnreadableBodyError."""
        kind = self.header("content-type")
        if not self.has_body:
            return None
        if self.header("content-encoding").lower() not in ("", "identity"):
            raise UnreadableBodyError("it is compressed")
        if kind.lower().startswith("multipart/"):
            sdp = _sdp_part(kind, self._body)
        else:
            sdp = self._body if kind.lower().startswith(_SDP) or not kind else None
        return None if sdp is None else replace(read_sdp(sdp), sender=self.address)

    def with_status(self, status: str) -> str:
        """Another reply to the same request, with no body."""
        names = ("via", "record-route", "from", "to", "call-id", "cseq", "contact")
        lines = [f"{name.title()}: {value}" for name in names for value in self._headers[name]]
        return "\r\n".join([f"SIP/2.0 {status}", *lines, "Content-Length: 0", "", ""])


def _integer(text: str) -> int:
    return int(text) if re.fullmatch(r"[0-9]{1,10}", text) else 0


def _sdp_part(content_type: str, body: bytes) -> bytes | None:
    if body.lower().count(b"content-type") > _MAX_PARTS:
        raise UnreadableBodyError(f"it has more than {_MAX_PARTS} parts")
    try:
        whole = email.message_from_bytes(f"Content-Type: {content_type}\r\n\r\n".encode() + body)
        for part in whole.walk():
            if part.get_content_type() == _SDP and part.get_content_disposition() != "early-session":
                payload = part.get_payload(decode=True)
                return payload if isinstance(payload, bytes) else b""
    except (ValueError, LookupError, TypeError):
        raise UnreadableBodyError("its parts are damaged") from None
    if not whole.is_multipart():
        raise UnreadableBodyError("its boundary is missing")
    return None
