"""The core commands, against a real pcnd."""

import re

import pytest

from tests.cli.running import pcn
from tests.operations.rig import BURST, PORT

pytestmark = pytest.mark.kernel


@pytest.fixture(autouse=True)
def found_by_the_environment(router, monkeypatch):
    monkeypatch.setenv("PCN_SOCKET", str(router.daemon.socket_path))


def test_status_shows_the_meters_and_the_counts(router):
    router.burst()
    shown = pcn("status").out
    assert shown.startswith("Marking only: ")
    assert "Link wan: attached, wan at tc-egress" in shown
    assert "100 Gbit/s" in shown
    assert next(line.split()[-2:] for line in shown.splitlines() if "unchanged" in line) == ["5", "1,000"]
    assert pcn("status", "--json").json["links"][0]["counters"]["unchanged"]["packets"] == BURST


def test_link_set_changes_what_is_given_and_keeps_the_rest(router):
    assert "80 Mbit/s" in pcn("link", "set", "lan", "--threshold", "80Mbit", "--excess", "90Mbit").out
    flags = "--excess-depth 20ms --algorithm classic --no-batching --overhead 18 --hook xdp --competing CS5"
    link = pcn("link", "set", "lan", *flags.split(), "--json").json
    assert link == router.client.link("lan").to_dict() == pcn("link", "list", "--json").json["lan"]
    assert link["excess"] == {"rate": 90_000_000, "depth": "20ms", "algorithm": "classic"}
    assert (link["hook"], link["batching"], link["overhead"]) == ("xdp", False, 18)
    assert link["threshold"] == {"rate": 80_000_000}

    left = pcn("link", "set", "lan", "--threshold", "off", "--excess", "off", "--dropper", "off", "--json")
    assert not left.json.keys() & {"threshold", "excess", "dropper"}
    assert "marks nothing" in left.err


def test_a_new_link_may_turn_off_what_it_never_had():
    assert pcn("link", "set", "lan", "--excess", "9M", "--threshold", "off", "--dscp", "all").status == 0


def test_link_show_and_delete(router):
    assert "excess" in pcn("link", "show", "wan").out
    shown = pcn("link", "show", "wan", "--json").json
    assert (shown["state"], shown["excess"]["rate"]) == ("attached", 10**11)
    assert pcn("link", "delete", "wan", "--json").json == {"deleted": "wan"}
    assert "No links yet" in pcn("link", "list").out
    assert router.programs() == []


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("link set wan", "nothing to set"),
        ("link set wan --threshold 200Gbit", "links.wan.threshold.rate: the threshold rate"),
        ("link set lan --excess-depth 10ms", "links.lan.excess.rate: this key is required"),
        ("link set eth9 --excess 9M", "links.eth9.interface: there is no interface 'eth9'"),
        ("link show wam", "did you mean 'wan'?"),
        ("link delete wam", "no link is named 'wam'"),
        ("apply /nonexistent.toml", "cannot be read"),
        ("status --socket /nonexistent.sock", "start pcnd"),
        ("status --socket /nonexistent.sock --url 127.0.0.1:1", "keep one"),
    ],
)
def test_an_error_names_its_cause_and_changes_nothing(router, words, message):
    before = router.client.config()
    assert message in pcn(*words.split()).error
    assert router.client.config() == before


def test_apply_is_whole_or_nothing_and_check_foretells_it(router, http, tmp_path):
    (file := tmp_path / "pcn.toml").write_text('[links.lan]\nexcess = { rate = "9M" }\n[links.absent]')
    assert "is valid" in pcn("check", file).out
    assert f"{file}: links.absent.interface" in pcn("apply", file).error
    assert list(router.client.links()) == ["wan"]

    file.write_text('[links.lan]\nexcess = { rate = "9M" }')
    assert "is in force" in pcn("apply", file).out
    assert (
        pcn("check", file, "--json").json
        == http.get("/v1/config").json()
        == pcn("apply", file, "--json").json
    )


def test_over_tcp_a_token_is_needed_and_its_role_counts(router):
    url, token = ("--url", f"127.0.0.1:{PORT}"), ("--token-file", router.daemon.state_dir / "read-only.token")
    with router.host.enter():
        assert "--token-file" in pcn(*url, "status").error
        assert list(pcn(*url, "link", "list", *token, "--json").json) == ["wan"]
        assert "read-only token does not allow" in pcn(*url, *token, "link", "delete", "wan").error
        assert "cannot read the token file" in pcn(*url, "--token-file", "/nonexistent", "status").error


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--listen 5670", "--listen takes HOST:PORT"),
        (f"--listen 127.0.0.1:{PORT}", "Address already in use"),
        ("--tls-key /nonexistent", "TLS needs both"),
    ],
)
def test_pcnd_explains_bad_flags(router, tmp_path, flags, message):
    assert message in router.refusal("--socket", tmp_path / "socket", *flags.split())


def test_a_flow_is_added_changed_and_listed_with_its_traffic(router):
    router.client.put_config(router.edge_settings(max_flows=1))
    ends = ("--src", router.line.lan.a.ipv4, "--dst", f"{router.wan.b.ipv4}:5004")
    extras = ("--rate", "80kbit", "--burst", "9kB", "--label", "call 7", "--emergency", "--ttl", "1h")
    flow = pcn("flow", "add", *ends, *extras, "--json").json
    assert (flow["src_port"], flow["burst"], flow["label"], flow["emergency"]) == (0, 9000, "call 7", True)

    flow = pcn("flow", "set", flow["id"], "--rate", "1Mbit", "--ttl", "off", "--json").json
    assert (flow["rate"], flow["expires_at"], flow["burst"]) == (10**6, None, 9000)
    assert "nothing to set" in pcn("flow", "set", flow["id"]).error

    sink = router.line.receiver.receive_udp(5004)
    router.line.sender.send_udp(flow["dst"], sink.port, packets=BURST)
    sink.wait_for(BURST)
    row = pcn("flow", "list", "--label", "call 7").out.splitlines()[1]
    assert re.search(r" emergency +never +5 +1,000 +0 +\d{4}-\S+ \S+ +call 7", row)
    assert pcn("flow", "list", "--label", "call 8").out == "There are no flows with that label.\n"

    assert "full" in pcn("flow", "add", *ends, "--src-port", 9, "--rate", "80kbit").error
    assert router.client.aggregate("east").refusal == "table_full"


def test_an_event_stream_can_be_dropped_in_the_middle_of_another_request(router):
    """As the garbage collector may do, while the request holds its pool's lock."""
    events = router.client.events(recent=1)
    next(events)
    with router.client._connection._http._transport._pool._optional_thread_lock:
        del events
    assert router.client.links()
