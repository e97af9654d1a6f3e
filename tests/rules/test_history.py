from pcn._rules.history import History
from pcn._rules.status import Rates

SECOND = 10**9


def kept(loads):
    history = History()
    for second, load in enumerate(loads):
        history.add(second * SECOND, Rates(unchanged=load), {"excess": 90_000_000})
    return history.read((len(loads) - 1) * SECOND).items


def test_the_last_ten_minutes_are_kept():
    samples = kept(range(2000))
    assert [(each.age_seconds, each.rates.unchanged) for each in samples] == [
        (age, 1999 - age) for age in range(600, -1, -1)
    ]
    assert samples[0].limits == {"excess": 90_000_000}


def test_a_steady_stretch_costs_only_its_ends():
    samples = kept([0] * 5000 + [7] * 10)
    assert [(each.age_seconds, each.rates.unchanged) for each in samples] == [
        (600, 0),
        (10, 0),
        (9, 7),
        (0, 7),
    ]
