"""The core routes, on the Unix socket of a real pcnd."""

import stat

import pytest

from pcn import __version__
from pcn._rules.counters import COUNTER_NAMES
from tests.node.edge.daemons import next_event, wait_for_alarm
from tests.operations.rig import BURST, EXCESS_MARKED, NOT_MARKED, ROOMY

pytestmark = pytest.mark.kernel


def problem(response, status, code=None):
    assert (response.status_code, response.headers["content-type"]) == (status, "application/problem+json")
    assert response.json()["status"] == status
    assert code in (None, response.json()["code"])
    return response.json()


def test_health_status_and_the_sockets_mode(router, http):
    assert http.get("/healthz").json() == {"status": "ok"}
    status = http.get("/v1/status").json()
    assert (status["version"], status["edge"], status["alarms"]) == (__version__, None, [])
    assert [(link["name"], link["state"]) for link in status["links"]] == [("wan", "attached")]
    assert stat.S_IMODE(router.daemon.socket_path.stat().st_mode) == 0o660


def test_the_config_reads_back_as_it_can_be_sent(http):
    given = {"domain": {"dscp": ["EF", 34]}, "links": {"lan": {"excess": {"rate": "9M", "depth": "20ms"}}}}
    answer = http.put("/v1/config", json=given).json()
    assert answer["links"].keys() == {"lan"}
    assert answer["links"]["lan"]["excess"] == {
        "rate": 9_000_000,
        "depth": "20ms",
        "algorithm": "size-independent",
    }
    assert http.get("/v1/config").json() == answer == http.put("/v1/config", json=answer).json()


def test_a_links_life(router, http):
    url, link = "/v1/links/site%2Fa", {"interface": "lan", "threshold": {"rate": "8M", "depth": "40ms"}}
    assert [http.put(url, json=link).status_code for _ in range(2)] == [201, 200]
    assert list(http.get("/v1/links").json()) == ["wan", "site/a"]

    patched = http.patch(url, json={"threshold": {"rate": "16M"}, "excess": {"rate": "20M"}}).json()
    assert patched == http.get(url).json()
    assert patched["threshold"] == {"rate": 16_000_000, "depth": "40ms"}
    assert http.get(f"{url}/stats").json()["buckets"]["threshold"]["depth_bytes"] == 80_000
    assert "threshold" not in http.patch(url, json={"threshold": None}).json()

    assert http.delete(url).status_code == 204
    assert router.programs(interface="lan") == []
    for answer in (http.get(url), http.get(f"{url}/stats"), http.patch(url, json={}), http.delete(url)):
        assert "no link is named 'site/a'" in problem(answer, 404, "not_found")["detail"]


def test_stats_put_every_packet_in_one_counter(router, http):
    router.client.put_link("wan", {"excess": {"rate": "8kbit", "depth": 1500}, "competing": {"dscp": "CS5"}})
    arrived = router.burst(packets=50)
    assert (router.burst(ds=0), router.burst(ds=0xA0)) == ({0: BURST}, {0xA0: BURST})
    packets = {"unchanged": arrived[NOT_MARKED], "excess_marked": arrived[EXCESS_MARKED]}
    packets = dict.fromkeys(COUNTER_NAMES, 0) | packets | {"other": BURST, "competing": BURST}
    expected = {name: {"packets": count, "bytes": 200 * count} for name, count in packets.items()}
    assert http.get("/v1/links/wan/stats").json()["counters"] == expected


@pytest.mark.parametrize(
    ("link", "field", "advice"),
    [
        ({"threshold": {"rate": "9M"}, "excess": {"rate": "8M"}}, "threshold.rate", "above the excess rate"),
        ({"excess": {"rate": "8M", "depth": 100}}, "excess.depth", "smaller than a packet"),
        ({"excess": {"rate": "80mbps"}}, "excess.rate", '"80Mbit" for bits'),
        ({"excess": {"rate": "801Gbit"}}, "excess.rate", "800 Gbit/s"),
        ({"interface": "wam"}, "interface", "did you mean 'wan'"),
        ({"exces": {"rate": "8M"}}, "exces", "did you mean 'excess'"),
        ({"hook": "egress"}, "hook", "tc-egress"),
    ],
)
def test_bad_settings_name_their_field_and_change_nothing(router, http, link, field, advice):
    before = (router.client.config(), router.programs())
    answers = [http.request(method, "/v1/links/wan", json=link) for method in ("PUT", "PATCH")]
    answers.append(http.put("/v1/config", json={"links": {"lan": ROOMY, "wan": link}}))
    for answer in answers:
        (error,) = problem(answer, 422, "invalid")["errors"]
        assert (error["field"], advice in error["message"]) == (f"links.wan.{field}", True)
    assert (router.client.config(), router.programs(), router.programs(interface="lan")) == (*before, [])
    assert router.metered() == BURST


@pytest.mark.parametrize(
    ("method", "path", "body", "status", "detail"),
    [
        ("PUT", "/v1/config", b"{", 422, "not JSON"),
        ("PUT", "/v1/config", b"", 422, "needs a JSON object"),
        ("PUT", "/v1/config", b"null", 422, "must be a table"),
        ("PUT", "/v1/config", b"[]", 422, "must be a table"),
        ("PUT", "/v1/config", b'{"links": {"\\ud800": {}}}', 422, ""),
        ("PUT", "/v1/config", b"\xff\xfe\xfd", 400, "body"),
        ("PATCH", "/v1/links/wan", b'{"excess": {"rate": NaN}}', 422, "excess.rate"),
        ("PATCH", "/v1/links/wan", b'{"overhead": %s}' % (b"9" * 5000), 400, "body"),
        ("GET", "/v1/nothing", b"", 404, "/docs lists them"),
        ("POST", "/v1/config", b"{}", 405, "no route POST"),
        ("GET", "/v1/flows", b"", 409, "not a boundary node"),
    ],
    ids=lambda value: f"{value!s:.20}",
)
def test_malformed_requests_get_problem_documents(router, http, method, path, body, status, detail):
    assert detail in problem(http.request(method, path, content=body), status)["detail"]
    assert list(router.client.links()) == ["wan"]


def test_changes_under_traffic_neither_detach_nor_reset_counters(router):
    programs, counts = router.programs(), []
    with router.traffic() as arrived:
        for step in range(60):
            meters = {"excess": {"rate": "8kbit" if step % 2 else "1Gbit"}, "batching": step % 3 > 0}
            router.client.put_config({"links": {"wan": meters}})
            router.burst(ds=0, packets=1)
            counts.append(router.counted())
    assert counts == sorted(counts)
    assert (router.counted(), router.programs()) == (sum(arrived.values()), programs)


def test_unexpected_codepoints_and_persistent_marking_raise_alarms_once(router, http):
    domain = {"encoding": "3-in-2", "dscp_m": 47}
    router.client.put_config({"domain": domain, "links": {"wan": {"excess": {"rate": "8kbit"}}}})
    events = router.client.events()
    with router.traffic(ds=0xB9):
        assert "has been excess-marked for" in wait_for_alarm(router.daemon, "persistent_marking")
        assert router.client.link_stats("wan").rates.excess_marked > 0
    alarms = {alarm["kind"]: alarm for alarm in http.get("/v1/alarms").json()["items"]}
    assert alarms["unexpected_codepoint"]["subject"] == "wan"
    assert alarms["unexpected_codepoint"]["count"] > 1
    kinds = [next_event(events, "alarm").alarm["kind"] for _ in range(2)]
    assert kinds == ["unexpected_codepoint", "persistent_marking"]
    assert router.daemon.log.count("alarm unexpected_codepoint") == 1


def test_events_can_be_followed_replayed_and_resumed(router):
    client = router.client
    live = client.events()
    for overhead in (1, 1, 2):
        client.patch_link("wan", {"overhead": overhead})
    first, second = next(live), next(live)
    assert (first.kind, second.kind, second.id) == ("settings_changed", "settings_changed", first.id + 1)
    assert next(client.events(recent=2)) == first
    assert next(client.events(after=first.id)) == second
    assert next(client.events(after=1)).kind == "missed"
