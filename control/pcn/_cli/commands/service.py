"""`pcn service`: pcnd under systemd."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from pcn._cli.output import AsJson, print_json, warn
from pcn._rules.text import counted, printable

Psdm = Annotated[bool, typer.Option("--psdm", help="Also grant CAP_NET_RAW, for a PSDM edge's probes.")]
Root = Annotated[Path, typer.Option(metavar="DIR", help="Change only the files under this, as for an image.")]


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Run pcnd under systemd.\n\nExample: pcn service show")
    group.command("show")(show)
    group.command("install")(install)
    group.command("uninstall")(uninstall)
    app.add_typer(group, name="service")


def show(psdm: Psdm = False, as_json: AsJson = False) -> None:
    """Print the systemd unit for this installation.

    Example: pcn service show
    """
    from pcn._service.unit import unit_text

    if as_json:
        print_json({"unit": unit_text(psdm)})
    else:
        print(unit_text(psdm), end="")


def install(root: Root = Path("/"), psdm: Psdm = False, as_json: AsJson = False) -> None:
    """Write the systemd unit, and /etc/default/pcnd if it is missing. Nothing is started.

    Example: pcn service install
    """
    from pcn._service import unit

    written = unit.install(root, psdm)
    if warning := unit.placement_warning(Path(sys.prefix), Path(__file__).parent):
        warn(warning)
    if as_json:
        print_json({"written": written})
    else:
        print(*(printable(f"Wrote {path}.") for path in written), sep="\n")
        print("Start it, now and at boot: sudo systemctl daemon-reload && sudo systemctl enable --now pcnd")


def uninstall(
    root: Root = Path("/"),
    purge: Annotated[
        bool, typer.Option("--purge", help="Also delete /var/lib/pcn and /etc/default/pcnd.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Stop the service, detach the programs and queues, and remove the unit. Settings, flows and tokens stay.

    Example: pcn service uninstall
    """
    from pcn._service import removal

    detached, removed = removal.uninstall(root, purge)
    if as_json:
        print_json({"detached": detached, "removed": removed})
    else:
        lines = [f"Detached {counted(detached, 'program')}."] if detached else []
        lines += [printable(f"Removed {path}.") for path in removed]
        print(*lines or ["The service was not installed."], sep="\n")
