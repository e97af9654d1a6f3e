import pytest

from pcn._rules.edge.admission_cap import AdmissionCap
from pcn._rules.edge.measurement import Measurement, ReportGate, Suppression
from pcn._rules.edge.sent_rate import ByteHistory
from tests.rules.edge.simulation import MS, SECOND


@pytest.mark.parametrize(("rates", "cle"), [((0, 0, 0), 0), ((5, 0, 0), 0), ((2, 1, 1), 0.5), ((0, 0, 3), 1)])
def test_the_cle_is_the_marked_share(rates, cle):
    assert Measurement(MS, *rates).cle == cle


def reported(cles, suppression):
    gate = ReportGate()
    return [tick for tick, cle in enumerate(cles) if gate.should_report(tick * 100 * MS, cle, suppression)]


def test_without_suppression_every_interval_is_reported():
    assert reported([0, 0, 0], None) == [0, 1, 2]


def test_suppression_reports_marks_the_interval_after_them_and_a_keep_alive():
    cles = [0, 0, 0.1, 0.2, 0.1, 0, 0, 0, 0, 0, 0]
    assert reported(cles, Suppression(cle_threshold=0.1, longest_ns=500 * MS)) == [0, 3, 4, 9]


def history(*samples):
    sent = ByteHistory()
    for time_ms, total_bytes in samples:
        sent.record(time_ms * MS, total_bytes)
    return sent


@pytest.mark.parametrize(
    ("end_ms", "rate"), [(100, 80_000), (150, 160_000), (200, 240_000), (900, 240_000), (0, 0)]
)
def test_the_sent_rate_covers_the_reports_own_interval(end_ms, rate):
    assert history((0, 0), (100, 1000), (200, 4000)).rate(end_ms * MS, 100 * MS) == rate


def test_the_sent_rate_survives_a_reset_counter_and_readings_out_of_order():
    assert history((0, 9000), (100, 0), (200, 1000), (150, 400)).rate(200 * MS, 200 * MS) == 80_000
    assert history().rate(MS, MS) == 0


@pytest.mark.parametrize(("per_second", "at_once"), [(0.5, 1), (10, 1), (200, 20)])
def test_the_cap_holds_its_rate_and_saves_up_one_interval_at_most(per_second, at_once):
    cap = AdmissionCap(per_second, 100 * MS)
    assert sum(cap.take(time_ms * MS) for time_ms in range(10_000)) == 10 * per_second + at_once - 1
    assert sum(cap.take(100 * SECOND) for _ in range(1000)) == at_once
