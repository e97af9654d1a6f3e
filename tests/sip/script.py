"""Plays a call's messages to `pcn.sip.Call`, with no network."""

from pcn.sip import Call
from tests.sip.bodies import EAST, WEST

SITES = {"west": ["198.18.1.0/24", "2001:db8:1::/64"], "east": ["198.18.2.0/24", "2001:db8:2::/64"]}


def message(start, cseq, body="", *, client="caller", tag="b", branch="1", kind="application/sdp"):
    """`start` is a method or a status, and `cseq` like "1 INVITE"."""
    caller, callee = "<sip:a@west>;tag=a", "<sip:b@east>" + f";tag={tag}" * bool(tag)
    source, target = (caller, callee) if client == "caller" else (callee, caller)
    lines = [f"SIP/2.0 {start} Status" if isinstance(start, int) else f"{start} sip:b@east SIP/2.0"]
    lines += [f"Via: SIP/2.0/UDP proxy;branch={branch}", f"From: {source}", f"To: {target}", "Call-ID: 1"]
    return "\r\n".join([*lines, f"CSeq: {cseq}", f"Content-Type: {kind}", "", body]).encode("latin-1")


class Script(Call):
    def __init__(self, offer="", answer=None, rates=None, **details):
        super().__init__(SITES, rates)
        self.play("INVITE", "1 INVITE", offer, tag="", **details)
        if answer is not None:
            self.play(200, "1 INVITE", answer, **details)

    def play(self, start, cseq, body="", *, relayed=None, client="caller", **details):
        is_from_caller = (client == "caller") != isinstance(start, int)
        self.receive(message(start, cseq, body, client=client, **details), WEST if is_from_caller else EAST)
        self.send(message(start, cseq, relayed or body, client=client, **details))
        return self

    def ends(self):
        """Of the flows that are not RTCP alone."""
        return sorted(f"{f.src}>{f.dst}:{f.dst_port}" for f in self.flows() if f.kind != "rtcp")

    def ports(self):
        return sorted(flow.dst_port for flow in self.flows() if flow.kind != "rtcp")

    def rate(self, port=5000):
        (rate,) = (flow.rate for flow in self.flows() if flow.dst_port == port)
        return rate
