"""The flags of `pcnd`."""

import gc
import logging
import signal
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcn._dataplane.loader import LoaderName
from pcn._dataplane.pins import DEFAULT_PIN_DIR
from pcn._errors import PcnError
from pcn._paths import DEFAULT_SOCKET, DEFAULT_STATE_DIR
from pcn._rules.text import printable
from pcn._version import VERSION

if TYPE_CHECKING:
    from pcn_api._access import Role


def _file(meaning: str) -> Any:
    return typer.Option(metavar="FILE", help=meaning, readable=False)


def pcnd(
    config: Annotated[
        Path | None, _file("Settings that replace the stored ones, at start and on SIGHUP.")
    ] = None,
    socket: Annotated[Path, typer.Option(metavar="PATH", help="The API's Unix socket.")] = DEFAULT_SOCKET,
    listen: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Serve on TCP too, where a token is needed.")
    ] = None,
    token_file: Annotated[Path | None, _file("The admin token. Default: STATE_DIR/admin.token.")] = None,
    read_token_file: Annotated[
        Path | None, _file("The read-only token. Default: STATE_DIR/read-only.token.")
    ] = None,
    flows_token_file: Annotated[
        Path | None, _file("The token for call servers. Default: STATE_DIR/flows-only.token.")
    ] = None,
    peer_token_file: Annotated[
        Path | None, _file("The token that all boundary nodes share. Default: STATE_DIR/peer.token.")
    ] = None,
    peer_token_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="Holds PEER.token for each peer that has its own. Default: STATE_DIR/peer-tokens.",
            readable=False,
        ),
    ] = None,
    tls_cert: Annotated[Path | None, _file("A certificate chain (PEM) for --listen.")] = None,
    tls_key: Annotated[Path | None, _file("Its key, if not in the same file.")] = None,
    peer_ca_file: Annotated[
        Path | None, _file("Certificates to trust for https peers. Default: the system's.")
    ] = None,
    state_dir: Annotated[
        Path, typer.Option(metavar="DIR", help="Where settings and flows are kept.", readable=False)
    ] = DEFAULT_STATE_DIR,
    pin_dir: Annotated[
        Path, typer.Option(metavar="DIR", help="Where maps and programs are pinned.", readable=False)
    ] = DEFAULT_PIN_DIR,
    loader: Annotated[LoaderName, typer.Option(help="bcc compiles the C source at start.")] = "libbpf",
    bpf_source: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="A changed copy of the C source, for --loader bcc.", readable=False),
    ] = None,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Run this node's PCN and serve its REST API. A token file that is missing is generated.

    Example: pcnd --config /etc/pcn/pcn.toml --listen 127.0.0.1:5670
    """
    if version:
        print(f"pcn {VERSION}")
        return
    signal.signal(signal.SIGHUP, signal.SIG_IGN)  # Until there is something to reload.
    sys.setswitchinterval(0.001)  # A busy request must not keep the measurement loop waiting.
    logging.basicConfig(format="pcnd: %(levelname)s: %(message)s")
    for package in ("pcn", "pcn_api"):
        logging.getLogger(package).setLevel(logging.INFO)
    named: dict[Role, Path | None] = {
        "admin": token_file,
        "read-only": read_token_file,
        "flows-only": flows_token_file,
        "peer": peer_token_file,
    }
    token_files = {
        role: path or state_dir / f"{role}.token" for role, path in named.items() if path or listen
    }
    if loader == "bcc":
        from pcn._dataplane.bcc_loader import use_source

        use_source(bpf_source)
    elif bpf_source:
        raise PcnError("--bpf-source is compiled by bcc; add --loader bcc")

    gc.disable()  # Until it serves: starting makes many objects and little garbage.
    from pcn_api._daemon import Options, run  # Late, so that --help is quick.

    run(
        Options(
            config,
            socket,
            listen,
            token_files,
            peer_token_dir,
            state_dir,
            pin_dir,
            loader,
            tls_cert,
            tls_key,
            peer_ca_file,
        )
    )


def build_command() -> typer.Typer:
    app = typer.Typer(
        name="pcnd", add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
    )
    app.command(context_settings={"help_option_names": ["-h", "--help"]})(pcnd)
    return app


def main() -> None:
    try:
        build_command()(prog_name="pcnd")
    except (PcnError, OSError) as error:
        sys.exit("\n".join(f"pcnd: {printable(line)}" for line in str(error).split("\n")))
