"""/metrics of an edge that has marked, refused and terminated, as promtool and Prometheus see it."""

import json
import re
import subprocess

import pytest
from prometheus_client.parser import text_string_to_metric_families

from pcn.lab import Lab
from tests.api.dashboard.site import LINK, MARKUP, METERS, Site
from tests.monitoring.prometheus import Prometheus

pytestmark = pytest.mark.kernel


@pytest.fixture(scope="module")
def site():
    with Lab() as lab:
        yield Site(lab)


@pytest.fixture(scope="module")
def examples(pytestconfig):
    return pytestconfig.rootpath / "examples/monitoring"


@pytest.fixture(scope="module")
def prometheus(site, examples):
    site.be_boundary({"inside": METERS, MARKUP: LINK})
    prometheus = Prometheus(site, examples)
    prometheus.series("pcn_peer_termination_rounds_total == 0")
    with site.terminating(), site.overloading(MARKUP):
        prometheus.series("pcn_alarm_active")
    return prometheus


def scrape(site):
    return site.west.run(
        "curl", "-sSf", "--unix-socket", site.daemon.socket_path, "http://pcnd/metrics"
    ).stdout


def value(text, name, **labels):
    samples = (sample for family in text_string_to_metric_families(text) for sample in family.samples)
    (found,) = (sample.value for sample in samples if (sample.name, sample.labels) == (name, labels))
    return found


def test_promtool_finds_no_fault(site, prometheus):
    command = ["promtool", "check", "metrics"]
    result = subprocess.run(command, input=scrape(site), capture_output=True, text=True, check=False)
    assert (result.returncode, result.stdout + result.stderr) == (0, "")


def test_every_counter_of_rfc_6661_agrees_with_the_api(site, prometheus):
    before, text, after = site.client.status(), scrape(site), site.client.status()

    def check(read, name, **labels):
        assert read(before) <= value(text, f"pcn_{name}_total", **labels) <= read(after), (name, labels)

    def of_link(outcome, unit):
        return lambda status: next(e for e in status.links if e.name == MARKUP).counters.model_dump()[
            outcome
        ][unit]

    def of_peer(name, unit=None):
        def read(status):
            count = getattr(status.aggregates[0].counters, name)
            return getattr(count, unit) if unit else count

        return read

    for unit in ("packets", "bytes"):
        for outcome in ("dropped", "unchanged", "threshold_marked", "excess_marked"):
            check(of_link(outcome, unit), f"link_{unit}", link=MARKUP, outcome=outcome)
            assert of_link(outcome, unit)(before) > 0
        for outcome in ("dropped", "admitted"):
            check(of_peer(outcome, unit), f"ingress_{unit}", peer="east", outcome=outcome)
        for mark in ("not_marked", "threshold_marked", "excess_marked"):
            check(of_peer(mark, unit), f"egress_{unit}", peer="east", mark=mark)
    for name in (
        "reports_sent",
        "reports_received",
        "losses_of_contact",
        "blocked_seconds",
        "termination_rounds",
    ):
        check(of_peer(name), f"peer_{name}", peer="east")
    assert value(text, "pcn_peer_termination_rounds_total", peer="east") > 0


def test_the_far_edge_counts_the_marks_that_it_received(site, prometheus):
    text = site.east.run(
        "curl", "-sSf", "--unix-socket", site.far_daemon.socket_path, "http://pcnd/metrics"
    ).stdout
    marked = site.client.link_stats("inside").counters.excess_marked.bytes
    assert value(text, "pcn_egress_bytes_total", peer="west", mark="excess_marked") == marked > 0


def test_prometheus_reads_the_rates_and_fills_of_a_link_whose_name_is_markup(prometheus):
    link = f"{{link={json.dumps(MARKUP)}}}"
    rates = prometheus.series(f"8 * pcn_meter_rate_bytes_per_second{link}")
    assert {each["metric"]["meter"]: int(each["value"][1]) for each in rates} == {
        "threshold": 200_000,
        "excess": 400_000,
        "dropper": 600_000,
    }
    assert prometheus.series(f"pcn_meter_fill_bytes{link} == pcn_meter_depth_bytes")


def test_a_real_termination_fires_its_alert(prometheus):
    (alert,) = prometheus.series('ALERTS{alertname="PcnFlowsTerminated", alertstate="firing"}')
    assert alert["metric"]["peer"] == "east"


def test_every_series_that_an_alert_selects_exists(prometheus):
    (group,) = prometheus.ask("rules")["groups"]
    assert {rule["health"] for rule in group["rules"]} == {"ok"}
    for rule in group["rules"]:
        query = rule["query"].replace('behaviour="sm"', 'behaviour="cl"').replace('{kind="path_loss"}', "")
        for selector in re.findall(r"\b(?:pcn_\w+|up\b)(?:\{.*?\})?", query):
            assert prometheus.series(f"last_over_time({selector}[1h])")


def test_every_query_of_the_grafana_dashboard_finds_data(prometheus, examples):
    text = (examples / "grafana.json").read_text()
    chosen = {"$instance": prometheus.target, "$link": "inside", "$peer": "east", "$__rate_interval": "1m"}
    for variable, choice in chosen.items():
        text = text.replace(variable, choice)
    dashboard = json.loads(text)
    queries = [target["expr"] for panel in dashboard["panels"] for target in panel.get("targets", ())]
    assert queries
    for query in queries:
        assert prometheus.series(f"last_over_time(({query})[5m:1s])")
    for variable in dashboard["templating"]["list"][1:]:
        selector, label = re.fullmatch(r"label_values\((.*), (\w+)\)", variable["query"]).groups()
        assert chosen[f"${variable['name']}"] in prometheus.ask(
            f"label/{label}/values", **{"match[]": selector}
        )


def test_the_manual_lists_every_metric_and_alert(site, prometheus, examples, pytestconfig):
    manual = (pytestconfig.rootpath / "docs/monitoring.md").read_text()
    served = set(re.findall(r"^# TYPE (pcn_\w+)", scrape(site), re.M))
    assert served == set(re.findall(r"\bpcn_\w+", manual))
    alerts = set(re.findall(r"- alert: (\w+)", (examples / "alerts.yml").read_text()))
    assert alerts == set(re.findall(r"`(Pcn\w+)`", manual))
