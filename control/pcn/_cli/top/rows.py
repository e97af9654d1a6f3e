"""Links, peers, alarms and events as rows of cells."""

from collections.abc import Sequence

from rich.text import Text

from pcn._rules.edge.aggregate import Aggregate
from pcn._rules.status import Event, LinkStats, Status
from pcn._rules.units import format_rate

Row = list[str | Text]

LINK_HEADINGS = (
    *("~LINK", "STATE", "LOAD", ">BIT/S", ">THM", ">ETM", ">DROP", ">THRESH", ">EXCESS"),
    *(">DROPPER", ">THRESH FILL", ">EXCESS FILL", ">DROPPER FILL"),
)
PEER_HEADINGS = ("~PEER", "STATE", ">CLE", ">FLOWS", ">SENT", ">ARRIVED", ">LOST", ">REFUSED", ">TERMINATED")
ALARM_HEADINGS = ("ALARM", "~DETAIL")
EVENT_HEADINGS = ("TIME", "EVENT", "~DETAIL")

_BAR_CELLS = 12
_METERS = ("threshold", "excess", "dropper")
# Each has a character of its own, for terminals and readers without colour.
_OUTCOMES = {
    "unchanged": ("green", "\N{LIGHT SHADE}", "="),
    "threshold_marked": ("yellow", "\N{MEDIUM SHADE}", "+"),
    "excess_marked": ("red", "\N{FULL BLOCK}", "#"),
    "dropped": ("magenta", "x", "x"),
}
# The most urgent first.
_LINK_STATES = {
    "removed": "bold red",
    "waiting": "bold red",
    "dropping": "bold magenta",
    "excess": "bold red",
    "threshold": "yellow",
    "not-pcn": "yellow",
    "watching": "cyan",
    "clear": "green",
    "idle": "dim",
}
_PEER_STATES = {"loss": "bold red", "unknown": "bold red", "block": "yellow", "admit": "green"}


def _short(rate: int) -> str:
    return format_rate(rate).removesuffix("bit/s").replace(" ", "")


def _condition(link: LinkStats) -> str:
    if link.state != "attached":
        return link.state
    if link.watching:
        return "watching"
    rates = link.rates
    signs = {
        "dropping": rates.dropped,
        "excess": rates.excess_marked,
        "threshold": rates.threshold_marked,
        "clear": rates.unchanged,
        "not-pcn": link.not_pcn_rate,
    }
    return next((condition for condition, rate in signs.items() if rate), "idle")


def _load_bar(link: LinkStats, total: int, ascii_only: bool) -> Text:
    """A full bar is the highest configured rate, or the load if that is more."""
    scale = max(1, total, *(bucket.rate for bucket in link.buckets.values()))
    bar, stacked = Text(), 0
    for outcome, (colour, shade, letter) in _OUTCOMES.items():
        stacked += getattr(link.rates, outcome)
        bar.append(
            (letter if ascii_only else shade) * (round(_BAR_CELLS * stacked / scale) - len(bar)), colour
        )
    return bar.append("." * (_BAR_CELLS - len(bar)), "dim")


def _link_row(link: LinkStats, ascii_only: bool) -> Row:
    unchanged, *acted_on = (getattr(link.rates, outcome) for outcome in _OUTCOMES)
    total, condition = unchanged + sum(acted_on), _condition(link)
    buckets = [link.buckets.get(meter) for meter in _METERS]
    return [
        link.name,
        Text(condition, _LINK_STATES[condition]),
        _load_bar(link, total, ascii_only),
        _short(total),
        *(f"{rate / (total or 1):.0%}" for rate in acted_on),
        *(_short(bucket.rate) if bucket else "-" for bucket in buckets),
        *(f"{max(0, bucket.fill_bytes) / bucket.depth_bytes:.0%}" if bucket else "-" for bucket in buckets),
    ]


def link_rows(links: Sequence[LinkStats], ascii_only: bool) -> list[Row]:
    urgent_first = sorted(links, key=lambda link: list(_LINK_STATES).index(_condition(link)))
    return [_link_row(link, ascii_only) for link in urgent_first]


def _peer_state(peer: Aggregate) -> str:
    return "loss" if peer.path_loss else peer.state


def peer_rows(aggregates: Sequence[Aggregate]) -> list[Row]:
    return [
        [
            each.peer,
            Text(_peer_state(each), _PEER_STATES[_peer_state(each)]),
            f"{each.cle:.1%}",
            f"{each.flows:,}",
            _short(each.rates.sent),
            _short(each.rates.arrived),
            Text(f"{each.loss:.0%}", "bold red" if each.path_loss else ""),
            f"{each.counters.flows_blocked:,}",
            f"{each.counters.flows_terminated:,}",
        ]
        for each in sorted(aggregates, key=lambda each: list(_PEER_STATES).index(_peer_state(each)))
    ]


def alarm_rows(status: Status) -> list[Row]:
    warnings = [
        f"{link.name}: {text}" for link in status.links if link.state == "attached" for text in link.warnings
    ]
    alarms: list[Row] = [
        [Text(each.kind, "red"), f"{each.subject}: {each.message}"] for each in status.alarms
    ]
    alarms += [[Text("warning", "yellow"), text] for text in (*status.warnings, *warnings)]
    return alarms + [
        [Text("suggestion", "cyan"), f"{link.name}: {link.suggestion.flags()}"]
        for link in status.links
        if link.suggestion
    ]


def _detail(event: Event) -> str:
    if event.kind == "alarm":
        return f"{event.alarm['kind']}: {event.alarm['subject']}"
    fields = (event.model_extra or {}).items()
    return ", ".join(f"{key} {format_rate(value) if key == 'rate' else value}" for key, value in fields)


def event_rows(events: Sequence[Event]) -> list[Row]:
    return [[f"{event.time.astimezone():%H:%M:%S}", event.kind, _detail(event)] for event in events]
