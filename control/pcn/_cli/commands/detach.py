"""`pcn detach`."""

from pathlib import Path
from typing import Annotated

import typer

from pcn._cli.output import AsJson, print_json


def register(app: typer.Typer) -> None:
    app.command("detach")(detach)


def detach(
    pin_dir: Annotated[
        Path | None, typer.Option(metavar="DIR", help="As given to pcnd. Default: /sys/fs/bpf/pcn.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Stop marking: take this project's programs, queues and maps out of the kernel. Stop pcnd first.

    The stored settings stay, so the next pcnd marks again, with counters from zero.

    Example: pcn detach
    """
    from pcn._dataplane.detach import detach_all

    removed = detach_all(pin_dir)
    if as_json:
        print_json({"detached": removed})
    else:
        print(
            f"Detached {removed} program{'' if removed == 1 else 's'}."
            if removed
            else "Nothing was attached."
        )
