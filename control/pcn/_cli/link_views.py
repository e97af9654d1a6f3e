"""Links, alarms and peers as tables for people."""

from collections.abc import Iterable, Iterator, Mapping

from rich.console import RenderableType

from pcn._cli.output import headline, text_table
from pcn._rules.counters import COUNTER_NAMES
from pcn._rules.dscp import dscp_name
from pcn._rules.link import Bucket, LinkSettings
from pcn._rules.status import LinkStats, Status
from pcn._rules.text import printable
from pcn._rules.units import format_bytes, format_rate


def _bucket(bucket: Bucket | None) -> str:
    return f"{format_rate(bucket.rate)}, {format_bytes(bucket.depth_bytes)} deep" if bucket else "-"


def settings_table(links: Mapping[str, LinkSettings]) -> RenderableType:
    if not links:
        return "No links yet. Add one: pcn link set eth1 --threshold 80Mbit --excess 90Mbit"
    return text_table(
        ("link", "interface", "hook", "threshold", "excess", "dropper"),
        (
            (name, link.interface, link.hook, *map(_bucket, (link.threshold, link.excess, link.dropper)))
            for name, link in links.items()
        ),
    )


def link_details(stats: LinkStats) -> Iterator[RenderableType]:
    mode = f" ({stats.mode})" if stats.mode else ""
    yield printable(f"Link {stats.name}: {stats.state}, {stats.interface} at {stats.hook}{mode}")
    if stats.buckets:
        yield text_table(
            ("  meter", ">rate", ">depth", ">fill", ">marks below"),
            (
                (
                    f"  {meter}",
                    format_rate(bucket.rate),
                    format_bytes(bucket.depth_bytes),
                    format_bytes(bucket.fill_bytes),
                    format_bytes(bucket.mark_below_bytes) if bucket.mark_below_bytes else "",
                )
                for meter, bucket in stats.buckets.items()
            ),
        )
    counts = {name: getattr(stats.counters, name) for name in COUNTER_NAMES}
    yield text_table(
        ("  traffic", ">now", ">packets", ">bytes"),
        (
            (
                f"  {name.replace('_', '-')}",
                format_rate(getattr(stats.rates, name)),
                f"{count.packets:,}",
                f"{count.bytes:,}",
            )
            for name, count in counts.items()
        ),
    )
    if oddities := [f"{count:,} {name.replace('_', ' ')}" for name, count in stats.oddities if count]:
        yield f"  of note: {', '.join(oddities)}"
    if stats.ahead:
        yield printable(f"  programs ahead: {', '.join(stats.ahead)}")
    for warning in stats.warnings:
        yield printable(f"  warning: {warning}")


def status_report(status: Status) -> Iterable[RenderableType]:
    if status.protection:
        yield from (headline(status.protection), "")
    domain = status.domain
    role = f"boundary node {status.edge}" if status.edge else "interior node"
    dscps = ", ".join(map(dscp_name, domain.dscp))
    yield printable(
        f"pcnd {status.version}, {role}: {domain.encoding}, {domain.marking} marking, DSCP {dscps}"
    )
    if not status.links:
        yield from ("", settings_table({}))
    for link in status.links:
        yield from ("", *link_details(link))
    if status.aggregates:
        rows = [
            (
                *(each.peer, each.state, f"{each.cle:.3f}", each.flows),
                *(format_rate(each.rates.sent), format_rate(each.rates.arrived), f"{each.loss:.0%}"),
            )
            for each in status.aggregates
        ]
        yield from ("", text_table(("peer", "state", ">CLE", ">flows", ">sent", ">arrived", ">lost"), rows))
    notes = [f"alarm {alarm.kind}: {alarm.subject}: {alarm.message}" for alarm in status.alarms]
    notes += [f"warning: {warning}" for warning in status.warnings]
    if notes:
        yield from ("", *map(printable, notes))
