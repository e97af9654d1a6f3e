"""What the page of a replay shows. tests/report draws such pages in a browser."""

import html
import json
import re

import pytest

from pcn._cli.replay_views import replay_page
from tests.captures import files
from tests.captures.replays import replayed
from tests.conformance.markers import MS, NM, frame

LINK = {"threshold": {"rate": "500kbit"}, "excess": {"rate": "600kbit"}}
CS5 = 0xA0


@pytest.fixture(autouse=True)
def without_the_chart_library(monkeypatch):
    monkeypatch.setattr("pcn._report.page._scripts", str)


def traffic(ds, start_ns=0, seconds=3):
    """0.8 Mbit/s."""
    return [(start_ns + number * MS, frame(ds, 100)) for number in range(1000 * seconds)]


def page_of(packets, link):
    """The page's text, and each chart's figure."""
    page = replay_page(replayed(files.pcap(sorted(packets)), link)).html()
    return page, [json.loads(html.unescape(found)) for found in re.findall(r'data-figure="(.*?)"', page)]


def last_values(figure):
    return {trace["name"]: trace["y"][-1] for trace in figure["data"]}


def test_it_charts_the_load_against_the_rates_and_the_marks():
    page, (load, marks) = page_of(traffic(NM) + traffic(0), LINK)
    assert last_values(load) == pytest.approx(
        {"unchanged": 0, "threshold-marked": 600_000, "excess-marked": 200_000}
        | {"threshold rate": 500_000, "excess rate": 600_000},
        abs=40_000,
    )
    assert last_values(marks) == pytest.approx(
        {"threshold-marked": 75, "excess-marked": 25, "dropped": 0}, abs=5
    )
    assert 'excess = { rate = "800kbit", depth = "12kB" }' in html.unescape(page)


@pytest.mark.parametrize("metered", [True, False])
def test_competing_traffic_is_part_of_the_load_only_if_it_is_metered(metered):
    link = LINK | {"competing": {"dscp": "CS5", "metered": metered}}
    _, (load, _) = page_of(traffic(NM, seconds=1) + traffic(CS5, seconds=1), link)
    assert ("competing" in last_values(load)) == metered


def test_a_long_silence_is_shrunk_and_named():
    _, (load, _) = page_of(traffic(NM, seconds=1) + traffic(NM, 7201 * files.SECOND, 1), LINK)
    assert load["data"][0]["x"][-1] == 2.01
    assert [shape["label"]["text"] for shape in load["layout"]["shapes"]] == ["2 h silent"]


@pytest.mark.parametrize(
    ("packets", "charts", "words"),
    [([], 0, "holds no packets"), ([(0, frame(NM))], 1, "No packet was marked")],
)
def test_words_take_the_place_of_an_empty_chart(packets, charts, words):
    page, figures = page_of(packets, LINK)
    assert (len(figures), words in page) == (charts, True)
