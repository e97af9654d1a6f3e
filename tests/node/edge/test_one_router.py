"""Flows learnt from their packets, on a masquerading router whose own link is the whole path."""

import socket
from contextlib import suppress

import pytest

from pcn import BlockedError, ConflictError, SettingsError, parse_settings
from pcn.lab import Lab, wait_until
from tests.dataplane.edge.offline_edge import AF41, EF, ds
from tests.node.edge.chain import Call
from tests.node.edge.daemons import CALL_BPS, masquerade, rest

pytestmark = pytest.mark.kernel

VOICE = ds(EF, "00")


def settings(calls=3.5, auto=None, domain=None, **edge):
    rates = {"threshold": round(calls * CALL_BPS), "excess": round((calls + 0.3) * CALL_BPS)}
    auto = {"dscp": "EF", "idle": "1s"} | (auto or {})
    return {
        "domain": domain or {},
        "links": {"wan": rates},
        "edge": {"name": "home", "inside": "wan", "syslog": "off", "auto": auto} | edge,
        "peers": {"internet": {"link": "wan", "prefixes": ["0.0.0.0/0", "::/0"]}},
    }


class Router:
    def __init__(self, lab):
        self.line = lab.line()
        masquerade(self.line.router, "wan")
        self.daemon, self.senders = self.line.router.start_pcnd(), []

    def begin(self, *arguments, **options):
        while self.senders:
            self.senders.pop().stop()
        self.daemon.client.put_config({})
        self.daemon.client.put_config(settings(*arguments, **options))
        assert self.admission() == 200
        return self.daemon.client

    def admission(self, **query):
        return rest(
            self.daemon, "GET", "/v1/admission", params={"dst": self.line.wan.b.ipv4} | query
        ).status_code

    def call(self, port, ds=VOICE, rate_bps=CALL_BPS, version=4, state="admitted"):
        """Gives its sender and its receiver, once it is listed in that state."""
        sink = self.line.receiver.receive_udp()
        sender = self.send(port, sink, ds, rate_bps, version)
        wait_until(lambda: self.states().get(port) == state, f"port {port} to be {state}")
        return sender, sink

    def send(self, port, sink, ds=VOICE, rate_bps=CALL_BPS, version=4):
        load = {"ds": ds, "rate_bps": rate_bps, "seconds": 200, "source_port": port}
        self.senders.append(self.line.sender.send_udp(self.line.wan.b.address(version), sink.port, **load))
        return self.senders[-1]

    def states(self):
        return {flow.src_port: flow.state for flow in self.daemon.client.flows()}

    def wait_for(self, *admitted):
        wait_until(
            lambda: [p for p, state in self.states().items() if state == "admitted"] == [*admitted], "them"
        )


@pytest.fixture(scope="module")
def router():
    with Lab() as lab:
        yield Router(lab)


def arriving_as(sink):
    before = sink.counts()
    sink.wait_for(sink.total().packets + 5)
    return {ds for ds, count in sink.counts().items() if count != before.get(ds)}


@pytest.mark.parametrize("domain", [{}, {"encoding": "psdm"}], ids=["cl", "psdm"])
def test_calls_are_protected_while_they_fit_and_the_next_waits_as_best_effort(router, domain):
    client, with_ecn = router.begin(domain=domain), ds(EF, "11")
    calls = [router.call(10_001), router.call(10_002, with_ecn), router.call(10_003, version=6)]
    wait_until(lambda: router.admission() == 503, "a busy signal")
    late, late_sink = router.call(10_004, ds(EF, "01"), state="terminated")

    assert [arriving_as(sink) for _, sink in calls] == [{VOICE}, {with_ecn}, {VOICE}]
    assert arriving_as(late_sink) == {ds(0, "01")}
    assert client.status().protection.summary == (
        "Refusing new calls to internet: the path is full. Protecting 3 calls in progress. "
        "1 call goes as best effort."
    )
    assert router.admission(emergency=True) == 200
    wait_until(lambda: all(abs(flow.rate - CALL_BPS) < 4000 for flow in client.flows()), "their rates")
    assert next(client.flows()).src == router.line.wan.a.ipv4

    calls[0][0].stop()
    router.wait_for(10_002, 10_003, 10_004)
    assert arriving_as(late_sink) == {ds(EF, "01")}
    assert late_sink.wait_for(sent := late.stop().packets)
    assert (late_sink.total().packets, client.alarms()) == (sent, [])
    wait_until(lambda: router.admission() == 200, "room")


def test_a_call_back_from_hold_keeps_its_place_and_an_overload_demotes_the_newest(router):
    client = router.begin()
    sender, sink = router.call(10_001)
    (held,) = client.flows()
    sender.stop()
    wait_until(lambda: not router.states(), "the idle flow to be forgotten")
    assert client.aggregate("internet").flows == 0
    for port in (10_002, 10_003, 10_004):
        router.call(port)

    router.send(10_001, sink)

    router.wait_for(10_001, 10_002, 10_003)
    assert next(client.flows()).id == held.id
    assert sink.counts().keys() == {VOICE}
    client.put_config(settings(calls=1.5))
    router.wait_for(10_001)


def test_a_burst_of_one_packet_flows_is_not_learnt_and_displaces_no_call(router):
    client = router.begin(calls=2.5)
    calls = [router.call(port) for port in (10_001, 10_002)]
    for _ in range(2):
        flood = router.line.sender.socket()
        flood.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, VOICE)
        for port in range(1, 50_001):
            with suppress(OSError):
                flood.sendto(bytes(172), (router.line.wan.b.ipv4, port))

    assert [arriving_as(sink) for _, sink in calls] == [{VOICE}] * 2
    router.call(10_003, state="terminated")
    assert router.states() == {10_001: "admitted", 10_002: "admitted", 10_003: "terminated"}
    assert client.aggregate("internet").counters.flows_terminated == 0
    assert client.link_stats("wan").counters.other.packets > 50_000


def test_learnt_flows_outlive_a_crash_and_go_with_auto(router):
    client = router.begin(calls=1.5)
    sinks = [router.call(10_001)[1], router.call(10_002, state="terminated")[1]]
    ids = [flow.id for flow in client.flows()]
    router.daemon.kill()
    assert [arriving_as(sink) for sink in sinks] == [{VOICE}, {0}]

    router.daemon.restart()

    assert [flow.id for flow in router.daemon.client.flows()] == ids
    assert router.states() == {10_001: "admitted", 10_002: "terminated"}
    without = settings()
    del without["edge"]["auto"]
    router.daemon.client.put_config(without)
    wait_until(lambda: not router.states(), "the flows to go")


def test_a_request_takes_over_a_learnt_flow_even_on_a_full_line(router):
    client = router.begin(calls=2.5)
    sinks = [router.call(port)[1] for port in (10_001, 10_002)]
    first, second = client.flows()
    with pytest.raises(ConflictError, match="follows its packets"):
        client.patch_flow(first.id, {"rate": "1kbit"})

    asked = client.add_flow(first.src, first.dst, src_port=10_001, dst_port=first.dst_port, rate="88kbit")
    general = client.add_flow(second.src, second.dst, dst_port=second.dst_port, rate="88kbit", emergency=True)

    wait_until(lambda: list(client.flows()) == [asked, general], "the learnt flows to give way")
    assert [arriving_as(sink) for sink in sinks] == [{VOICE}] * 2


def test_a_crowd_that_has_yet_to_send_is_admitted_as_far_as_it_fits(router):
    client, admitted = router.begin(calls=20.5, pending_limit="160kbit"), []
    ends = (router.line.wan.a.ipv4, router.line.wan.b.ipv4)
    for port in range(1, 41):
        with suppress(BlockedError):
            admitted.append(client.add_flow(*ends, dst_port=port, rate=CALL_BPS))
    assert (len(admitted), router.admission()) == (20, 503)


def test_ports_choose_flows_of_any_dscp_and_max_rate_bounds_them(router):
    client = router.begin(calls=50, auto={"dscp": None, "ports": "10000 - 10001, 9", "max_rate": "100kbit"})
    other = router.line.receiver.receive_udp()
    router.send(10_002, other, ds(AF41, "00"))
    sender, sink = router.call(10_001, 0, rate_bps=400_000)

    wait_until(lambda: arriving_as(sink) == {VOICE, 0}, "its excess to go as best effort")
    assert [(flow.src_port, flow.rate <= 100_000) for flow in client.flows()] == [(10_001, True)]
    assert sink.wait_for(sender.stop().packets)
    assert (other.counts().keys(), client.alarms()) == ({ds(AF41, "00")}, [])


def test_what_comes_from_the_line_is_left_as_it_is(router):
    client = router.begin()
    inbound = Call(router.line.wan.b, router.line.lan.a, 6)
    assert [inbound.cross(ds(EF, ecn)) for ecn in ("01", "10", "11")] == [0xB9, 0xBA, 0xBB]
    assert client.alarms() == []


def test_the_busy_signal_explains_a_bad_question(router):
    router.begin()
    answers = [router.admission(**query) for query in ({"rate": "1Gbit"}, {"dst": "192.0.2.1:5060"})]
    assert answers == [503, 200]
    assert {router.admission(**query) for query in ({"dst": "trunk"}, {"rate": "fast"}, {"rat": 1})} == {422}


@pytest.mark.parametrize(
    ("path", "value", "words"),
    [
        ("peers.internet.link", "lan", "there is no link named 'lan'"),
        ("peers.internet.url", "198.19.0.2", "a url or a link, not both"),
        ("peers.internet.link", None, "url: this key is required, or else link"),
        (
            "peers.east",
            {"url": "198.19.0.2", "prefixes": "198.18.2.0/24"},
            "edge.prefixes: this key is required",
        ),
        ("peers.second", {"link": "wan", "prefixes": "::/0"}, "only peers with a url can share one"),
        ("links.wan.hook", "xdp", "set its hook to tc-egress"),
        ("links.wan.watch", True, "remove its watch"),
        ("links.wan.threshold", None, "every call would be admitted"),
        ("edge.inside", "lan", "add that to edge.inside"),
        ("edge.auto.ports", "20000-10000", "a rising range"),
    ],
)
def test_settings_that_could_not_protect_are_refused(path, value, words):
    whole = table = settings()
    *parents, key = path.split(".")
    for parent in parents:
        table = table[parent]
    table[key] = value
    with pytest.raises(SettingsError, match=words):
        parse_settings(whole)


def test_a_call_too_large_for_an_unmarked_link_shows_as_refused(router):
    client = router.begin()
    router.call(10_001)
    with pytest.raises(BlockedError):
        client.add_flow(router.line.wan.a.ipv4, router.line.wan.b.ipv4, dst_port=9, rate=3 * CALL_BPS)
    assert client.status().protection.summary.startswith("Refusing new calls to internet: the path is full.")
