"""The flow and aggregate routes, and `pcn flow`."""

import json
import mmap
from pathlib import Path

import pytest

from pcn._errors import BlockedError, NotFoundError
from tests.dataplane.edge.offline_edge import EF, ds
from tests.node.edge.daemons import next_event, pcn, rest

pytestmark = pytest.mark.kernel

BAD_REQUESTS = [
    ({"dst": "198.18.99.1"}, "dst", "198.18.99.1 is behind no peer; add its prefix"),
    ({"dst": "198.18.1.7"}, "dst", "is behind this node; ask the edge at which the flow enters"),
    ({"src": "198.18.99.1"}, "src", "is not behind this node"),
    ({"dst": "2001:db8:2::2"}, "dst", "must be an IPv4 address"),
    ({"rate": "80mbps"}, "rate", "80Mbit"),
    ({"dst_port": None}, "dst_port", "needs a port"),
    ({"ttl": 0}, "ttl", "above zero"),
    ({"priorty": 1}, "priorty", "priority"),
]


def test_a_bad_request_is_told_its_fault_and_changes_nothing(pair):
    client = pair.begin()
    for fields, field, words in BAD_REQUESTS:
        answer = rest(pair.ingress, "POST", "/v1/flows", json=pair.request(**fields))
        assert (answer.status_code, answer.headers["Content-Type"]) == (422, "application/problem+json")
        (problem,) = answer.json()["errors"]
        assert problem["field"] == field and words in problem["message"]
    assert "not JSON" in rest(pair.ingress, "POST", "/v1/flows", content="{").json()["detail"]
    assert not list(client.flows())


def test_large_bodies_that_were_refused_are_not_kept(pair):
    def resident_mb_after(requests):
        for _ in range(requests):
            assert rest(pair.ingress, "POST", "/v1/flows", json={"src": "x" * 900_000}).status_code == 422
        return int(Path(f"/proc/{pair.ingress.pid}/statm").read_text().split()[1]) * mmap.PAGESIZE / 1e6

    before = resident_mb_after(2)
    assert resident_mb_after(40) < before + 30


def test_a_flow_is_admitted_once_and_deleted_once(pair):
    pair.begin()
    request = pair.request()
    created, twin = (rest(pair.ingress, "POST", "/v1/flows", json=request) for _ in range(2))
    place = created.headers["Location"]

    assert (created.status_code, twin.status_code) == (201, 409)
    assert f"already admitted as {created.json()['id']}" in twin.json()["detail"]
    assert rest(pair.ingress, "GET", place).json() == created.json()
    statuses = [rest(pair.ingress, method, place).status_code for method in ("DELETE", "DELETE", "GET")]
    assert statuses == [204, 404, 404]


def test_a_node_without_an_edge_and_an_unknown_peer_say_so(pair):
    client = pair.begin()
    with pytest.raises(NotFoundError, match=r"no peer named 'eats'.*east"):
        client.aggregate("eats")

    client.put_config({})
    for method, path in [("POST", "/v1/flows"), ("GET", "/v1/flows"), ("GET", "/v1/aggregates/east")]:
        answer = rest(pair.ingress, method, path, json=pair.request() if method == "POST" else None)
        assert answer.status_code == 409
        assert "not a boundary node; add an [edge] table" in answer.json()["detail"]


def test_pages_miss_no_flow_while_others_come_and_go(pair):
    client = pair.begin()
    ids = [client.add_flow(**pair.request()).id for _ in range(5)]

    def page(**query):
        answer = rest(pair.ingress, "GET", "/v1/flows", params=query).json()
        return [flow["id"] for flow in answer["items"]], answer["next"]

    first, cursor = page(limit=2)
    client.delete_flow(first[-1])
    ids.append(client.add_flow(**pair.request()).id)

    assert first == ids[:2]
    assert page(limit=4, cursor=cursor) == (ids[2:], None)
    assert page(state="terminated") == ([], None)
    assert [flow.id for flow in client.flows(page_size=1)] == [ids[0], *ids[2:]]
    assert {rest(pair.ingress, "GET", f"/v1/flows?{q}").status_code for q in ("limit=0", "state=x")} == {422}


def test_a_flow_ends_with_its_ttl(pair):
    client, brief, lasting = pair.begin(), pair.call(), pair.call()
    events = client.events()
    kept, expiring = pair.admit(lasting, ttl="1h"), pair.admit(brief, ttl=0.1)

    assert next_event(events, "flow_expired").flow["id"] == expiring.id
    assert list(client.flows()) == [kept]
    assert (brief.cross(), lasting.cross()) == (0, ds(EF, "00"))


def test_a_full_table_refuses_until_a_flow_ends(pair):
    client = pair.begin(max_flows=2)
    flows = [client.add_flow(**pair.request()) for _ in range(2)]
    with pytest.raises(BlockedError, match=r"full at 2 flows; end some, or raise edge\.max_flows"):
        client.add_flow(**pair.request())

    client.delete_flow(flows[0].id)
    assert client.add_flow(**pair.request()).state == "admitted"


def test_the_cap_refuses_a_flash_crowd(pair):
    client = pair.begin(max_admissions_per_second=0.001)
    client.add_flow(**pair.request())
    with pytest.raises(BlockedError, match="max_admissions_per_second"):
        client.add_flow(**pair.request())


def test_pcn_flow_adds_lists_and_deletes(pair):
    client = pair.begin()

    def flow(*arguments):
        return pcn(pair.west, "flow", *arguments, "--socket", pair.ingress.socket_path, check=False)

    add = ("add", "--src", "[2001:db8:1::2]:5004", "--dst", "[2001:db8:2::2]:5006", "--rate", "80kbit")
    added, twin = json.loads(flow(*add, "--json").stdout), flow(*add)

    assert (added["src_port"], added["dst"], added["rate"]) == (5004, "2001:db8:2::2", 80_000)
    assert (twin.returncode, twin.stdout) == (1, "") and "already admitted" in twin.stderr
    assert flow("delete", added["id"]).stdout == f"Deleted {added['id']}.\n"
    assert not list(client.flows())
