from ipaddress import ip_address, ip_network

import pytest

from pcn._errors import SettingsError
from pcn._rules.edge.addresses import PrefixOwners
from pcn._rules.edge.flow import FlowRequest
from pcn._rules.edge.messages import disagreement, shared_terms
from pcn._rules.section import parse
from pcn._rules.settings import parse_settings

EDGE = {"name": "west", "inside": ["eth1"], "outside": ["eth0"], "prefixes": ["198.18.1.0/24"]}
PEER = {"url": "http://198.19.0.2:5670", "prefixes": ["198.18.2.0/24"]}
CALL = {
    "src": "198.18.1.5",
    "dst": "198.18.2.5",
    "protocol": "udp",
    "src_port": 1,
    "dst_port": 2,
    "rate": "80k",
}


def settings(edge=(), peer=(), **tables):
    return parse_settings({"edge": EDGE | dict(edge), "peers": {"east": PEER | dict(peer)}} | tables)


def test_the_least_settings_work_and_read_back():
    least = settings()
    policy = least.edge.policy(least.domain)
    assert (policy.admission, policy.termination, policy.suppression) == (True, True, None)
    assert (least.edge.interval, least.edge.suppress_cle) == ("100ms", 0)
    assert parse_settings(least.to_dict()) == least


def test_t_crit_is_never_under_three_intervals():
    slow = settings({"interval": "1s"})
    assert slow.edge.policy(slow.domain).critical_ns == 3 * 10**9


@pytest.mark.parametrize(
    ("edge", "peer", "field", "words"),
    [
        ({"interval": "10ms"}, {}, "edge.interval", "from 50ms to 1s"),
        ({"intervall": "1s"}, {}, "edge.intervall", "did you mean 'interval'"),
        ({"cle_limit": 5}, {}, "edge.cle_limit", "less than or equal to 1"),
        ({"u": 1}, {}, "edge.u", "greater than 1"),
        ({"u": float("nan")}, {}, "edge.u", "must be"),
        ({"suppress_cle": 0.1}, {}, "edge.suppress_cle", "must not exceed cle_limit"),
        ({"peer_timeout": "200ms"}, {}, "edge.peer_timeout", "three intervals (300ms)"),
        ({"outside": ["eth1"]}, {}, "edge.outside", "also in inside"),
        ({"prefixes": ["198.18.1.7/24"]}, {}, "edge.prefixes.0", 'write "198.18.1.0/24"'),
        ({"prefixes": [7]}, {}, "edge.prefixes.0", "not a prefix"),
        ({"syslog": "udp://logs.example"}, {}, "edge.syslog", "udp://198.19.0.9:514"),
        ({"name": "east"}, {}, "peers.east", "own name"),
        ({"tunnel_mtu": 1400}, {}, "edge.tunnel_mtu", "no tunnel"),
        ({"tunnel_address": "198.19.0.1"}, {}, "edge.tunnel_address", "no peer has"),
        ({}, {"tunnel_address": "198.19.0.2"}, "peers.east.tunnel_address", "two ends"),
        (
            {"tunnel_address": "198.19.0.1"},
            {"tunnel_address": "2001:db8::2"},
            "peers.east.tunnel_address",
            "IPv4",
        ),
        ({}, {"prefixes": ["198.18.1.0/24"]}, "peers.east.prefixes", "also in edge.prefixes"),
        ({}, {"url": "ftp://198.19.0.2"}, "peers.east.url", "http://"),
        ({}, {"url": ""}, "peers.east.url", "http://"),
        ({}, {"url": "http://198.19.0.2:99999"}, "peers.east.url", "http://"),
        ({}, {"url": "http://a:b@198.19.0.2"}, "peers.east.url", "no password"),
        ({}, {"url": "http://198.19.0.2/\r\nX: y"}, "peers.east.url", "http://"),
    ],
)
def test_faults_name_their_key_and_their_fix(edge, peer, field, words):
    with pytest.raises(SettingsError) as refused:
        settings(edge, peer)
    assert refused.value.problems[0].field == field
    assert words in refused.value.problems[0].message


@pytest.mark.parametrize(
    ("typed", "url"),
    [
        ("198.19.0.2", "http://198.19.0.2:5670"),
        ("east.example:80", "http://east.example:80"),
        (" http://east.example/ ", "http://east.example:5670"),
        ("2001:db8::2", "http://[2001:db8::2]:5670"),
        ("https://[2001:db8::2]", "https://[2001:db8::2]:5670"),
        ("https://proxy.example", "https://proxy.example"),
        ("http://proxy.example/east/", "http://proxy.example/east"),
    ],
)
def test_a_url_needs_no_scheme_or_port(typed, url):
    assert settings(peer={"url": typed}).peers["east"].url == url


def test_numbers_and_lists_may_be_text():
    typed = {
        "cle_limit": "5 %",
        "u": "1.5",
        "max_flows": "1_000",
        "prefixes": "198.18.1.0/24, [2001:db8::]/48",
    }
    plain = {"cle_limit": 0.05, "u": 1.5, "max_flows": 1000, "prefixes": ["198.18.1.0/24", "2001:db8::/48"]}
    assert settings(typed) == settings(plain)


def test_peers_need_an_edge():
    with pytest.raises(SettingsError, match=r"add an \[edge\] table"):
        parse_settings({"peers": {"east": PEER}})


@pytest.mark.parametrize(
    ("edge", "domain", "words"),
    [
        ({"interval": "200ms", "cle_limit": 0.1, "u": 2}, {}, ""),
        ({}, {"dscp": ["CS4"]}, "dscp is 46 at a but 32 at b"),
        ({"suppress_reports": True}, {}, "suppression is off at a but 0 for 3s at b"),
    ],
)
def test_what_two_nodes_must_share(edge, domain, words):
    ours, theirs = (
        shared_terms(s.domain, s.edge, s.peers["east"]) for s in (settings(), settings(edge, domain=domain))
    )
    assert disagreement("a", ours, "b", theirs) == words


def test_the_longest_prefix_owns_an_address():
    prefixes = {"wide": ["198.18.0.0/16"], "narrow": ["198.18.2.0/24"], "six": ["::/0"]}
    owners = PrefixOwners({name: map(ip_network, texts) for name, texts in prefixes.items()})
    found = [
        owners.owners(ip_address(text)) for text in ("198.18.2.9", "198.18.3.9", "198.19.0.1", "2001:db8::1")
    ]
    assert found == [("narrow",), ("wide",), (), ("six",)]


@pytest.mark.parametrize(
    ("change", "field", "value"),
    [
        ({"protocol": "UDP"}, "protocol", 17),
        ({"protocol": 6}, "protocol", 6),
        ({"protocol": "esp", "src_port": None, "dst_port": 0}, "protocol", 50),
        ({"rate": "80 kbit/s"}, "rate", 80_000),
        ({"ttl": 90}, "ttl", 90),
        ({"ttl": "1.5"}, "ttl", 1.5),
        ({"ttl": "2min"}, "ttl", 120),
        ({"ttl": "1h30m"}, "ttl", 5400),
        ({"src_port": "7004"}, "src_port", 7004),
        ({"src_port": 7004.0}, "src_port", 7004),
        ({"priority": " -3"}, "priority", -3),
        ({"src": "198.18.1.5:7004", "src_port": None}, "src_port", 7004),
        ({"src": " 198.18.1.5/32"}, "src", ip_address("198.18.1.5")),
        ({"src": "::ffff:198.18.1.5"}, "src", ip_address("198.18.1.5")),
        ({"src": "[2001:db8::1]", "dst": "[2001:DB8::2]:2"}, "dst", ip_address("2001:db8::2")),
    ],
)
def test_a_request_can_be_written_in_several_ways(change, field, value):
    assert getattr(parse(FlowRequest, CALL | change), field) == value


@pytest.mark.parametrize(
    ("change", "field"),
    [
        ({"src": "west.example"}, "src"),
        ({"src": 5}, "src"),
        ({"dst": "2001:db8::1"}, "dst"),
        ({"protocol": "upd"}, "protocol"),
        ({"protocol": "esp"}, "src_port"),
        ({"dst_port": None}, "dst_port"),
        ({"dst_port": 65_536}, "dst_port"),
        ({"dst_port": "65536"}, "dst_port"),
        ({"dst_port": True}, "dst_port"),
        ({"dst_port": "70.5"}, "dst_port"),
        ({"dst": "198.18.2.5:3"}, "dst"),
        ({"dst": "198.18.2.5:sip"}, "dst"),
        ({"dst": "198.18.2.0/24"}, "dst"),
        ({"rate": 80}, "rate"),
        ({"rate": "80kbps"}, "rate"),
        ({"ttl": 0}, "ttl"),
        ({"ttl": "nan"}, "ttl"),
        ({"prio": 1}, "prio"),
    ],
)
def test_a_bad_request_names_its_field(change, field):
    with pytest.raises(SettingsError) as refused:
        parse(FlowRequest, CALL | change)
    assert [problem.field for problem in refused.value.problems] == [field]
