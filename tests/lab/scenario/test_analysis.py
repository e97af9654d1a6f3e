"""The figures, from packets counted by hand."""

from collections import Counter

from pcn.lab._scenario.analysis import Record, analyse
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.media import Counts
from pcn.lab._scenario.media_process import Tally
from pcn.lab._scenario.switchboard import Call

CALL_BPS = 80_000
SCENARIO = parse_scenario(
    {
        "duration": "3s",
        "links": {
            "main": {"between": ["a", "b"]},
            "spare": {"between": ["a", "b"], "admissible": CALL_BPS, "supportable": 2 * CALL_BPS},
        },
        "calls": {"voice": {"from": "a", "to": "b", "count": 4}},
        "events": {"at": "1s", "fail": "main"},
    }
)


def result_of(*ends, lost=(), delay_seconds=0.0):
    """Each call is terminated at that step, or never. `lost` has a (call, step) for each lost packet."""
    calls, tallies = [Call(99, "voice", 0.5, "refused")], {}
    for number, end in enumerate(ends):
        calls.append(Call(number, "voice", 0, "terminated" if end else "active", end and end / 10 + 0.01))
        sent = Counter(dict.fromkeys(range(end or 32), 5))
        tallies[number] = Tally(sent, sent - Counter(step for call, step in lost if call == number))
    return analyse(SCENARIO, "counted", Record(calls, Counts(tallies, delay_seconds), {}))


def test_recovery_ends_with_the_last_overload_and_loss_counts_from_there():
    result = result_of(None, 13, 16, 18, lost=[(0, 12), (0, 17), (3, 17)])
    before, after = result.phases
    assert (before.links["spare"].peak, before.links["spare"].overloaded) == (0, False)
    load = after.links["spare"]
    assert (load.peak, load.settled, load.recovery_seconds) == (4 * CALL_BPS, CALL_BPS, 0.6)
    assert (after.survivors_since, after.survivors_sent_packets, after.survivors_lost_packets) == (1.6, 70, 1)
    counts = result.calls["voice"]
    assert (counts.asked, counts.admitted, counts.refused, counts.terminated) == (5, 4, 1, 3)
    assert (counts.sent_packets, counts.lost_packets) == (5 * (30 + 13 + 16 + 18), 3)
    assert result.timeline.active[12:19] == [4, 3, 3, 3, 2, 2, 1]
    assert result.warnings == []


def test_an_overload_that_stays_is_no_recovery_even_if_the_link_drops_it():
    everything_of_one_call = [(0, step) for step in range(10, 30)] * 5
    after = result_of(None, None, None, lost=everything_of_one_call).phases[-1]
    load = after.links["spare"]
    assert (load.overloaded, load.recovery_seconds, load.settled) == (True, None, 2 * CALL_BPS)
    assert (after.survivors_sent_packets, after.survivors_lost_packets) == (300, 100)


def test_a_late_sender_is_owned_up_to_on_the_page():
    assert "up to 200 ms late" in result_of(None, delay_seconds=0.2).page().html()
