"""Flows as a table for people."""

from collections.abc import Iterable
from datetime import datetime

from pcn._cli.output import plain_console, print_long_table
from pcn._rules.edge.flow import Flow
from pcn._rules.text import printable
from pcn._rules.units import format_rate

_HEADINGS = (
    *("ID", "STATE", "PEER", "PROTOCOL", "SOURCE", "DESTINATION", ">RATE", ">PRIORITY", "EXPIRES"),
    *(">PACKETS", ">BYTES", ">POLICED", "LAST SENT", "LABEL"),
)


def _endpoint(address: str, port: int) -> str:
    if not port:
        return address
    return f"[{address}]:{port}" if ":" in address else f"{address}:{port}"


def _time(moment: datetime | None) -> str:
    return f"{moment.astimezone():%Y-%m-%d %H:%M:%S}" if moment else "never"


def _row(flow: Flow) -> tuple[object, ...]:
    state = "best effort" if flow.learnt and flow.state == "terminated" else flow.state
    return (
        *(flow.id, state, flow.peer, flow.protocol),
        _endpoint(flow.src, flow.src_port),
        _endpoint(flow.dst, flow.dst_port),
        format_rate(flow.rate),
        "emergency" if flow.emergency else flow.priority,
        _time(flow.expires_at),
        *(f"{count:,}" for count in (flow.packets, flow.bytes, flow.policed_packets)),
        _time(flow.last_sent_at),
        flow.label or "",
    )


def show_flows(flows: Iterable[Flow]) -> None:
    rows = list(map(_row, flows))
    widths = [max(len(str(cell)) for cell in column) + 2 for column in zip(_HEADINGS, *rows, strict=True)]
    if sum(widths) <= plain_console().width:
        print_long_table(_HEADINGS, rows)
        return
    # A table would fold its cells, and an id or an address in two pieces cannot be copied.
    for flow_id, state, peer, protocol, src, dst, rate, priority, expiry, *traffic, label in rows:
        print(printable(f"{flow_id}  {state}, to {peer}  {label}".rstrip()))
        print(f"  {protocol} {src} -> {dst}")
        print(f"  {rate}, priority {priority}, expires {expiry}")
        print("  {} packets, {} bytes, {} policed, last sent {}".format(*traffic))
