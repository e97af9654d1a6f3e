"""Links, alarms and peers as tables for people."""

import shlex
from collections.abc import Iterable, Iterator, Mapping

from rich.console import RenderableType

from pcn._cli.output import headline, text_table
from pcn._rules.counters import COUNTER_NAMES, PCN_COUNTER_NAMES
from pcn._rules.dscp import dscp_name
from pcn._rules.link import Bucket, LinkSettings
from pcn._rules.status import LinkStats, Status
from pcn._rules.text import printable
from pcn._rules.units import format_bytes, format_rate

_ACTIONS = PCN_COUNTER_NAMES[1:]


def _bucket(bucket: Bucket | None) -> str:
    return f"{format_rate(bucket.rate)}, {format_bytes(bucket.depth_bytes)} deep" if bucket else "-"


def settings_table(links: Mapping[str, LinkSettings]) -> RenderableType:
    if not links:
        return "No links yet. Start by watching one: pcn link set eth1 --watch"
    return text_table(
        ("link", "interface", "hook", "threshold", "excess", "dropper"),
        (
            (
                f"{name} (watching)" if link.watch else name,
                link.interface,
                link.hook,
                *map(_bucket, (link.threshold, link.excess, link.dropper)),
            )
            for name, link in links.items()
        ),
    )


def link_details(stats: LinkStats) -> Iterator[RenderableType]:
    mode = f" ({stats.mode})" if stats.mode else ""
    yield printable(f"Link {stats.name}: {stats.state}, {stats.interface} at {stats.hook}{mode}")
    if stats.watching:
        yield "  watching: marks and drops are only counted; no packet is changed, and no call is protected"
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
                f"  {'would be ' if stats.watching and name in _ACTIONS else ''}{name.replace('_', '-')}",
                format_rate(getattr(stats.rates, name)),
                f"{count.packets:,}",
                f"{count.bytes:,}",
            )
            for name, count in counts.items()
        ),
    )
    if stats.not_pcn_rate:
        yield f"  of other, {format_rate(stats.not_pcn_rate)} is in the link's DSCPs, with ECN 00"
    if stats.suggestion:
        command = f"pcn link set {shlex.quote(stats.name)} {stats.suggestion.flags()}"
        yield printable(f"  suggestion, to just fit the traffic seen: {command}")
    if oddities := [f"{count:,} {name.replace('_', ' ')}" for name, count in stats.oddities if count]:
        yield f"  of note: {', '.join(oddities)}"
    if stats.ahead:
        yield printable(f"  programs ahead: {', '.join(stats.ahead)}")
    for warning in stats.warnings:
        yield printable(f"  warning: {warning}")


def metering_hints(status: Status) -> Iterator[str]:
    """Where calls may be crossing no meter. One node cannot be sure of that, so these are not alarms."""
    if status.edge and not any(link.hook == "tc-egress" and not link.watching for link in status.links):
        yield (
            "no link of this node meters what it sends. Unless a node on the way to each peer does, "
            "every call is admitted; `pcn domain check` follows the paths"
        )
    sent = sum(each.rates.sent for each in status.aggregates)
    is_sent_unmetered = sent and not any(
        getattr(link.rates, name) for link in status.links for name in PCN_COUNTER_NAMES
    )
    for link in status.links:
        if link.state != "attached" or link.not_pcn_rate:
            continue
        verb = "sends" if link.hook == "tc-egress" else "receives"
        place = f"It sees only what {link.interface} {verb}; check its interface, hook and DSCPs"
        if is_sent_unmetered:
            yield f"this edge sends {format_rate(sent)} of calls, and link {link.name} meters none. {place}"
        elif not any(getattr(link.counters, name).packets for name in PCN_COUNTER_NAMES):
            yield f"link {link.name} has metered no packet yet. {place} if calls are up"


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
    notes += [f"hint: {hint}" for hint in metering_hints(status)]
    if notes:
        yield from ("", *map(printable, notes))
