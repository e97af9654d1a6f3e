"""A node's status as Prometheus metrics. Rates are in bytes a second, like `rate()` of a byte counter.

They hold the counters of RFC 6661 section 5.2.2, but for its counts of requests for the sent rate, which do
not apply where the decision point is at the ingress.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client import PROCESS_COLLECTOR, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from pcn._rules.edge.aggregate import Aggregate
from pcn._rules.edge.decision import AdmissionState
from pcn._rules.status import LinkState, LinkStats, ProtectionState, Status

_Row = tuple[Sequence[str], float]

_PEER_COUNTERS = {
    "reports_sent": "Reports that this egress has sent to the peer's decision point.",
    "reports_received": "Reports received from the peer as egress.",
    "reports_ignored": "Reports from the peer that were repeated, reordered or stale.",
    "losses_of_contact": "Times that the peer stopped reporting.",
    "blocked_seconds": "Time that the aggregate towards the peer has spent in the block state.",
    "termination_rounds": "Rounds of flow termination for the aggregate towards the peer.",
    "flows_admitted": "Flows admitted towards the peer.",
    "flows_blocked": "Flows refused towards the peer.",
    "flows_terminated": "Flows terminated towards the peer.",
}
_MARKS = ("not_marked", "threshold_marked", "excess_marked")


def exposition(status: Status) -> bytes:
    return generate_latest(_Snapshot(status))


@dataclass(frozen=True)
class _Snapshot:
    status: Status

    def collect(self) -> Iterator[Metric]:
        yield from _of_node(self.status)
        yield from _of_links(self.status.links)
        yield from _of_meters(self.status.links)
        yield from _peer_counters(self.status.aggregates)
        yield from _peer_gauges(self.status.aggregates)
        yield from PROCESS_COLLECTOR.collect()


def _family(name: str, meaning: str, labels: Sequence[str], rows: Iterable[_Row]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"pcn_{name}", meaning, labels=labels)
    for label_values, value in rows:
        family.add_metric(label_values, value)
    return family


def _of_node(status: Status) -> Iterator[Metric]:
    facts = {"version": status.version, "loader": status.loader, "edge": status.edge or ""}
    facts |= status.domain.model_dump(include={"encoding", "marking", "behaviour"})
    yield _family("node_info", "The node's software and domain.", list(facts), [(list(facts.values()), 1)])
    if protection := status.protection:
        states = (([state], protection.state == state) for state in get_args(ProtectionState))
        yield _family("protection_state", "1 for what the node now does for calls.", ["state"], states)
    yield _family("alarms", "Current alarms.", (), [((), len(status.alarms))])
    yield _family(
        "alarm_active",
        "1 for each current alarm.",
        ("kind", "subject"),
        (((alarm.kind, alarm.subject), 1) for alarm in status.alarms),
    )


def _of_links(links: Sequence[LinkStats]) -> Iterator[Metric]:
    yield _family(
        "link_info",
        "Where the link is metered.",
        ("link", "interface", "hook", "mode"),
        (((link.name, link.interface, link.hook, link.mode or ""), 1) for link in links),
    )
    yield _family(
        "link_state",
        "1 for the link's current state.",
        ("link", "state"),
        (((link.name, state), link.state == state) for link in links for state in get_args(LinkState)),
    )
    yield _family(
        "link_watching",
        "1 if the link only counts its marks and drops.",
        ["link"],
        (([link.name], link.watching) for link in links),
    )
    for unit in ("packets", "bytes"):
        yield _family(
            f"link_{unit}_total",
            f"All {unit} on the link, by what it did to them.",
            ("link", "outcome"),
            (((link.name, name), getattr(count, unit)) for link in links for name, count in link.counters),
        )
    yield _family(
        "link_odd_packets_total",
        "Packets that deserve a second look. Each also has an outcome.",
        ("link", "oddity"),
        (((link.name, name), count) for link in links for name, count in link.oddities),
    )


def _of_meters(links: Sequence[LinkStats]) -> Iterator[Metric]:
    buckets = [((link.name, meter), bucket) for link in links for meter, bucket in link.buckets.items()]
    labels = ("link", "meter")
    yield _family(
        "meter_rate_bytes_per_second",
        "The meter's configured rate.",
        labels,
        ((names, bucket.rate / 8) for names, bucket in buckets),
    )
    for field, meaning in (
        ("depth_bytes", "The most that the meter's bucket holds."),
        ("fill_bytes", "What the meter's bucket holds now."),
        ("mark_below_bytes", "The fill under which the threshold meter marks."),
    ):
        rows = ((names, value) for names, bucket in buckets if (value := getattr(bucket, field)) is not None)
        yield _family(f"meter_{field}", meaning, labels, rows)
    suggested = [
        ((link.name, meter), keys)
        for link in links
        if link.suggestion
        for meter, keys in link.suggestion.link.items()
    ]
    for key, unit, scale in (("rate", "bytes_per_second", 8), ("depth", "bytes", 1)):
        rows = ((names, keys[key] / scale) for names, keys in suggested)
        meaning = f"On a watched link, the {key} that just fits the traffic seen."
        yield _family(f"meter_suggested_{key}_{unit}", meaning, labels, rows)


def _peer_counters(peers: Sequence[Aggregate]) -> Iterator[Metric]:
    for role, label, names, meaning in (
        ("ingress", "outcome", ("admitted", "dropped"), "offered to the aggregate towards the peer"),
        ("egress", "mark", _MARKS, "received from the peer"),
    ):
        counts = [((each.peer, name), getattr(each.counters, name)) for each in peers for name in names]
        for unit in ("packets", "bytes"):
            rows = ((values, getattr(count, unit)) for values, count in counts)
            yield _family(f"{role}_{unit}_total", f"PCN {unit} {meaning}.", ("peer", label), rows)
    for name, meaning in _PEER_COUNTERS.items():
        totals = (([each.peer], getattr(each.counters, name)) for each in peers)
        yield _family(f"peer_{name}_total", meaning, ["peer"], totals)


def _peer_gauges(peers: Sequence[Aggregate]) -> Iterator[Metric]:
    yield _family(
        "peer_state",
        "1 for the current admission state towards the peer.",
        ("peer", "state"),
        (((each.peer, state), each.state == state) for each in peers for state in get_args(AdmissionState)),
    )
    yield _family(
        "peer_cle_ratio",
        "The congestion level estimate: the marked share of the bytes in the peer's last report.",
        ["peer"],
        (([each.peer], each.cle) for each in peers),
    )
    yield _family(
        "peer_loss_ratio",
        "The share of what is sent to the peer that has lately not arrived as PCN traffic.",
        ["peer"],
        (([each.peer], each.loss) for each in peers),
    )
    yield _family(
        "peer_flows",
        "Flows admitted towards the peer at present.",
        ["peer"],
        (([each.peer], each.flows) for each in peers),
    )
    yield _family(
        "peer_rate_bytes_per_second",
        "Traffic towards the peer: declared by flows, sent, and arrived: in all, and with each mark.",
        ("peer", "kind"),
        (((each.peer, kind), rate / 8) for each in peers for kind, rate in each.rates),
    )
