"""Real daemons on the chain's boundary nodes."""

import socket
import sys

import httpx

from pcn.lab import wait_until
from pcn.lab._waiting import PATIENCE_SECONDS
from tests.node.edge.chain import Chain, prefixes

PORT = 5670
PEER_TOKEN = "the-peer-token-of-these-tests"
CALL_BPS = 80_000


class Edges(Chain):
    """`start` runs a pcnd on west or east. The far edge may be played by a test instead."""

    def __init__(self, lab):
        super().__init__(lab)
        self._token_file = lab.directory / "peer.token"
        self._token_file.touch(mode=0o600)
        self._token_file.write_text(PEER_TOKEN)
        self._links = {"west": (self.west_lan, self.west_wan), "east": (self.east_lan, self.east_wan)}
        self._ports = iter(range(1, 65_536))

    def address(self, name):
        return self._links[name][1].a.ipv4

    def url(self, name):
        return f"http://{self.address(name)}:{PORT}"

    def start(self, name, *arguments):
        listen = ("--listen", f"{self.address(name)}:{PORT}", "--peer-token-file", self._token_file)
        return self.lab.hosts[name].start_pcnd(*listen, *arguments, wait=False)

    def settings(self, name, domain=None, links=None, tunnel=False, **edge):
        """The patience with a peer is long, so that a busy machine loses none."""
        (far,) = self._links.keys() - {name}

        def addresses(node):
            behind = {"prefixes": list(map(str, prefixes(self._links[node][0])))}
            return behind | ({"tunnel_address": self.address(node)} if tunnel else {})

        own = {"name": name, "inside": ["inside"], "peer_timeout": "10s", "syslog": "off"}
        return {
            "domain": domain or {},
            "links": links or {},
            "edge": own | addresses(name) | edge,
            "peers": {far: {"url": self.url(far)} | addresses(far)},
        }

    def request(self, **fields):
        """The body of a request for a new flow from the caller to the callee."""
        ends = {"src": self.west_lan.b.ipv4, "dst": self.east_lan.b.ipv4}
        return ends | {"src_port": next(self._ports), "dst_port": 5004, "rate": CALL_BPS} | fields


class Pair(Edges):
    def __init__(self, lab):
        super().__init__(lab)
        self.ingress, self.egress = self.start("west"), self.start("east")
        self.ingress.wait_ready()
        self.egress.wait_ready()

    def begin(self, domain=None, tunnel=False, **at_west):
        """Both edges afresh, with no flows. Gives the ingress's client, once it admits."""
        for daemon in (self.ingress, self.egress):
            daemon.client.put_config({})
        self.egress.client.put_config(self.settings("east", domain, tunnel=tunnel))
        self.ingress.client.put_config(self.settings("west", domain, tunnel=tunnel, **at_west))
        wait_for_state(self.ingress, "east", "admit")
        return self.ingress.client

    def admit(self, call, **fields):
        return self.ingress.client.add_flow(**self.request(**ends_of(call), **fields))


def ends_of(call):
    return {name: getattr(call, name) for name in ("src", "dst", "src_port", "dst_port")}


def wait_for_state(daemon, peer, state):
    wait_until(lambda: daemon.client.aggregate(peer).state == state, f"the state {state} towards {peer}")


def wait_for_alarm(daemon, kind):
    """Gives its message."""
    return wait_until(
        lambda: next((alarm.message for alarm in daemon.client.alarms() if alarm.kind == kind), None), kind
    )


def wait_until_cleared(daemon, kind):
    wait_until(lambda: kind not in {alarm.kind for alarm in daemon.client.alarms()}, f"{kind} to clear")


def rest(daemon, method, path, **options):
    """The bare answer from its socket, for the status and the headers."""
    with httpx.Client(transport=httpx.HTTPTransport(False, uds=str(daemon.socket_path)), timeout=60) as http:
        return http.request(method, f"http://pcnd{path}", **options)


def pcn(host, *arguments, check=True):
    return host.run(sys.executable, "-m", "pcn", *arguments, check=check)


class Syslog:
    def __init__(self, host, path):
        self.path = str(path)
        self._socket = host.socket(socket.AF_UNIX)
        self._socket.bind(self.path)
        self._socket.settimeout(PATIENCE_SECONDS)

    def next_line(self, message_id):
        return next(line for line in iter(lambda: self._socket.recv(2048).decode(), "") if message_id in line)


def next_event(events, kind):
    return next(event for event in events if event.kind == kind)


def masquerade(host, interface):
    chain = f'type nat hook postrouting priority 100; oifname "{interface}" masquerade;'
    host.run("nft", f"table ip nat {{ chain post {{ {chain} }}; }}")
