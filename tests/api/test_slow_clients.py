"""A server in this process, with its patience cut short, before an application that the test controls."""

import asyncio
import socket
from contextlib import asynccontextmanager, suppress

import pytest
from starlette.responses import Response, StreamingResponse

from pcn_api import _limits, _protocol, _server
from pcn_api._limits import MAX_LARGE_ANSWERS
from pcn_api._server import Server
from tests.operations.rig import head

pytestmark = pytest.mark.timeout(60)

LARGE = Response(bytes(8 * 2**20))


@asynccontextmanager
async def serving(path, app):
    """Gives a function that sends bytes on a new connection, and returns its two ends."""
    stopping, writers = asyncio.Event(), []

    async def call(request):
        reader, writer = await asyncio.open_unix_connection(path)
        writer.write(request)
        writers.append(writer)
        return reader, writer

    with socket.create_server(str(path), family=socket.AF_UNIX) as listener:
        server = asyncio.create_task(Server(listener, app).serve_until(stopping))
        yield call
        stopping.set()
        await server  # Whatever the clients are doing.
        for writer in writers:
            writer.close()


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.setattr(_server, "_GRACE_SECONDS", 0.05)

    async def main(app, scenario):
        async with serving(tmp_path / "s", app) as call:
            return await scenario(call)

    return lambda app, scenario: asyncio.run(main(app, scenario))


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(_protocol, "STALL_SECONDS", 0.05)
    monkeypatch.setattr(_limits, "BODY_SECONDS", 0.05)


@pytest.mark.parametrize("start", [b"", b"GET / HTTP/1.1\r\nSlow: ", head("GET", "/") + b"GET /"])
def test_a_head_that_trickles_in_is_cut_off(run, impatient, start):
    async def scenario(call):
        reader, writer = await call(start)
        ending, sent = asyncio.create_task(reader.read()), 0
        while not (await asyncio.wait([ending], timeout=0.01))[0]:
            writer.write(b"a" if start else b"")
            sent += 1
        with suppress(ConnectionError):
            await ending
        return sent

    assert run(Response(), scenario) < 1000


def test_a_body_that_never_ends_is_refused(run, monkeypatch):
    monkeypatch.setattr(_limits, "BODY_SECONDS", 0.05)

    async def scenario(call):
        reader, _ = await call(head("PUT", "/", Content_Length=2) + b"{")
        return await reader.readline()

    assert b"408" in run(Response(), scenario)


@pytest.mark.parametrize("requests", [1, 2])
def test_a_stalled_subscriber_is_dropped_with_little_held_for_it(run, impatient, requests):
    produced, ended = [], asyncio.Event()

    async def endless():
        while True:
            produced.append(4096)
            yield bytes(4096)
            await asyncio.sleep(0)

    async def app(scope, receive, send):
        await StreamingResponse(endless())(scope, receive, send)
        ended.set()

    async def scenario(call):
        await call(head("GET", "/v1/events") * requests)
        await ended.wait()

    run(app, scenario)
    assert 0 < sum(produced) < 2**20


def test_unread_large_answers_are_limited_and_a_read_one_is_whole(run):
    async def scenario(call):
        readers, statuses = [], []
        for _ in range(MAX_LARGE_ANSWERS + 1):
            readers.append((await call(head("GET", "/v1/flows", Connection="close")))[0])
            statuses.append((await readers[-1].readuntil(b"\r\n\r\n")).split()[1])
        assert statuses == [b"200"] * MAX_LARGE_ANSWERS + [b"429"]
        assert await readers[0].read() == LARGE.body
        return await (await call(head("GET", "/v1/flows")))[0].readline()

    assert b"200" in run(LARGE, scenario)
