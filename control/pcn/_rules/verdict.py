"""One answer to "am I protected?". The worst news comes first, so nothing looks healthy beside a fault."""

from collections.abc import Iterator, Sequence

from pcn._rules.edge.aggregate import Aggregate
from pcn._rules.edge.settings import EdgeSettings
from pcn._rules.settings import Settings
from pcn._rules.status import LinkStats, Protection, ProtectionState, Status
from pcn._rules.text import counted, printable
from pcn._rules.units import format_rate

_Finding = tuple[ProtectionState, str]

# The alarms under which calls can suffer whatever is decided. The alarm itself gives the cure.
_DEFEATS: dict[str, str] = {
    "no_pcn_traffic": "the calls on {subject} are not PCN traffic, so none is metered",
    "sees_nothing": "traffic passes by {subject} unseen",
    "gro_list": "bursts on {subject} cannot be marked",
    "rates_above_capacity": "the rates of {subject} are more than it can carry",
    "queue_missing": "{subject} has lost its queue",
    "queue_overflow": "the queue of {subject} drops calls' packets",
    "flows_unmatched": "admitted flows match no packet",
    "unadmitted_traffic": "a stream in the class belongs to no flow",
    "probe_path": "probes may take another path than their flows",
    "tunnel_needed": "without a tunnel, the edges of one site cannot be told apart",
    "interface_missing": "the inside interface {subject} is missing",
    "inside_overlap": "packets are policed twice",
    "edge_removed": "the edge's program on {subject} was removed",
    "edge_hidden": "another program on {subject} comes before the edge's",
    "edge_fault": "the {subject} refuses changes to flows",
}
# The refusals that a peer's state does not show.
_REFUSALS = {
    "probe_marked": "the path is full",
    "probe_lost": "probes do not arrive",
    "probe_failed": "the path cannot be probed",
    "admission_rate": "they come faster than edge.max_admissions_per_second",
    "pending_limit": "too many calls are only just starting",
    "emergency_limit": "emergency calls have used up their share",
    "table_full": "the node holds edge.max_flows flows",
    "peer_busy": "too many requests wait for an answer",
}


def assess(settings: Settings, status: Status) -> Protection:
    """The first finding, then the calls that go unprotected and the alarms."""
    findings = _of_edge(settings, settings.edge, status) if settings.edge else _of_interior(status)
    state, summary = next(findings)
    if waiting := sum(each.best_effort for each in status.aggregates):
        summary += f". {counted(waiting, 'call')} {'goes' if waiting == 1 else 'go'} as best effort"
    alarms = f" See {counted(len(status.alarms), 'alarm')}." if status.alarms else ""
    return Protection(state=state, summary=printable(f"{summary}.{alarms}"))


def _of_interior(status: Status) -> Iterator[_Finding]:
    yield from _faults(status)
    if not status.links:
        yield "not_protecting", "Not protecting: no link is metered"
    yield from _watching(status.links)
    marking = [link for link in status.links if not link.watching]
    yield (
        "marking",
        f"Marking only: {format_rate(sum(map(_load, marking)))} of PCN traffic on {_names(marking)}. "
        "Calls are protected where an edge acts on the marks",
    )


def _of_edge(settings: Settings, edge: EdgeSettings, status: Status) -> Iterator[_Finding]:
    yield from _faults(status)
    peers, calls = status.aggregates, _calls(status.aggregates)
    if not peers:
        yield "not_protecting", "Not protecting: this edge has no peers"
    if not edge.admission and not edge.termination:
        yield "not_protecting", "Not protecting: edge.admission and edge.termination are both off"
    lossy = {alarm.subject for alarm in status.alarms if alarm.kind == "path_loss"}
    yield from _blind(edge, [each for each in peers if each.peer in lossy], "packets are lost on the way")
    yield from _blind(edge, [each for each in peers if each.state == "unknown"], "no reports come back")
    own_links = {name for name, peer in settings.peers.items() if peer.link}
    causes = {each.peer: _refusal(edge, each, each.peer in own_links) for each in peers}
    if cause := next(filter(None, causes.values()), None):
        refused = _listed([name for name, own in causes.items() if own == cause])
        yield "refusing", f"Refusing new calls to {refused}: {cause}. Protecting {calls} in progress"
    yield from _watching(status.links)
    is_sending = any(each.rates.sent for each in peers)
    is_metered = any(not link.watching and (_load(link) or not is_sending) for link in status.links)
    limit = "" if is_metered else ", if another node meters their path: this one does not"
    if not edge.admission:
        limit += "; with edge.admission off, none is refused"
    if not edge.termination or status.domain.marking == "threshold":
        limit += "; none is ended in an overload"
    yield "protecting", f"Protecting {calls}{limit}"


def _faults(status: Status) -> Iterator[_Finding]:
    for link in status.links:
        if link.state != "attached":
            cause = (
                "its program was removed" if link.state == "removed" else "it waits for its interface or hook"
            )
            yield "not_protecting", f"Not protecting calls on {link.name}: {cause}"
        if not link.watching and not link.buckets.keys() & {"threshold", "excess"}:
            yield "not_protecting", f"Not protecting calls on {link.name}: it has no meter that marks"
    for alarm in status.alarms:
        if cause := _DEFEATS.get(alarm.kind, ""):
            yield "not_protecting", f"Not protecting every call: {cause.format(subject=alarm.subject)}"


def _watching(links: Sequence[LinkStats]) -> Iterator[_Finding]:
    if links and all(link.watching for link in links):
        load = sum(map(_load, links))
        marked = load - sum(link.rates.unchanged for link in links)
        seen = f"{marked / load:.0%} of {format_rate(load)} would be marked" if load else "no calls are seen"
        yield "watching", f"Watching {_names(links)}, not protecting: no packet is changed, and {seen}"


def _blind(edge: EdgeSettings, peers: Sequence[Aggregate], cause: str) -> Iterator[_Finding]:
    """Paths on which the marks no longer tell what befalls the calls."""
    names = _listed([each.peer for each in peers])
    if any(each.flows for each in peers) or (peers and not edge.admission):
        refusing = ", and refusing new ones" if edge.admission else ""
        yield "not_protecting", f"Not protecting {_calls(peers)} to {names}{refusing}: {cause}"
    elif peers:
        yield "refusing", f"Refusing new calls to {names}: {cause}"


def _refusal(edge: EdgeSettings, peer: Aggregate, is_own_link: bool) -> str | None:
    # On its own link a node refuses a call that would not fit, before anything is marked.
    if (edge.admission and peer.state == "block") or (is_own_link and peer.refusal == "pre_congested"):
        return "the path is full"
    return _REFUSALS.get(peer.refusal or "")


def _load(link: LinkStats) -> int:
    return link.rates.unchanged + link.rates.threshold_marked + link.rates.excess_marked + link.rates.dropped


def _calls(peers: Sequence[Aggregate]) -> str:
    return counted(sum(each.flows for each in peers), "call")


def _names(links: Sequence[LinkStats]) -> str:
    return _listed([link.name for link in links])


def _listed(names: Sequence[str]) -> str:
    return " and ".join(names) if len(names) <= 2 else f"{names[0]} and {len(names) - 1:,} others"
