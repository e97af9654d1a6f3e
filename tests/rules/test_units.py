import pytest

from pcn._rules.units import format_bytes, format_rate, parse_depth, parse_duration_ns, parse_rate

EIGHTY_MEGABITS = [
    80_000_000,
    8e7,
    "8e7",
    "80Mbit",
    "80 Mbit/s",
    "80M",
    "80Mbps",
    "0.08gbit",
    "10MB/s",
    " 80mbit ",
]


@pytest.mark.parametrize("spelling", EIGHTY_MEGABITS)
def test_every_spelling_of_a_rate_is_the_same_integer(spelling):
    assert repr(parse_rate(spelling)) == "80000000"


@pytest.mark.parametrize("spelling", ["80mbps", "80MBPS"])
def test_mbps_is_refused_with_both_meanings(spelling):
    with pytest.raises(ValueError, match='"80Mbit" for bits or "80MB/s" for bytes'):
        parse_rate(spelling)


@pytest.mark.parametrize(
    "bad", [True, None, "", "fast", "-5M", "80MB", "1,5G", 0.5, float("inf"), "9" * 5000, []]
)
def test_what_is_no_rate_is_refused(bad):
    with pytest.raises(ValueError, match=r"write|whole number"):
        parse_rate(bad)


@pytest.mark.parametrize(
    ("spelling", "depth"),
    [(64000, 64000), ("64kB", 64000), ("64KiB", 65536), ("0.02s", "20ms"), ("1.5 ms", "1500us")],
)
def test_a_depth_is_bytes_or_stays_time(spelling, depth):
    assert parse_depth(spelling) == depth


@pytest.mark.parametrize(
    "spelling", ["90m", "1.5 Hours", "1h30m", "1 hour and 30 minutes", "1 hr, 30 mins", "01:30:00", "PT1H30M"]
)
def test_every_spelling_of_a_duration_is_the_same(spelling):
    assert parse_duration_ns(spelling) == 5400 * 10**9


@pytest.mark.parametrize("bad", ["1h30", "1:30", "1 month", "1,5h", "-1h", "h", "1s" * 5000])
def test_a_duration_is_never_guessed(bad):
    with pytest.raises(ValueError, match="write"):
        parse_duration_ns(bad)


def test_ambiguous_units_are_refused():
    with pytest.raises(ValueError, match="bits or bytes"):
        parse_depth("64kb")
    with pytest.raises(ValueError, match="not a unit of bytes or time"):
        parse_depth("1m")
    with pytest.raises(ValueError, match="needs a unit of time"):
        parse_duration_ns(100)


def test_people_are_shown_rounded_values():
    assert [format_rate(rate) for rate in (0, 8000, 999_999_999)] == ["0 bit/s", "8 kbit/s", "1 Gbit/s"]
    assert format_bytes(112_500) == "112.5 kB"
