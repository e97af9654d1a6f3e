"""`pcn protect`: everything that one router needs to protect the calls on its line."""

from typing import TYPE_CHECKING, Annotated

import typer

from pcn._cli import completion
from pcn._cli.changes import DryRun, Yes, confirm, show_preview
from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, print_json, show, warn
from pcn._errors import PcnError
from pcn._rules.text import printable

if TYPE_CHECKING:
    from pcn._client.client import Client
    from pcn._rules.protection import Protection
    from pcn._rules.settings import Settings


def register(app: typer.Typer) -> None:
    app.command("protect")(with_client(protect))


def protect(
    client: "Client",
    interface: Annotated[
        str,
        typer.Argument(
            metavar="INTERFACE", help="The one that faces the line.", autocompletion=completion.interfaces
        ),
    ],
    capacity: Annotated[
        str | None, typer.Option(metavar="RATE", help="The rate at which the line sends.")
    ] = None,
    calls: Annotated[
        str | None, typer.Option(metavar="RATE", help="The most for calls. Default: about 70% of the line.")
    ] = None,
    ports: Annotated[
        str | None, typer.Option(metavar="RANGE", help="Calls that lack the DSCP, as 10000-20000; or off.")
    ] = None,
    overhead: Annotated[
        int | None, typer.Option(metavar="BYTES", help="What the line adds to a packet.")
    ] = None,
    off: Annotated[bool, typer.Option("--off", help="Undo it all.")] = False,
    yes: Yes = False,
    dry_run: DryRun = False,
    as_json: AsJson = False,
) -> None:
    """Protect the calls that this router sends on a line. Run it again to change the rates.

    Example: pcn protect eth1 --capacity 10Mbit
    """
    from pcn._rules import protection
    from pcn._rules.section import parse

    before, done = client.config(), None
    if off:
        if (capacity, calls, ports, overhead) != (None,) * 4:
            raise PcnError("--off undoes it all; leave the other options out")
        settings = protection.unprotect(before, interface)
    else:
        link = before.links.get(protection.link_on(before, interface) or "")
        known_capacity = link.queue.capacity if link and link.queue else None
        if capacity is None and known_capacity is None:
            raise PcnError("give the rate at which the line sends, as in --capacity 10Mbit")
        line = {
            "interface": interface,
            "capacity": known_capacity if capacity is None else capacity,
            "calls": calls,
            "overhead": (link.overhead if link else 0) if overhead is None else overhead,
        }
        wanted_ports = "" if ports and ports.lower() in ("off", "none") else ports
        settings, done = protection.protect(before, parse(protection.Line, line), wanted_ports)
    if dry_run:
        (print_json if as_json else show_preview)(client.preview_config(settings))
        return
    confirm(client, settings, yes or off)
    client.put_config(settings)
    for warning in _warnings(client, done) if done else ():
        warn(warning)
    if as_json:
        print_json(done or {"unprotected": interface})
    elif done:
        show(*map(printable, _account(done, settings)))
    else:
        show(printable(f"{interface} is no longer protected, and its link and queue are gone."))


def _warnings(client: "Client", done: "Protection") -> list[str]:
    from ipaddress import ip_network

    from pcn._rules.interfaces import RouteList, address_in

    warnings = client.link_stats(done.link).warnings
    query = {"dst": str(address_in(ip_network("0.0.0.0/0")))}
    (route,) = client._ask(RouteList, "GET", "/v1/routes", params=query).items
    if (ways_out := sorted({hop.interface for hop in route.next_hops})) and ways_out != [done.interface]:
        warnings.append(
            f"the default route leaves by {' and '.join(ways_out)}, "
            f"and only calls that leave by {done.interface} are protected"
        )
    return warnings


def _account(done: "Protection", settings: "Settings") -> list[str]:
    from pcn._rules.dscp import dscp_name
    from pcn._rules.units import format_rate

    assert settings.edge and settings.edge.auto
    auto = settings.edge.auto.to_dict()
    dscps = ", ".join(map(dscp_name, auto.get("dscp", settings.domain.dscp)))
    ports = f" or on ports {', '.join(map(str, auto['ports']))}" if auto.get("ports") else ""
    return [
        f"Protecting the calls that leave by {done.interface}: up to {done.g711_calls} G.711 calls, "
        f"or {format_rate(done.admissible)}.",
        f"A call is a UDP flow marked {dscps}{ports}. One that does not fit goes as best effort.",
        f"{done.interface} is shaped to {format_rate(done.shaped)}, with calls first.",
        f"To see them: pcn top. To undo this: pcn protect {done.interface} --off",
    ]
