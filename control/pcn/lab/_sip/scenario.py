"""Calls until they are refused, then a failure, then goodbyes. Each step waits for the one before."""

from contextlib import suppress
from itertools import takewhile

from pcn._rules.units import format_rate
from pcn.lab import Lab, LabError, wait_until
from pcn.lab._scenario.outcome import Narrator
from pcn.lab._sip.outcome import LineRates, SipOutcome, Summary
from pcn.lab._sip.programs import find_program, version_line
from pcn.lab._sip.recorder import Recorder
from pcn.lab._sip.sound import CALL_BPS
from pcn.lab._sip.trunk import LINE_BPS, Trunk

DESCRIPTION = "Real calls through Kamailio and SIPp: connected, refused with 503, and hung up after a failure"

_REFUSALS_IN_A_ROW = 6
_CALM_SAMPLES = 10


def play(narrator: Narrator) -> SipOutcome:
    programs = [version_line(find_program(name)).removeprefix("version: ") for name in ("kamailio", "sipp")]
    with Lab() as lab:
        narrator.event("Starting three pcnd, Kamailio and SIPp:  caller - west - core = east - callee")
        trunk = Trunk(lab)
        trunk.start_daemons()
        trunk.start_kamailio()
        lines = {name: _line_rates(trunk, name) for name in trunk.lines}
        recorder = Recorder(trunk, narrator)

        recorder.tell(f"The main line admits calls up to {format_rate(lines['main'].admissible)}")
        recorder.wait_until(lambda: _is_full(recorder, lines["main"]), "calls to be refused")

        failure_seconds, calls_at_failure = recorder.seconds, len(recorder.calls_that_are("connected"))
        recorder.tell(f"The main line fails. The backup supports {format_rate(lines['backup'].supportable)}")
        trunk.fail_main_line()
        recorder.wait_until(lambda: _has_recovered(recorder, failure_seconds), "the overload to end")

        recorder.tell("The overload is over, and the callers hang up")
        _hang_up_all(recorder)
        recorder.count_packets()
        summary = _summary(recorder, trunk, failure_seconds, calls_at_failure)
    return SipOutcome(
        warnings=recorder.phones.warnings,
        programs=programs,
        lines=lines,
        failure_seconds=failure_seconds,
        summary=summary,
        calls=list(recorder.calls.values()),
        samples=recorder.samples,
    )


def _line_rates(trunk: Trunk, name: str) -> LineRates:
    buckets = trunk.daemons["core"].client.link_stats(name).buckets
    admissible, supportable = buckets["threshold"].rate, buckets["excess"].rate
    return LineRates(capacity=LINE_BPS[name], admissible=admissible, supportable=supportable)


def _is_full(recorder: Recorder, line: LineRates) -> bool:
    """Refusals alone could also mean that this machine has held up a daemon."""
    latest = [entry.what for entry in recorder.entries[-_REFUSALS_IN_A_ROW:]]
    load_bps = len(recorder.calls_that_are("connected")) * CALL_BPS
    return load_bps >= line.admissible and set(latest) == {"refused"}


def _has_recovered(recorder: Recorder, failure_seconds: float) -> bool:
    """Calls were hung up, and since the last of them the line has been free of overload for a while."""
    if not (hang_ups := [call.ended_seconds or 0 for call in recorder.calls_that_are("hung_up")]):
        return False
    since = [sample for sample in recorder.samples if sample.seconds > max(failure_seconds, *hang_ups)]
    return sum(not sample.rates.excess_marked for sample in since) >= _CALM_SAMPLES


def _hang_up_all(recorder: Recorder) -> None:
    told: set[str] = set()

    def all_have_ended() -> bool:
        for call_id in {call.call_id for call in recorder.calls_that_are("connected")} - told:
            recorder.phones.hang_up(call_id)
            told.add(call_id)
        return recorder.phones.have_finished

    recorder.phones.stop_calling()
    recorder.wait_until(all_have_ended, "the last call to end")


def _summary(recorder: Recorder, trunk: Trunk, failure_seconds: float, calls_at_failure: int) -> Summary:
    hung_up, remained = recorder.calls_that_are("hung_up"), recorder.calls_that_are("completed")
    last_hang_up = max(call.ended_seconds or 0 for call in hung_up)
    return Summary(
        connected=len(hung_up) + len(remained),
        connected_before_first_503=len(
            [*takewhile(lambda entry: entry.what == "connected", recorder.entries)]
        ),
        refused=len(recorder.calls_that_are("refused")),
        calls_at_failure=calls_at_failure,
        hung_up=len(hung_up),
        seconds_to_last_hang_up=round(last_hang_up - failure_seconds, 3),
        remained=len(remained),
        rtp_sent=sum(call.packets_sent for call in remained),
        rtp_lost=sum(call.packets_sent - call.packets_received for call in remained),
        flows_left=_flows_left(trunk),
    )


def _flows_left(trunk: Trunk) -> int:
    def count() -> int:
        return sum(1 for edge in trunk.edges for _ in edge.flows())

    with suppress(LabError):
        wait_until(lambda: count() == 0, "Kamailio to release the flows")
    return count()
