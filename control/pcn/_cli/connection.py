"""The options that say where pcnd is. They may stand before or after the command's name."""

import functools
import inspect
import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NamedTuple

import typer

from pcn._credentials import read_token
from pcn._errors import PcnError
from pcn._paths import DEFAULT_SOCKET

if TYPE_CHECKING:
    from pcn._client.client import Client

Socket = Annotated[
    Path | None,
    typer.Option(metavar="PATH", help=f"pcnd's Unix socket. Default: $PCN_SOCKET, or {DEFAULT_SOCKET}."),
]
Url = Annotated[str | None, typer.Option("--url", metavar="URL", help="A pcnd on TCP. Default: $PCN_URL.")]
TokenFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Holds the token for --url. Default: $PCN_TOKEN_FILE.")
]
CaFile = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Certificates to trust for https. Default: $PCN_CA_FILE.")
]


class Whereabouts(NamedTuple):
    socket: Socket = None
    url: Url = None
    token_file: TokenFile = None
    ca_file: CaFile = None


def _connect(*given: Whereabouts, timeout_seconds: float = 60) -> "Client":
    """The first that says something counts, and the environment comes last."""
    from pcn._client.client import Client

    variables: list[Any] = [os.environ.get(f"PCN_{name.upper()}") or None for name in Whereabouts._fields]
    layers = (*given, Whereabouts(*variables))
    place = next((layer for layer in layers if layer.socket or layer.url), Whereabouts())
    if place.socket and place.url:
        raise PcnError("both a socket and a URL are given for pcnd; keep one")
    token_file = next((layer.token_file for layer in layers if layer.token_file), None)
    url = place.url and (place.url if "://" in place.url else f"http://{place.url}")
    return Client(
        url or place.socket or DEFAULT_SOCKET,
        token=read_token(Path(token_file)) if url and token_file else None,
        ca_file=next((layer.ca_file for layer in layers if layer.ca_file), None),
        timeout_seconds=timeout_seconds,
    )


def with_client(command: Callable[..., None]) -> Callable[..., None]:
    """Gives a command the options, and a Client as its first argument."""

    @functools.wraps(command)
    def connected(context: typer.Context, **arguments: Any) -> None:
        given = Whereabouts(*(arguments.pop(name) for name in Whereabouts._fields))
        with _connect(given, context.obj) as client:
            command(client, **arguments)

    own = list(inspect.signature(command).parameters.values())[1:]
    keyword = inspect.Parameter.KEYWORD_ONLY
    added = [inspect.Parameter("context", keyword, annotation=typer.Context)]
    added += [
        inspect.Parameter(name, keyword, default=None, annotation=option)
        for name, option in Whereabouts.__annotations__.items()
    ]
    vars(connected)["__signature__"] = inspect.Signature(own + added)
    connected.__annotations__ = {parameter.name: parameter.annotation for parameter in own + added}
    del connected.__wrapped__
    return connected
