"""`pcn flow`: the flows of a boundary node."""

from itertools import islice
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from pcn._cli.connection import with_client
from pcn._cli.output import AsJson, print_json, warn
from pcn._rules.text import printable

if TYPE_CHECKING:
    from pcn._client.client import Client


def register(app: typer.Typer) -> None:
    group = typer.Typer(no_args_is_help=True, help="Admit, list and release flows at a boundary node.")
    group.command("add")(with_client(add_flow))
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
    rate: Annotated[str, typer.Option("--rate", metavar="RATE", help="With IP headers, such as 80kbit.")],
    protocol: Annotated[str, typer.Option(metavar="NAME", help="A name or a number.")] = "udp",
    src_port: Annotated[int | None, _port("--src")] = None,
    dst_port: Annotated[int | None, _port("--dst")] = None,
    priority: Annotated[int, typer.Option(metavar="N", help="The lowest is terminated first.")] = 0,
    ecn: Annotated[bool, typer.Option("--ecn", help="Ask for end-to-end ECN.")] = False,
    dscp: Annotated[
        str | None, typer.Option("--dscp", metavar="DSCP", help="Restored at the egress.")
    ] = None,
    ttl: Annotated[str | None, typer.Option(metavar="TIME", help="Delete it after this, such as 1h.")] = None,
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
    )
    if ecn and not flow.ecn:
        warn("admitted without end-to-end ECN, which needs a tunnel, or 3-in-2-full and the egress's consent")
    if as_json:
        print_json(flow)
    else:
        show_flows([flow])


def list_flows(
    client: "Client",
    state: Annotated[Literal["admitted", "terminated"] | None, typer.Option(help="Default: both.")] = None,
    limit: Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: all.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the flows, oldest first.

    Example: pcn flow list --state terminated
    """
    from pcn._cli.flow_views import show_flows

    flows = list(islice(client.flows(state), limit))
    if as_json:
        print_json({"items": flows})
    elif flows:
        show_flows(flows)
    else:
        print(f"There are no {state} flows." if state else "There are no flows.")


def delete_flow(
    client: "Client",
    flow_id: Annotated[str, typer.Argument(metavar="ID", help="From `pcn flow add` or `pcn flow list`.")],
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
