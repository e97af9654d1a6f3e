"""What is too much is refused, in bounded memory, while others are still served."""

import re
import resource
from contextlib import ExitStack

import pytest

from pcn import BlockedError, SettingsError
from pcn._rules.settings import MAX_LINKS
from pcn.lab import wait_until
from pcn_api._limits import LARGE_BODY_BYTES, MAX_BODY_BYTES, MAX_LARGE_BODIES, MAX_NESTING
from pcn_api._protocol import MAX_HEAD_BYTES, MAX_HEADERS, MAX_PIPELINED
from pcn_api._routes.events import MAX_SUBSCRIBERS
from pcn_api._server import MAX_CONNECTIONS, MAX_UNAUTHENTICATED
from tests.operations.rig import head, read_to_end, status_of

pytestmark = pytest.mark.kernel

MEMORY_CAP_MEGABYTES = 160
FLOOD = b"a" * 32 * 2**20


@pytest.fixture(autouse=True)
def under_the_memory_cap_and_with_a_quiet_log(router):
    yield
    assert router.peak_megabytes() < MEMORY_CAP_MEGABYTES
    assert [line for line in router.daemon.log.splitlines() if not re.search(": (INFO:|alarm) ", line)] == []


@pytest.fixture
def hold(router):
    """Sends a request on a connection that stays open until the test ends."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    with ExitStack() as held:
        yield lambda request=b"": held.enter_context(router.connect(request))


def test_a_large_body_is_refused_before_it_is_read(router, hold):
    token = router.token("admin")
    assert status_of(hold(head("PUT", "/v1/config", token, Content_Length=2**40))) == 413
    assert status_of(hold(head("PUT", "/v1/config", Content_Length=2**40))) == 401
    chunks = b"%x\r\n%s\r\n" % (len(FLOOD), FLOOD)
    assert status_of(hold(head("PUT", "/v1/config", token, Transfer_Encoding="chunked") + chunks)) == 413
    largest = head("PUT", "/v1/config", token, Content_Length=MAX_BODY_BYTES) + b"{}".ljust(MAX_BODY_BYTES)
    assert status_of(hold(largest)) == 200


def test_deep_nesting_is_refused_but_brackets_in_text_are_not(http):
    for depth in (MAX_NESTING + 1, MAX_BODY_BYTES):
        assert f"more than {MAX_NESTING} deep" in http.put("/v1/config", content=b"[" * depth).text
    assert http.put("/v1/config", json={"links": {'"[{' * 20: {"interface": "wan"}}}).status_code == 200


@pytest.mark.parametrize(
    "request_bytes",
    [
        head("GET", "/healthz", Cookie="a" * MAX_HEAD_BYTES),
        head("GET", "/" + "a" * MAX_HEAD_BYTES),
        head("GET", "/healthz", **{f"X{number}": 1 for number in range(MAX_HEADERS)}),
        b"GET /healthz HTTP/1.1\r\nEndless: " + FLOOD,
    ],
    ids=["header", "URL", "many headers", "endless header"],
)
def test_a_large_head_is_refused(hold, request_bytes):
    assert status_of(hold(request_bytes)) == 431


def test_what_is_not_http_gets_a_problem_document(hold):
    assert b"application/problem+json" in read_to_end(hold(b"\x16\x03\x01 hello\r\n\r\n"))


def test_strangers_that_leave_or_upgrade_midway_leave_no_trace(hold):
    for encoding in ("gzip", "identity") * 5:
        with hold(head("GET", "/static/plotly.js", Accept_Encoding=encoding)) as leaving:
            assert status_of(leaving) == 200
    assert status_of(hold(head("GET", "/healthz", Connection="upgrade", Upgrade="websocket"))) == 200
    assert status_of(hold(head("CONNECT", "127.0.0.1:1"))) == 400
    assert status_of(hold(head("OPTIONS", "*"))) == 401


def test_pipelining_is_bounded(hold):
    request = head("GET", "/healthz")
    modest = request * (MAX_PIPELINED - 1) + head("GET", "/healthz", Connection="close")
    assert read_to_end(hold(modest)).count(b"200 OK") == MAX_PIPELINED
    assert read_to_end(hold(request * 100_000)).count(b"200 OK") < 1000


def test_strangers_make_way_for_those_with_a_token(router, hold):
    request = head("GET", "/v1/config", router.token("read-only"), Connection="close")
    known = hold(head("GET", "/v1/events", router.token("admin")))
    assert status_of(known) == 200
    greedy = [
        hold(head("GET", "/static/plotly.js", Accept_Encoding="gzip")) for _ in range(MAX_UNAUTHENTICATED)
    ]
    assert {status_of(connection) for connection in greedy} == {200}
    idle = [hold() for _ in range(MAX_UNAUTHENTICATED + 1)]
    assert status_of(hold(request)) == 200
    assert read_to_end(idle[0]) == b""
    router.client.patch_link("wan", {"overhead": 1})
    wait_until(lambda: b"settings_changed" in known.recv(4096), "the event")


def test_one_role_cannot_use_up_anothers_connections(router, hold):
    def waiting_upload(role):
        return hold(head("POST", "/v1/flows", router.token(role), Content_Length=9, Expect="100-continue"))

    assert {status_of(waiting_upload("flows-only")) for _ in range(MAX_CONNECTIONS["flows-only"])} == {100}
    assert status_of(waiting_upload("flows-only")) == 429
    assert status_of(waiting_upload("admin")) == 100


def test_large_bodies_take_turns_and_small_ones_need_not(router, hold):
    def put(announced, body):
        return hold(head("PUT", "/v1/config", router.token("admin"), Content_Length=announced) + body)

    large = b"{}".ljust(LARGE_BODY_BYTES + 1)
    unfinished = [put(MAX_BODY_BYTES, large) for _ in range(MAX_LARGE_BODIES)]
    wait_until(lambda: status_of(put(len(large), large)) == 429, "a refusal")
    assert status_of(put(2, b"{}")) == 200
    unfinished[0].close()
    wait_until(lambda: status_of(put(len(large), large)) == 200, "a free turn")


def test_subscribers_are_limited_for_each_role_and_their_places_come_free(router, hold):
    def subscribe(role):
        return hold(head("GET", "/v1/events", router.token(role)))

    streams = [subscribe("read-only") for _ in range(MAX_SUBSCRIBERS)]
    assert {status_of(stream) for stream in streams} == {200}
    assert (status_of(subscribe("read-only")), status_of(subscribe("peer"))) == (429, 403)
    assert status_of(subscribe("admin")) == 200
    streams[0].close()
    wait_until(lambda: status_of(subscribe("read-only")) == 200, "a free place")


@pytest.mark.parametrize("count", [MAX_LINKS + 1, 70_000])
def test_too_many_links_are_refused(router, count):
    with pytest.raises(SettingsError, match=f"links: .*at most {MAX_LINKS}"):
        router.client.put_config({"links": {f"l{number}": {} for number in range(count)}})


def test_too_many_flows_are_blocked(router):
    router.client.put_config(router.edge_settings(max_flows=2))
    first, _ = router.add_flow(1), router.add_flow(2)
    with pytest.raises(BlockedError, match="max_flows"):
        router.add_flow(3)
    router.client.delete_flow(first.id)
    assert router.add_flow(3).state == "admitted"
