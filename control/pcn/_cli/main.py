"""The entry point of `pcn`: gathers the commands and turns errors into messages."""

import gc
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


def build_app(command: str | None = None) -> typer.Typer:
    """If a module bears the name of `command`, the others are not imported."""
    app = typer.Typer(
        name="pcn",
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"]},
    )
    app.callback()(_options)
    names = [module.name for module in pkgutil.iter_modules(commands.__path__)]
    for name in [command] if command in names else names:
        importlib.import_module(f"{commands.__name__}.{name}").register(app)
    return app


def _command_in(arguments: list[str]) -> str | None:
    while arguments and arguments[0] in ("--socket", "--url", "--token-file", "--ca-file"):
        arguments = arguments[2:]
    return arguments[0] if arguments else None


def main() -> None:
    gc.set_threshold(100_000)  # Importing makes many objects and little garbage.
    # httpx loads its own optional command line, which takes longer than the library.
    sys.modules.setdefault("httpx._main", None)  # type: ignore[arg-type]
    try:
        build_app(_command_in(sys.argv[1:]))(prog_name="pcn")
    except (PcnError, OSError) as error:
        for line in str(error).split("\n"):
            print(f"pcn: {printable(line)}", file=sys.stderr)
        sys.exit(1)
    finally:
        gc.freeze()  # Spares the collection at exit.
