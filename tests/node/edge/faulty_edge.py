"""An edge in this process, on the real kernel and disk, whose writes and peers can be made to fail."""

import errno
import json
import sqlite3
import threading
import time
from contextlib import closing, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

from pcn import KernelError, StateError
from pcn._dataplane.bpf import Map
from pcn._dataplane.edge import structs
from pcn._dataplane.edge.flow_key import FLOW_KEY, KIND, SENT, FlowKey
from pcn._node.served import ServedNode
from pcn._node.store import Store
from pcn._rules.edge.decision import DecisionPoint, Outcome
from pcn._rules.edge.flow import FlowRequest
from pcn._rules.edge.messages import Report, shared_terms
from pcn._rules.edge.termination import Round
from pcn.lab import wait_until
from tests.node.edge.daemons import PORT, Edges

PEERS = ("east", "north")
SPARE = "203.0.113.0/24"


class _Egress(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        rig, message = self.server.rig, json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        is_failing = rig.fails("peer")
        if "generation" in message and not is_failing:
            if message["add"]:
                rig.before_agreeing()
            rig.take_changes(message)
        rig.reports_heard += "sequence" in message
        self.wfile.write(b"HTTP/1.1 %d X\r\nContent-Length: 0\r\n\r\n" % (500 if is_failing else 204))


class FaultyEdge(Edges):
    """West is real. One server plays both of its peers, and `fails` says whether a part fails this time."""

    def __init__(self, lab, cleanup, monkeypatch):
        super().__init__(lab)
        self.fails, self.before_agreeing = lambda part: False, lambda: None
        self.restored, self.reports_heard = {peer: {} for peer in PEERS}, 0
        self.node, self._events, self._doomed, self._sequence = None, [], set(), count()
        self.places = {"state_dir": lab.directory / "state", "pin_dir": lab.pin_dir()}
        with self.east.enter():
            server = cleanup.enter_context(ThreadingHTTPServer((self.address("east"), PORT), _Egress))
        server.rig, server.handle_error = self, lambda *_: None
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        cleanup.callback(server.shutdown)
        self._inject(monkeypatch)
        cleanup.enter_context(self.west.enter())
        cleanup.callback(self.stop)
        self.restart(self.routing("east"))

    def _inject(self, monkeypatch):
        def failing(real, part, error, applies):
            def call(target, *arguments):
                if applies(target) and self.fails(part):
                    raise error
                return real(target, *arguments)

            return call

        def holds_flows(table):
            return (table.shape.key_bytes, table.shape.entries) == (FLOW_KEY.size, 2**20)

        for name in ("set", "delete"):
            refusal = KernelError("out of memory", errno.ENOMEM)
            monkeypatch.setattr(Map, name, failing(getattr(Map, name), "kernel", refusal, holds_flows))
        monkeypatch.setattr(
            Store, "transaction", failing(Store.transaction, "disk", StateError("full"), bool)
        )
        decide = DecisionPoint.on_report

        def on_report(point, *arguments):
            """The rules have tests of their own. Here the test chooses each round."""
            outcome = decide(point, *arguments)
            if not (chosen := [flow_id for flow_id in list(self._doomed) if flow_id in point.flows]):
                return outcome
            for flow_id in chosen:
                point.flows.discard(flow_id)
            return Outcome(outcome.contact, Round(80_000, chosen))

        monkeypatch.setattr(DecisionPoint, "on_report", on_report)

    def routing(self, spare_behind, **edge):
        """Settings in which the spare prefix is behind that peer, or behind none."""
        settings = self.settings("west", **edge)
        settings["peers"]["north"] = {"url": self.url("east"), "prefixes": ["192.0.2.0/24"]}
        if spare_behind:
            settings["peers"][spare_behind]["prefixes"].append(SPARE)
        return settings

    def restart(self, settings=None):
        self.stop()
        self.node = ServedNode(settings, **self.places)
        self.report()

    def stop(self):
        if self.node:
            self.node.close()
            self._events, self.node = self.events(), None

    def report(self, ending=()):
        """From each peer. Waits until they have been acted on."""
        self._doomed.update(ending)
        settings = self.node.config()
        for name, peer in settings.peers.items():
            heading = {
                "sender": name,
                "receiver": "west",
                "terms": shared_terms(settings.domain, settings.edge, peer),
            }
            timing = {"sequence": next(self._sequence), "ended_ns": time.monotonic_ns(), "duration_ns": 10**8}
            self.node.receive_report(
                Report(**heading, **timing, epoch="one", nm_rate=0, thm_rate=0, etm_rate=0)
            )
            wait_until(lambda name=name: self.node.aggregate(name).state == "admit", "the report")

    def submit(self, **fields):
        return self.node.submit_flow(FlowRequest(**self.request(**fields)))

    def take_changes(self, message):
        entries = self.restored[message["receiver"]]
        for flow in message["remove"]:
            entries.pop(flow[3], None)
        entries.update({entry["flow"][3]: message["generation"] for entry in message["add"]})
        for port in [
            port
            for port, tag in list(entries.items())
            if message["complete"] and tag != message["generation"]
        ]:
            entries.pop(port, None)

    def events(self, kind=None):
        source = self.node.events
        latest = [json.loads(each.json) for each in source.after(source.id_before_last(10**6), 10**6)]
        return [event for event in self._events + latest if kind in (None, event["kind"])]

    def alarms(self):
        return {alarm.kind for alarm in self.node.alarms()}

    # Each of these gives, by source port, a flow's peer, state and rate.

    def listed(self):
        return _newest((flow.src_port, flow.peer, flow.state, flow.rate) for flow in self.node.flows())

    def stored(self):
        with closing(sqlite3.connect(self.places["state_dir"] / "state.sqlite")) as database:
            rows = [json.loads(body) for (body,) in database.execute("SELECT body FROM flows ORDER BY id")]
        return _newest((r["src_port"], r["peer"], _state(r["terminated_at"]), r["rate"]) for r in rows)

    def in_kernel(self):
        names, found = {structs.peer_id(name): name for name in PEERS}, {}
        with closing(Map.from_pin(next(self.places["pin_dir"].glob("*/edge/edge_flows")))) as flows:
            for key in list(flows):
                if key[KIND] == SENT and (value := flows.get(key)):
                    entry = structs.EdgeFlow.from_buffer_copy(value)
                    found[FlowKey.from_kernel(key).src_port] = (
                        names[entry.peer],
                        _state(entry.terminated),
                        entry.rate_bps,
                    )
        return found

    def settle(self):
        """Waits until all three agree, and gives what they hold."""
        with suppress(Exception):
            wait_until(lambda: self.listed() == self.stored() == self.in_kernel(), "agreement")
        listed = self.listed()
        for place in (self.stored, self.in_kernel):
            difference = listed.items() ^ place().items()
            assert not difference, f"{place.__name__}: {difference}"
        return listed


def _state(terminated):
    return "terminated" if terminated else "admitted"


def _newest(flows):
    """The kernel has one entry for a five-tuple, and an admitted flow goes before any other."""
    return {port: tuple(rest) for port, *rest in sorted(flows, key=lambda flow: flow[2] == "admitted")}
