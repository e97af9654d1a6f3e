"""An egress played by the test, so that it can be silent, slow or out of order."""

import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx

from pcn._rules.edge.messages import PROBES_PATH, REPORTS_PATH, shared_terms
from pcn._rules.settings import parse_settings
from tests.node.edge.daemons import PEER_TOKEN, PORT, Edges


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def do_POST(self):
        message = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        if self.path == REPORTS_PATH:
            self.server.reports.append(message)
        body = b'{"fate": "unmarked"}' if self.path == PROBES_PATH else b""
        self.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body))


class PlayedPeer(Edges):
    """A real pcnd at west. East takes its reports, finds every probe unmarked, and speaks when told to."""

    def __init__(self, lab, cleanup):
        super().__init__(lab)
        self.ingress = self.start("west")
        with self.east.enter():
            server = cleanup.enter_context(ThreadingHTTPServer((self.address("east"), PORT), _Handler))
        server.handle_error = lambda *_: None  # pcnd resets its connections whenever its peers change.
        self.reports = server.reports = []
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        cleanup.callback(server.shutdown)
        self._http = cleanup.enter_context(httpx.Client(verify=False, trust_env=False, timeout=60))
        self.ingress.wait_ready()

    def begin(self, domain=None, peers=None, **edge):
        """West afresh, with further `peers`. Gives its client."""
        settings = self.settings("west", domain, **edge)
        settings["peers"] |= peers or {}
        self._settings, self._sequence = parse_settings(settings), 0
        self.ingress.client.put_config({})
        self.ingress.client.put_config(settings)
        self.reports.clear()
        return self.ingress.client

    def deaf_url(self):
        """Takes connections and never answers."""
        listener = self.east.socket(socket.AF_INET, socket.SOCK_STREAM)
        listener.bind((self.address("east"), 0))
        listener.listen(256)
        return "http://{}:{}".format(*listener.getsockname())

    def send(self, method, path, token=PEER_TOKEN, body=None):
        with self.east.enter():
            headers = {"Authorization": f"Bearer {token}"}
            return self._http.request(method, self.url("west") + path, headers=headers, json=body)

    def report(self, token=PEER_TOKEN, **fields):
        """The next report, of unmarked traffic unless `fields` say otherwise."""
        self._sequence += 1
        terms = shared_terms(self._settings.domain, self._settings.edge, self._settings.peers["east"])
        heading = {"sender": "east", "receiver": "west", "terms": terms, "epoch": "first"}
        timing = {"sequence": self._sequence, "ended_ns": time.monotonic_ns(), "duration_ns": 10**8}
        rates = {"nm_rate": 10_000, "thm_rate": 0, "etm_rate": 0}
        return self.send("POST", REPORTS_PATH, token, heading | timing | rates | fields)
