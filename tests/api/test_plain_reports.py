"""Which reports skip HTTP's layers. The ordinary way is played by an app that answers 418."""

import asyncio
import socket
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from starlette.responses import Response

from pcn._node.edge.channel import Channel, PeerError
from pcn._node.peer_credentials import PeerCredentials
from pcn._rules.edge.messages import REPORTS_PATH, Report
from pcn_api._access import Keyring, Tokens
from pcn_api._plain_reports import PlainReports
from pcn_api._server import Server

TOKENS = Tokens({"read-only": ("reader",)}, {"east": ("easts",), "north": ("norths",)})
TAKEN, ORDINARY = 204, 418


def report(sender="east", receiver="west"):
    timing = {"epoch": "", "sequence": 1, "ended_ns": 1, "duration_ns": 1}
    return Report(sender=sender, receiver=receiver, terms={}, **timing, nm_rate=0, thm_rate=0, etm_rate=0)


def request(token="easts", body=None, **heading):
    body = body or report(**heading).model_dump_json()
    head = f"POST {REPORTS_PATH} HTTP/1.1\r\nHost: west\r\nAuthorization: Bearer {token}\r\n"
    return f"{head}Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n{body}".encode()


@asynccontextmanager
async def serving():
    received, keyring, stopping = asyncio.Queue(), Keyring(TOKENS), asyncio.Event()
    node = SimpleNamespace(
        would_accept=lambda each: each.receiver == "west", receive_report=received.put_nowait
    )
    with socket.create_server(("127.0.0.1", 0)) as listener:
        server = Server(
            listener, Response(status_code=ORDINARY), keyring, reports=PlainReports(node, keyring)
        )
        task = asyncio.create_task(server.serve_until(stopping))
        yield listener.getsockname(), received, keyring
        stopping.set()
        await task


async def ask(reader, writer, data, answers=1):
    writer.write(data)
    return [int((await reader.readuntil(b"\r\n\r\n")).split()[1]) for _ in range(answers)]


def test_what_pcnd_sends_is_taken_once_its_connection_is_known():
    async def run():
        async with serving() as ((host, port), received, _):
            channel = Channel(f"http://{host}:{port}", PeerCredentials(lambda _: "easts", None), 60)
            with pytest.raises(PeerError, match=str(ORDINARY)):
                await channel.ask(REPORTS_PATH, report())
            await channel.ask(REPORTS_PATH, report())
            assert await received.get() == report()
            channel.close("done")

    asyncio.run(run())


@pytest.mark.parametrize(
    ("data", "statuses"),
    [
        (request(), [TAKEN]),
        (request(sender="north"), [ORDINARY]),
        (request(receiver="south"), [ORDINARY]),
        (request(body="{}"), [ORDINARY]),
        (request() * 2, [ORDINARY] * 2),
        (request("reader"), [403]),
        (request("unknown"), [401]),
    ],
    ids=["plain", "in another's name", "refused", "invalid", "pipelined", "wrong role", "wrong token"],
)
def test_any_other_goes_the_ordinary_way(data, statuses):
    async def run():
        async with serving() as (address, _, _):
            connection = await asyncio.open_connection(*address)
            await ask(*connection, request())
            assert await ask(*connection, data, len(statuses)) == statuses
            connection[1].close()

    asyncio.run(run())


def test_a_token_that_has_gone_to_another_peer_no_longer_speaks_for_the_first():
    async def run():
        async with serving() as (address, _, keyring):
            connection = await asyncio.open_connection(*address)
            assert [await ask(*connection, request()) for _ in range(2)] == [[ORDINARY], [TAKEN]]
            keyring.set_tokens(Tokens({}, {"east": ("new",), "north": ("easts",)}))
            assert await ask(*connection, request()) == [ORDINARY]
            connection[1].close()

    asyncio.run(run())
