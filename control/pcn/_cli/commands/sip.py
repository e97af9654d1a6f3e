"""`pcn sip`: call admission in a SIP server."""

from pathlib import Path
from typing import Annotated

import typer

from pcn._cli.output import AsJson, print_json
from pcn._rules.text import printable


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Admit calls in Kamailio.\n\nExample: pcn sip install")
    group.command("install")(install)
    app.add_typer(group, name="sip")


def install(
    folder: Annotated[Path, typer.Argument(metavar="[DIR]")] = Path("/etc/kamailio/pcn"),
    as_json: AsJson = False,
) -> None:
    """Write out what Kamailio loads, and sites.toml if it is missing. Nothing is restarted.

    Example: sudo pcn sip install /etc/kamailio/pcn
    """
    from pcn.lab._sip.programs import example_folder
    from pcn.sip._kamailio.install import install

    written = install(folder, example_folder() / "sites.toml")
    if as_json:
        print_json({"written": written})
    else:
        print(*(printable(f"Wrote {path}.") for path in written), sep="\n")
        print("List your edges in sites.toml, include pcn.cfg in kamailio.cfg, and restart Kamailio.")
