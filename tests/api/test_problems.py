"""An error raised under a route reaches the client's caller with its class, code and details."""

import asyncio
import re
from pathlib import Path

import httpx
import pytest
from fastapi import FastAPI, HTTPException

import pcn
from pcn._errors import Problem
from pcn_api._problems import _CODES, explain_errors

ROOT = Path(__file__).parents[2]


def answer_to(error):
    app = FastAPI()
    explain_errors(app)

    @app.get("/")
    async def fail():
        raise error

    async def ask():
        async with httpx.AsyncClient(transport=httpx.ASGITransport(app)) as http:
            return await http.get("http://pcnd/")

    return asyncio.run(ask())


def raised_by(answer):
    with pcn.Client() as client, pytest.raises(pcn.PcnError) as raised:
        client._connection._http._transport = httpx.MockTransport(
            lambda _: httpx.Response(answer.status_code, headers=answer.headers, content=answer.content)
        )
        client.status()
    return raised.value


@pytest.mark.parametrize(
    ("error", "code"),
    [
        (pcn.BlockedError("full", 7, code="pre_congested"), "pre_congested"),
        (pcn.BlockedError("full"), "blocked"),
        (pcn.ConflictError("twice", code="duplicate_flow", flow_id="f1"), "duplicate_flow"),
        (pcn.ConflictError("taken"), "conflict"),
        (pcn.SettingsError([Problem("a.b", "wrong")]), "invalid"),
        (pcn.NotFoundError("none"), "not_found"),
        (pcn.AccessError("no"), "forbidden"),
        (pcn.KernelError("no"), "kernel_refused"),
        (pcn.StateError("no"), "state_unusable"),
    ],
)
def test_an_error_arrives_as_it_was_raised(error, code):
    answer = answer_to(error)
    assert (answer.status_code, answer.json()["code"]) == (error.status, code)
    arrived = raised_by(answer)
    assert (type(arrived), str(arrived), vars(arrived)) == (type(error), str(error), vars(error))


def test_a_refusal_of_http_itself_has_a_code():
    assert raised_by(answer_to(HTTPException(429, "later"))).code == "too_many"


def test_an_older_daemon_sends_no_code_so_the_class_gives_it():
    error = raised_by(httpx.Response(409, json={"detail": "twice"}))
    assert (error.code, error.flow_id) == ("conflict", None)


def test_the_manual_lists_every_code():
    sources = [*ROOT.glob("api/**/*.py"), *ROOT.glob("control/**/*.py")]
    raised = {code for path in sources for code in re.findall(r'\bcode ?= ?"(\w+)"', path.read_text())}
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs/rest.md").read_text().partition("## Errors")[2]))
    assert {*raised, *_CODES.values()} - listed == {"unreachable"}  # The client's own.
