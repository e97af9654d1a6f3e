"""`pcn link`: one link at a time."""

from typing import TYPE_CHECKING, Annotated, Any

import typer

from pcn._cli import completion
from pcn._cli.changes import Yes, confirm
from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, print_json, show, warn
from pcn._errors import NotFoundError, PcnError
from pcn._rules.text import printable

if TYPE_CHECKING:
    from pcn._client.client import Client

Name = Annotated[
    str, typer.Argument(metavar="NAME", help="The link's name.", autocompletion=completion.link_names)
]

_OFF = ("off", "none")


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="Add, change, show and delete metered links.\n\nExample: pcn link list"
    )
    group.command("set")(with_client(set_link))
    group.command("list")(with_client(list_links))
    group.command("show")(with_client(show_link))
    group.command("delete")(with_client(delete_link))
    app.add_typer(group, name="link")


def _rate(meter: str, meaning: str) -> Any:
    return typer.Option(f"--{meter}", f"--{meter}-rate", metavar="RATE", help=f"{meaning}; or off.")


def _depth(meaning: str) -> Any:
    return typer.Option(metavar="DEPTH", help=f"{meaning}, in bytes or as time.")


def set_link(
    client: "Client",
    name: Name,
    interface: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Default: the link's name.", autocompletion=completion.interfaces),
    ] = None,
    hook: Annotated[
        str | None,
        typer.Option(
            "--hook",
            metavar="HOOK",
            help="tc-egress (default), tc-ingress or xdp.",
            autocompletion=completion.hooks,
        ),
    ] = None,
    watch: Annotated[
        bool | None, typer.Option(help="Meter the DSCPs whatever their ECN, and change no packet.")
    ] = None,
    traffic: Annotated[
        str | None, typer.Option(metavar="KIND", help="Chooses the default depths: voice (default) or video.")
    ] = None,
    threshold: Annotated[str | None, _rate("threshold", "Above it, every packet is marked")] = None,
    threshold_depth: Annotated[str | None, _depth("The threshold meter's bucket")] = None,
    mark_below: Annotated[str | None, _depth("The fill under which the threshold meter marks")] = None,
    excess: Annotated[str | None, _rate("excess", "What exceeds it is excess-marked")] = None,
    excess_depth: Annotated[str | None, _depth("The excess meter's bucket")] = None,
    algorithm: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The excess meter: size-independent (default) or classic."),
    ] = None,
    dropper: Annotated[str | None, _rate("dropper", "What exceeds it is dropped before metering")] = None,
    dropper_depth: Annotated[str | None, _depth("The dropper's bucket")] = None,
    dscp: Annotated[
        str | None, typer.Option(metavar="DSCP,...", help="Meter only these of the domain's DSCPs; or all.")
    ] = None,
    competing: Annotated[
        str | None, typer.Option(metavar="DSCP,...", help="Non-PCN traffic that shares the class; or off.")
    ] = None,
    meter_competing: Annotated[bool | None, typer.Option(help="Whether that traffic is metered.")] = None,
    queue: Annotated[
        str | None, typer.Option(metavar="RATE", help="Shape to this line's rate, calls first; or off.")
    ] = None,
    overhead: Annotated[int | None, typer.Option(metavar="BYTES", help="Added to each packet.")] = None,
    batching: Annotated[
        bool | None, typer.Option(help="Settle with the buckets in batches (default).")
    ] = None,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Add a link, or change the settings given and keep the rest.

    Example: pcn link set eth1 --threshold 80Mbit --excess 90Mbit
    """
    from pcn._cli.link_views import settings_table

    changes = _given(interface=interface, hook=hook, overhead=overhead, batching=batching, traffic=traffic)
    changes |= _table(
        "threshold", threshold, _given(rate=threshold, depth=threshold_depth, mark_below=mark_below)
    )
    changes |= _table("excess", excess, _given(rate=excess, depth=excess_depth, algorithm=algorithm))
    changes |= _table("dropper", dropper, _given(rate=dropper, depth=dropper_depth))
    changes |= _table("competing", competing, _given(dscp=_listed(competing), metered=meter_competing))
    changes |= _table("queue", queue, _given(capacity=queue))
    if watch is not None:
        changes["watch"] = watch or None
    if dscp is not None:
        changes["dscp"] = None if dscp.lower() == "all" else _listed(dscp)
    if not changes:
        raise PcnError("nothing to set; give a rate, as in --threshold 80Mbit --excess 90Mbit, or --watch")
    confirm(client, {"links": {name: changes}}, yes, merge=True)
    try:
        link = client.patch_link(name, changes)
    except NotFoundError:
        link = client.put_link(name, changes)
    for warning in client.link_stats(name).warnings:
        warn(warning)
    if as_json:
        print_json(link.to_dict())
    else:
        show(settings_table({name: link}))


def _given(**options: object) -> dict[str, object]:
    return {key: value for key, value in options.items() if value is not None}


def _listed(text: str | None) -> list[str] | None:
    return None if text is None else text.replace(",", " ").split()


def _table(key: str, switch: str | None, table: dict[str, object]) -> dict[str, object]:
    if switch is not None and switch.lower() in _OFF:
        return {key: None}
    return {key: table} if table else {}


def list_links(client: "Client", as_json: AsJson = False) -> None:
    """List the links and their rates.

    Example: pcn link list
    """
    from pcn._cli.link_views import settings_table

    links = client.links()
    if as_json:
        print_json({name: link.to_dict() for name, link in links.items()})
    else:
        show(settings_table(links))


def show_link(client: "Client", name: Name, as_json: AsJson = False) -> None:
    """Show a link's settings, buckets and counters.

    Example: pcn link show eth1
    """
    from pcn._cli.link_views import link_details

    stats = client.link_stats(name)
    if as_json:
        print_json(stats.model_dump(mode="json") | client.link(name).to_dict())
    else:
        show(*link_details(stats))


def delete_link(client: "Client", name: Name, as_json: AsJson = False) -> None:
    """Stop metering a link, and forget its counters.

    Example: pcn link delete eth1
    """
    confirm(client, {"links": {name: None}}, yes=True, merge=True)  # It ends no flow, but may be undone.
    client.delete_link(name)
    if as_json:
        print_json({"deleted": name})
    else:
        print(printable(f"Deleted {name}."))
