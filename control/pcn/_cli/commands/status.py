"""`pcn status`."""

from typing import TYPE_CHECKING

import typer

from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, print_json, show

if TYPE_CHECKING:
    from pcn._client.client import Client


def register(app: typer.Typer) -> None:
    app.command("status")(with_client(status))


def status(client: "Client", as_json: AsJson = False) -> None:
    """Say whether calls are protected. Show each link's meters and counters, the peers and the alarms.

    Example: pcn status --json
    """
    from pcn._cli.link_views import status_report

    if as_json:
        print_json(client.status())
    else:
        show(*status_report(client.status()))
