"""From packets counted by call and step to the figures of a run."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from statistics import fmean
from types import MappingProxyType
from typing import NamedTuple

from pcn._rules.counters import Counters
from pcn.lab._scenario.figures import CallCounts, CallTimeline, LinkFigures, LoadInPhase, Marks, PhaseFigures
from pcn.lab._scenario.media import Counts
from pcn.lab._scenario.media_process import Tally
from pcn.lab._scenario.model import Phase, Scenario
from pcn.lab._scenario.paths import Hop
from pcn.lab._scenario.result import Result
from pcn.lab._scenario.switchboard import Call
from pcn.lab._scenario.tables import STEPS_PER_SECOND, seconds, steps

# A sender that catches up on more than this sends a burst that the meters and queues notice.
_HARMLESS_DELAY_SECONDS = 0.05
_MARKS = ("unchanged", "threshold_marked", "excess_marked", "dropped")


class Record(NamedTuple):
    calls: list[Call]
    counts: Counts
    readings: dict[Hop, list[tuple[float, Counters]]]
    refusing_seconds: Mapping[str, float] = MappingProxyType({})
    alarms: Sequence[str] = ()

    def total(self, calls: list[Call]) -> Tally:
        total = Tally()
        for tally in filter(None, (self.counts.tallies.get(call.number) for call in calls)):
            total.sent.update(tally.sent)
            total.received.update(tally.received)
        return total


def analyse(scenario: Scenario, name: str, record: Record) -> Result:
    every_step = range(steps(scenario.duration))
    groups = {group: [call for call in record.calls if call.group == group] for group in scenario.calls}
    hops = scenario.watched_hops()
    titles = {hop: _title(hop, hops) for hop in hops}
    links = {titles[hop]: _link(scenario, hop, record) for hop in hops}
    survivors = record.total([call for call in record.calls if call.state != "terminated"])
    warnings = []
    if (delay_seconds := record.counts.longest_delay_seconds) > _HARMLESS_DELAY_SECONDS:
        warnings.append(
            f"packets were sent up to {1000 * delay_seconds:.0f} ms late, and bursts can cause marks "
            "or loss; run it on a quieter machine, or with fewer calls"
        )
    return Result(
        scenario=name,
        description=scenario.description,
        domain=scenario.domain if scenario.pcn else None,
        step_seconds=1 / STEPS_PER_SECOND,
        calls={group: _counts(calls, record, every_step, group) for group, calls in groups.items()},
        phases=[
            _phase(
                phase,
                {title: _load(links[title], phase, hop, record) for hop, title in titles.items()},
                survivors,
            )
            for phase in scenario.phases()
        ],
        links=links,
        timeline=_timeline(record.calls, every_step),
        longest_sender_delay_seconds=round(delay_seconds, 4),
        alarms=list(dict.fromkeys(record.alarms)),
        warnings=warnings,
    )


def _title(hop: Hop, hops: list[Hop]) -> str:
    both_ways = sum(other.link == hop.link for other in hops) > 1
    return f"{hop.link} to {hop.target}" if both_ways else hop.link


def _sent_and_lost(tally: Tally, span: range) -> tuple[int, int]:
    sent = sum(tally.sent[step] for step in span)
    return sent, sent - sum(tally.received[step] for step in span)


def _counts(calls: list[Call], record: Record, every_step: range, group: str) -> CallCounts:
    states = Counter(call.state for call in calls)
    sent, lost = _sent_and_lost(record.total(calls), every_step)
    return CallCounts(
        asked=len(calls),
        admitted=len(calls) - states["refused"],
        refused=states["refused"],
        terminated=states["terminated"],
        completed=states["completed"],
        sent_packets=sent,
        lost_packets=lost,
        refusing_seconds=record.refusing_seconds.get(group, 0),
    )


def _timeline(calls: list[Call], every_step: range) -> CallTimeline:
    def so_far(times: list[float | None]) -> list[int]:
        by_step = Counter(int(time * STEPS_PER_SECOND) for time in times if time is not None)
        return list(accumulate(by_step[step] for step in every_step))

    admitted = so_far([call.asked_at for call in calls if call.state != "refused"])
    ended = so_far([call.ended_at for call in calls])
    return CallTimeline(
        active=[begun - over for begun, over in zip(admitted, ended, strict=True)],
        admitted=admitted,
        refused=so_far([call.asked_at for call in calls if call.state == "refused"]),
        terminated=so_far([call.ended_at for call in calls if call.state == "terminated"]),
    )


def _crossing(phase: Phase, hop: Hop, record: Record) -> list[Call]:
    return [call for call in record.calls if hop in phase.paths[call.group, call.lane]]


def _link(scenario: Scenario, hop: Hop, record: Record) -> LinkFigures:
    sent, received, offered = ([0] * steps(scenario.duration) for _ in range(3))
    for phase in scenario.phases():
        for call in _crossing(phase, hop, record):
            if (tally := record.counts.tallies.get(call.number)) is None:
                continue
            table = scenario.calls[call.group]
            packet_bps = 8 * table.packet * STEPS_PER_SECOND
            began, ended = call.asked_at + seconds(table.media_delay), call.ended_at or math.inf
            for step in phase.steps:
                sent[step] += tally.sent[step] * packet_bps
                received[step] += tally.received[step] * packet_bps
                if table.media == "steady":
                    offered[step] += tally.sent[step] * packet_bps
                elif began <= step / STEPS_PER_SECOND < ended:
                    offered[step] += round(table.mean_rate)
    link = scenario.links[hop.link]
    return LinkFigures(
        source=hop.source,
        target=hop.target,
        admissible=link.admissible,
        supportable=scenario.supportable(link),
        capacity=link.capacity,
        sent=sent,
        received=received,
        offered=offered,
        marks=_marks(record.readings[hop]) if hop in record.readings else None,
    )


def _marks(readings: list[tuple[float, Counters]]) -> Marks:
    rates = {
        name: [
            round(8 * (getattr(after, name).bytes - getattr(before, name).bytes) / (end - start))
            for (start, before), (end, after) in pairwise(readings)
        ]
        for name in _MARKS
    }
    return Marks(times=[round(time, 3) for time, _ in readings[:-1]], rates=rates)


def _load(link: LinkFigures, phase: Phase, hop: Hop, record: Record) -> LoadInPhase:
    ends = [call.ended_at or 0 for call in _crossing(phase, hop, record) if call.state == "terminated"]
    # By what was offered, since a link that drops packets may deliver less than its supportable rate.
    span, limit = phase.steps, link.supportable or link.capacity
    last_over = max((step for step in span if limit and link.offered[step] > limit), default=None)
    recovered = last_over is not None and last_over != span[-1]
    return LoadInPhase(
        peak=max(link.sent[step] for step in span),
        settled=round(fmean(link.received[step] for step in span[len(span) // 2 :])),
        overloaded=last_over is not None,
        recovery_seconds=((last_over or 0) + 1 - span.start) / STEPS_PER_SECOND if recovered else None,
        terminated=sum(int(end * STEPS_PER_SECOND) in span for end in ends),
    )


def _phase(phase: Phase, loads: dict[str, LoadInPhase], survivors: Tally) -> PhaseFigures:
    recoveries = [load.recovery_seconds for load in loads.values() if load.overloaded]
    wait_seconds = 0 if None in recoveries else max(filter(None, recoveries), default=0)
    since = phase.steps[round(wait_seconds * STEPS_PER_SECOND) :]
    sent, lost = _sent_and_lost(survivors, since)
    return PhaseFigures(
        label=phase.label,
        start=phase.steps.start / STEPS_PER_SECOND,
        end=phase.steps.stop / STEPS_PER_SECOND,
        links=loads,
        survivors_since=since.start / STEPS_PER_SECOND,
        survivors_sent_packets=sent,
        survivors_lost_packets=lost,
    )
