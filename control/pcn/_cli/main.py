"""The entry point of `pcn`: gathers the commands and turns errors into messages."""

import importlib
import pkgutil
import sys
from typing import Annotated

import typer

from pcn._cli import commands
from pcn._cli.connection import CaFile, Socket, TokenFile, Url, Whereabouts
from pcn._errors import PcnError
from pcn._rules.text import printable
from pcn._version import VERSION


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"pcn {VERSION}")
        raise typer.Exit


def _options(
    context: typer.Context,
    socket: Socket = None,
    url: Url = None,
    token_file: TokenFile = None,
    ca_file: CaFile = None,
    _version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Pre-Congestion Notification: mark real-time traffic before a link fills, and act on the marks.

    Example: pcn status
    """
    context.obj = Whereabouts(socket, url, token_file, ca_file)


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="pcn",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(app)
    return app


def main() -> None:
    try:
        build_app()(prog_name="pcn")
    except (PcnError, OSError) as error:
        for line in str(error).split("\n"):
            print(f"pcn: {printable(line)}", file=sys.stderr)
        sys.exit(1)
