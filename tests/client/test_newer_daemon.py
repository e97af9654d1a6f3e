"""The client against a pcnd of the future, played from this release's recorded answers."""

import json

import httpx
import pytest

import pcn
from tests.releases.record import RECORDED

CONTENTS = json.loads((RECORDED / "0.1.0/contents.json").read_text())
NAMED_TABLES = ("links", "peers")


def with_new_keys(value, name=""):
    """In every table, at any depth."""
    if not isinstance(value, dict):
        return value
    new = {} if name in NAMED_TABLES else {"novel": {"of": [name]}}
    return {key: with_new_keys(inner, key) for key, inner in value.items()} | new


def client_of(answer):
    """Gives a client whose every request gets this answer, and the bodies that it sends."""
    sent = []

    def respond(request):
        sent.append(json.loads(request.content or "null"))
        return httpx.Response(200, json=answer)

    client = pcn.Client()
    client._connection._http._transport = httpx.MockTransport(respond)
    return client, sent


def test_known_settings_are_read_as_ever_among_new_keys():
    known = pcn.parse_settings(CONTENTS["config"])
    settings = client_of(with_new_keys(CONTENTS["config"]))[0].config()
    assert settings.links["wan"].threshold.mark_below_bytes == known.links["wan"].threshold.mark_below_bytes
    assert (settings.domain.dscp, settings.edge.prefixes) == (known.domain.dscp, known.edge.prefixes)
    assert settings.peers["east"].prefixes == known.peers["east"].prefixes


@pytest.mark.filterwarnings("error")
def test_new_words_and_wider_ranges_pass():
    link = {"hook": "netfilter", "overhead": 5000, "excess": {"rate": 10**6, "algorithm": "newer"}}
    read = client_of({"wan": link})[0].links()["wan"]
    assert (read.hook, read.overhead, read.excess.algorithm) == ("netfilter", 5000, "newer")
    assert read.to_dict() == link | {"batching": True}

    domain = client_of({"domain": {"encoding": "4-in-1", "tunnels": [{"kind": "newer"}]}})[0].config().domain
    assert (domain.encoding, domain.tunnels[0].kind, domain.dscp) == ("4-in-1", "newer", (46,))


def test_flows_in_a_new_state_are_listed():
    items = [with_new_keys(flow) | {"state": "paused"} for flow in CONTENTS["flows"]]
    flows = list(client_of({"items": items, "next": None, "total": 2})[0].flows())
    assert [flow.state for flow in flows] == ["paused", "paused"]
    assert flows[0].admitted_at == pcn.Flow.model_validate(CONTENTS["flows"][0]).admitted_at


@pytest.mark.parametrize("answer", [[], {"excess": {}}, {"overhead": "much"}, {"hook": 7}])
def test_an_answer_of_another_shape_is_an_error(answer):
    with pytest.raises(pcn.PcnError, match="not understood"):
        client_of(answer)[0].link("wan")
