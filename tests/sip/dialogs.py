"""Just enough of a SIP phone to take a call through each of its steps. Text stands for bytes, as Latin-1."""

import itertools
import re
import select
import socket

from pcn.lab._waiting import PATIENCE_SECONDS
from tests.sip.bodies import audio

_serial = itertools.count(1)


class Message(str):
    def lines(self, name):
        return re.findall(rf"^{name}: .*?(?=\r)", self, re.MULTILINE | re.IGNORECASE)

    def header(self, name):
        return self.lines(name)[0].partition(": ")[2]

    @property
    def media(self):
        """The address and port of its audio."""
        return re.search(r"c=IN IP. (\S+)", self)[1], int(re.search(r"m=audio (\d+)", self)[1])


class Phone:
    def __init__(self, interface, proxy_address, transport="udp"):
        self.host, self.address, self.transport = interface.host, interface.ipv4, transport
        self._socket = self.host.socket(type=socket.SOCK_DGRAM if transport == "udp" else socket.SOCK_STREAM)
        self._socket.bind((self.address, 0))
        self._socket.connect(proxy_address)
        self.sent_by = f"{self.address}:{self._socket.getsockname()[1]}"
        self.uri = self.contact = f"sip:phone@{self.sent_by};transport={transport}"
        self.inbox, self._unread = [], ""

    def send(self, lines, body=None, kind="application/sdp"):
        """A number for `body` is the port of G.711 at the phone's own address."""
        body = audio(self.address, body) if isinstance(body, int) else body or ""
        lines = [*lines, f"Contact: <{self.contact}>", *[f"Content-Type: {kind}"] * bool(body)]
        self._socket.send("\r\n".join([*lines, f"Content-Length: {len(body)}", "", body]).encode("latin-1"))

    def via(self, branch=None):
        return f"Via: SIP/2.0/{self.transport.upper()} {self.sent_by};branch={branch or new_branch()}"

    def expect(self, start, call_id, cseq=""):
        """The first such message of that call. Others, such as repeats, stay in the inbox."""
        while not (found := self._matching(start, call_id, cseq)):
            assert self._read(PATIENCE_SECONDS), f"no {start} came for {call_id}, only {self.inbox}"
        self.inbox.remove(found[0])
        return found[0]

    def has(self, start, call_id):
        while self._read(0):
            pass
        return bool(self._matching(start, call_id, ""))

    def reply(self, request, status, body=None, *, tag="callee", headers=(), **details):
        names = ("Via", "Record-Route", "From", "Call-ID", "CSeq")
        copied, to = [line for name in names for line in request.lines(name)], request.header("To")
        to = to if "tag=" in to else f"{to};tag={tag}"
        self.send([f"SIP/2.0 {status} Status", *copied, f"To: {to}", *headers], body, **details)

    def register(self, user):
        """Gives the URI at which it can be called."""
        registrar, call_id = self._socket.getpeername()[0], f"register-{next(_serial)}"
        uri = f"sip:{user}@{registrar}"
        lines = [f"REGISTER sip:{registrar} SIP/2.0", self.via(), f"From: <{uri}>;tag=r", f"To: <{uri}>"]
        self.send([*lines, f"Call-ID: {call_id}", "CSeq: 1 REGISTER", "Max-Forwards: 9"])
        self.expect("200", call_id)
        return uri

    def _matching(self, start, call_id, cseq):
        of_call = (
            m for m in self.inbox if m.header("Call-ID") == call_id and m.header("CSeq").startswith(cseq)
        )
        return [each for each in of_call if each.removeprefix("SIP/2.0 ").startswith(start)]

    def _read(self, seconds):
        if not select.select([self._socket], [], [], seconds)[0]:
            return False
        data = self._socket.recv(65536)
        self._unread += data.decode("latin-1")
        while (end := self._unread.find("\r\n\r\n")) > 0:
            end += 4 + int(Message(self._unread).header("Content-Length"))
            if end > len(self._unread):
                break
            self.inbox.append(Message(self._unread[:end]))
            self._unread = self._unread[end:]
        return bool(data)


def new_branch():
    return f"z9hG4bK{next(_serial)}"


class Call:
    """Sends the INVITE at once."""

    def __init__(self, caller, callee, offer=None, *, uri=None, name="", **details):
        self.caller, self.callee = caller, callee
        self.id = f"call-{next(_serial)}"
        self._names = {caller: f"{name}<{caller.uri}>;tag=caller", callee: f"<{callee.uri}>"}
        self._targets = {callee: uri or callee.uri}
        self._routes = []
        self.cseq = 0
        self.dial(offer, **details)

    def dial(self, offer, **details):
        self.cseq += 1
        self._names[self.callee] = f"<{self.callee.uri}>"
        self._branch = self.request(self.caller, "INVITE", offer, **details)
        return self

    def request(self, phone, method, body=None, *, branch=None, headers=(), **details):
        other, branch = self._other(phone), branch or new_branch()
        lines = [f"{method} {self._targets[other]} SIP/2.0", phone.via(branch), "Max-Forwards: 9", *headers]
        lines += [f"Route: {route}" for route in self._routes[:: -1 if phone is self.caller else 1]]
        lines += [f"From: {self._names[phone]}", f"To: {self._names[other]}", f"Call-ID: {self.id}"]
        phone.send([*lines, f"CSeq: {self.cseq} {method}"], body, **details)
        return branch

    def ring(self):
        self.invite = self.callee.expect("INVITE", self.id, f"{self.cseq} ")
        return self

    def progress(self, answer, **details):
        self.callee.reply(self.invite, 183, answer, **details)
        return self.caller.expect("18", self.id)

    def answer(self, answer=None, *, ack=None, **details):
        self.callee.reply(self.invite, 200, answer, **details)
        self.answered = self.caller.expect("200", self.id, f"{self.cseq} INVITE")
        self._names[self.callee] = self.answered.header("To")
        self._routes = [line.partition(": ")[2] for line in self.answered.lines("Record-Route")]
        for phone, message in ((self.caller, self.invite), (self.callee, self.answered)):
            self._targets[phone] = message.header("Contact").strip("<>")
        self.request(self.caller, "ACK", ack)
        self.callee.expect("ACK", self.id)
        return self

    def cancel(self):
        self.request(self.caller, "CANCEL", branch=self._branch)

    def expect_failure(self, status):
        failure = self.caller.expect(("3", "4", "5", "6"), self.id, f"{self.cseq} ")
        assert failure.startswith(f"SIP/2.0 {status}")
        self._names[self.callee] = failure.header("To")
        self.request(self.caller, "ACK", branch=self._branch)

    def exchange(self, phone, method, offer=None, answer=None, *, status=200, ack=None, headers=()):
        """A whole transaction inside the call. Gives the request and its reply, as they arrived."""
        other = self._other(phone)
        self.cseq += 1
        branch = self.request(phone, method, offer, headers=headers)
        request = other.expect(method, self.id, f"{self.cseq} ")
        other.reply(request, status, answer, headers=headers)
        reply = phone.expect(str(status), self.id, f"{self.cseq} ")
        if method == "INVITE":
            self.request(phone, "ACK", ack, branch=None if status == 200 else branch)
            other.expect("ACK", self.id, f"{self.cseq} ")
        return request, reply

    def expect_refused_offer(self, phone, offer):
        self.cseq += 1
        branch = self.request(phone, "INVITE", offer)
        refusal = phone.expect("488", self.id, f"{self.cseq} ")
        self.request(phone, "ACK", branch=branch)
        assert refusal.header("Warning").startswith("370 ")

    def expect_hang_up(self, *phones):
        for phone in phones or (self.caller, self.callee):
            bye = phone.expect("BYE", self.id)
            phone.reply(bye, 200)
            assert bye.header("Reason").startswith("preemption")
        return bye

    def assert_is_up(self):
        """A request still crosses, and no BYE has come before it."""
        self.exchange(self.caller, "INFO")
        assert not any(phone.has("BYE", self.id) for phone in (self.caller, self.callee))

    def _other(self, phone):
        return self.callee if phone is self.caller else self.caller
