"""The harness's own sums and checks, on which every figure rests."""

from collections import Counter
from contextlib import ExitStack

import pytest

from bench.harness.frames import EXCESS_MARKED, ethernet, ipv4_packet
from bench.harness.options import BenchError
from bench.harness.repeater import SLICE_PACKETS, Slice
from bench.harness.results import Target
from bench.harness.subjects import Product, Rates, Textbook
from bench.harness.together import contended
from bench.harness.trial import CASES, IP_BYTES, Trial
from bench.parts.accuracy import worst_bias
from bench.parts.accuracy_real_clock import excess_bytes
from pcn._rules.frames import find_ip, with_ds

SLOW = Rates(8_000, 8_000)


def test_a_target_is_met_up_to_its_limit():
    assert [Target("", value, "at most", 1).met for value in (1, 1.01)] == [True, False]
    assert [Target("", value, "at least", 1).met for value in (1, 0.99)] == [True, False]


def test_slices_count_only_while_the_other_cpu_works():
    other = [Slice(10, 20), Slice(20, 30), Slice(30, 90), Slice(90, 100)]
    before, beside, into_pause, after_pause, beyond = map(Slice, (5, 15, 25, 92, 98), (15, 25, 35, 98, 108))

    assert contended([before, beside, into_pause, after_pause, beyond], other) == [beside, after_pause]


def test_the_fluid_meter_marks_what_the_rate_and_the_bucket_do_not_cover():
    slice_bytes = SLICE_PACKETS * IP_BYTES
    two_cpus_twice = 2 * [Slice(0, 10**9), Slice(5 * 10**9, 6 * 10**9)]

    marked = excess_bytes(two_cpus_twice, rate_bps=8 * slice_bytes, depth_bytes=1000)

    assert marked == pytest.approx(2 * (slice_bytes - 1000))


def test_bias_is_relative_to_the_mean_share():
    fates = Counter({(0, 64, True): 60, (0, 64, False): 40, (1, 64, True): 40, (1, 64, False): 60})

    assert (worst_bias(fates, 0), worst_bias(fates, 1)) == pytest.approx((20, 0))


@pytest.mark.kernel
def test_a_trial_whose_packets_arrive_marked_fails_its_proof():
    with ExitStack() as cleanup:
        trial = Trial(cleanup, Product("xdp", batching=True), "excess")
        trial.subject.set_rates(SLOW)
        trial.case = trial.case._replace(frame=ethernet(ipv4_packet(IP_BYTES, EXCESS_MARKED)))
        trial.run()

        with pytest.raises(BenchError, match="too few packets as"):
            trial.prove()


@pytest.mark.kernel
@pytest.mark.parametrize("case", ["excess", "ipv6", "vlan"])
def test_the_textbook_marker_really_marks(case):
    frame = CASES[case].frame
    with ExitStack() as cleanup:
        textbook = Textbook("tc")
        cleanup.callback(textbook.loaded.close)
        textbook.set_rates(SLOW)
        frames = [textbook.program.test_run(frame).frame for _ in range(1000)]

    assert frames[0] == frame
    assert with_ds(frame, find_ip(frame), EXCESS_MARKED) in frames
