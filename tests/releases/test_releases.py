"""What an earlier release wrote still opens, and what it promised is still there."""

import json
import shutil

import pytest

from pcn import __version__
from pcn_api._app import build_app
from tests.operations.rig import NOT_MARKED
from tests.releases.record import RECORDED, contents

each_release = pytest.mark.parametrize("release", sorted(RECORDED.iterdir()), ids=lambda path: path.name)


def leaves(value, path=()):
    if isinstance(value, dict | list) and value:
        for key, inner in value.items() if isinstance(value, dict) else enumerate(value):
            yield from leaves(inner, (*path, key))
    else:
        yield path, json.dumps(value)


def shape(api, schema, place):
    """Each field, type, choice and obligation in a schema, whatever its models are called."""
    if "$ref" in schema:
        schema = api["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    choices = schema.get("enum") or ([schema["const"]] if "const" in schema else [])
    yield from (f"{place} may be {choice}" for choice in (*choices, schema.get("type")) if choice)
    yield from (f"{place}.{name} is required" for name in schema.get("required", ()))
    for name, field in schema.get("properties", {}).items():
        yield f"{place}.{name}"
        yield from shape(api, field, f"{place}.{name}")
    for option in (*schema.get("anyOf", ()), *schema.get("oneOf", ()), *schema.get("allOf", ())):
        yield from shape(api, option, place)
    for item in (schema.get("items"), schema.get("additionalProperties"), *schema.get("prefixItems", ())):
        if isinstance(item, dict):
            yield from shape(api, item, f"{place}[]")


def facts(api):
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            yield (route := f"{method.upper()} {path}")
            for parameter in operation.get("parameters", ()):
                yield from shape(api, parameter["schema"], place := f"{route} request {parameter['name']}")
                yield from [f"{place} is required"] if parameter.get("required") else []
            for part, message in {
                "request": operation.get("requestBody", {}),
                **operation["responses"],
            }.items():
                yield f"{route} {part}"
                for content in message.get("content", {}).values():
                    yield from shape(api, content.get("schema", {}), f"{route} {part}")


def breakages(old_api, new_api):
    """What has gone, and what a request must now have in a place where it needed nothing."""
    old, new = set(facts(old_api)), set(facts(new_api))
    demands = {fact for fact in old | new if " request" in fact and fact.endswith(" is required")}
    parents = {
        fact: fact.rpartition(".")[0].removesuffix("[]") or fact.partition(" request")[0] for fact in demands
    }
    return sorted((old - new - demands) | {fact for fact in demands - old if parents[fact] in old})


def test_this_version_is_recorded():
    assert (RECORDED / __version__).is_dir(), "run: sudo .venv/bin/python -m tests.releases.record"


@each_release
def test_no_route_or_field_has_gone(release):
    # These two are absent only where a peer has a link, which no released node can have.
    only_with_a_link = [
        f"{method} /v1/config 200.{key} is required"
        for method in ("GET", "PUT")
        for key in ("edge.prefixes", "peers[].url")
    ]
    found = breakages(json.loads((release / "openapi.json").read_text()), build_app(None).openapi())
    assert [each for each in found if each not in only_with_a_link] == []


def test_the_comparison_notices_what_would_break_a_client():
    old, new = build_app(None).openapi(), build_app(None).openapi()
    models = new["components"]["schemas"]
    del new["paths"]["/healthz"], models["Count"]["properties"]["bytes"]
    models["FlowRequest"]["required"].append("ttl")
    models["LinkSettings"]["properties"]["hook"]["enum"].remove("xdp")
    assert set(breakages(old, new)) >= {
        "GET /healthz",
        "GET /v1/links/{name}/stats 200.counters.dropped.bytes",
        "POST /v1/flows request.ttl is required",
        "PUT /v1/config request.links[].hook may be xdp",
    }
    assert breakages(new, old) == []


@pytest.mark.kernel
@each_release
def test_the_state_file_opens_whole(stopped, release):
    stopped.daemon.state_dir.mkdir(exist_ok=True)
    shutil.copyfile(release / "state.sqlite", stopped.state_file)
    stopped.start()
    recorded = json.loads((release / "contents.json").read_text())
    with stopped.local_http() as http:
        assert set(leaves(recorded)) <= set(leaves(contents(http)))
    assert {link.state for link in stopped.client.status().links} == {"attached"}

    flow = recorded["flows"][0]
    sink = stopped.line.receiver.receive_udp(flow["dst_port"])
    stopped.line.sender.send_udp(flow["dst"], sink.port, source_port=flow["src_port"], packets=1)
    assert list(sink.wait_for(1)) == [NOT_MARKED]
