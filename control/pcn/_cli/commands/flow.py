"""`pcn flow`: the flows of a boundary node."""

from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, print_json, warn
from pcn._errors import PcnError
from pcn._rules.text import printable

if TYPE_CHECKING:
    from pcn._client.client import Client


FlowId = Annotated[str, typer.Argument(metavar="ID", help="From `pcn flow add` or `pcn flow list`.")]
Burst = Annotated[str | None, typer.Option(metavar="BYTES", help="The most that it sends at once.")]
Label = Annotated[str | None, typer.Option(metavar="TEXT", help="Your own reference for the flow.")]
Ttl = Annotated[str | None, typer.Option(metavar="TIME", help="Delete it after this, such as 1h.")]
_RATE = typer.Option("--rate", metavar="RATE", help="With IP headers, such as 80kbit.")


def register(app: typer.Typer) -> None:
    group = typer.Typer(
        no_args_is_help=True, help="Admit, change, list and release flows at a boundary node."
    )
    group.command("add")(with_client(add_flow))
    group.command("set")(with_client(set_flow))
    group.command("list")(with_client(list_flows))
    group.command("delete")(with_client(delete_flow))
    app.add_typer(group, name="flow")


def _end(meaning: str) -> Any:
    return typer.Option(metavar="ADDRESS[:PORT]", help=f"{meaning} With a port, IPv6 goes in brackets.")


def _port(of: str) -> Any:
    return typer.Option(metavar="PORT", help=f"If {of} has none.")


def add_flow(
    client: "Client",
    src: Annotated[str, _end("The sender, behind this node.")],
    dst: Annotated[str, _end("The receiver, behind a peer.")],
    rate: Annotated[str, _RATE],
    protocol: Annotated[str, typer.Option(metavar="NAME", help="A name or a number.")] = "udp",
    src_port: Annotated[int | None, _port("--src")] = None,
    dst_port: Annotated[int | None, _port("--dst")] = None,
    priority: Annotated[int, typer.Option(metavar="N", help="The lowest is terminated first.")] = 0,
    ecn: Annotated[bool, typer.Option("--ecn", help="Ask for end-to-end ECN.")] = False,
    dscp: Annotated[
        str | None, typer.Option("--dscp", metavar="DSCP", help="Restored at the egress.")
    ] = None,
    ttl: Ttl = None,
    burst: Burst = None,
    label: Label = None,
    emergency: Annotated[
        bool, typer.Option("--emergency", help="Admit it on a full path, and end it last.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Ask for one direction of a call or stream to be admitted. The status is 1 if it is refused.

    Example: pcn flow add --src 198.18.1.10:5004 --dst 198.18.2.10:5004 --rate 80kbit
    """
    from pcn._cli.flow_views import show_flows

    flow = client.add_flow(
        src,
        dst,
        rate=rate,
        protocol=protocol,
        src_port=src_port,
        dst_port=dst_port,
        priority=priority,
        ecn=ecn,
        dscp=dscp,
        ttl=ttl,
        burst=burst,
        label=label,
        emergency=emergency,
    )
    if ecn and not flow.ecn:
        warn("admitted without end-to-end ECN, which needs a tunnel, or 3-in-2-full and the egress's consent")
    if as_json:
        print_json(flow)
    else:
        show_flows([flow])


def set_flow(
    client: "Client",
    flow_id: FlowId,
    src: Annotated[str | None, _end("The sender.")] = None,
    dst: Annotated[str | None, _end("The receiver.")] = None,
    rate: Annotated[str | None, _RATE] = None,
    src_port: Annotated[int | None, _port("--src")] = None,
    dst_port: Annotated[int | None, _port("--dst")] = None,
    ttl: Ttl = None,
    burst: Burst = None,
    label: Label = None,
    as_json: AsJson = False,
) -> None:
    """Change an admitted flow in place. If added load is refused, the flow stays as it was.

    `--ttl off` and `--burst off` remove those, and so does an empty label.

    Example: pcn flow set 18b6f0c2a1d34e57 --rate 120kbit --ttl 1h
    """
    from pcn._cli.flow_views import show_flows

    given = {"src": src, "dst": dst, "rate": rate, "src_port": src_port, "dst_port": dst_port}
    changes: dict[str, object] = {key: value for key, value in given.items() if value is not None}
    for key, value, none in (("ttl", ttl, "off"), ("burst", burst, "off"), ("label", label, "")):
        if value is not None:
            changes[key] = None if value.lower() == none else value
    if not changes:
        raise PcnError("nothing to set; give what is to change, as in --rate 120kbit")
    flow = client.patch_flow(flow_id, changes)
    if as_json:
        print_json(flow)
    else:
        show_flows([flow])


def list_flows(
    client: "Client",
    state: Annotated[Literal["admitted", "terminated"] | None, typer.Option(help="Default: both.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: all.")] = None,
    label: Label = None,
    as_json: AsJson = False,
) -> None:
    """List the flows and what each has sent, oldest first.

    Example: pcn flow list --state terminated
    """
    from pcn._cli.flow_views import show_flows

    flows = list(islice(client.flows(state, label=label), limit))
    if as_json:
        print_json({"items": flows})
    elif flows:
        show_flows(flows)
    else:
        print(f"There are no {f'{state} ' if state else ''}flows{' with that label' if label else ''}.")


def delete_flow(
    client: "Client",
    flow_id: FlowId,
    as_json: AsJson = False,
) -> None:
    """Release a flow, admitted or terminated.

    Example: pcn flow delete 18b6f0c2a1d34e57
    """
    client.delete_flow(flow_id)
    if as_json:
        print_json({"deleted": flow_id})
    else:
        print(printable(f"Deleted {flow_id}."))
