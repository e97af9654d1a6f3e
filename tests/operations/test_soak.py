import pytest

from bench.soak import growth, soak


def test_growth_sees_a_leak_but_neither_warming_up_nor_a_spike():
    assert growth([float(second) for second in range(60)]) == 20
    assert growth([*range(50, 70), *[70] * 35, 99, *[70] * 4]) == 0


@pytest.mark.kernel
def test_a_short_soak_does_its_work():
    table = soak(seconds=1, delay_ms=80)
    _, admitted, rate_changes, *_ = table.rows[-1]
    assert (admitted > 10, rate_changes > 0) == (True, True)
    assert [target.value for target in table.targets if "unexpected" in target.measure] == [0, 0]
