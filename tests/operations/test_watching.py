"""A first try on a real router, whose phones send EF with ECN 00."""

import re
import shlex
import sys

import pytest

from pcn.lab import wait_until
from tests.conformance.markers import NOT_PCN
from tests.operations.rig import ROOMY

pytestmark = pytest.mark.kernel


def pcn(router, words):
    command = (sys.executable, "-m", "pcn", "--socket", router.daemon.socket_path, *shlex.split(words))
    done = router.host.run(*command)
    return done.stdout + done.stderr


def test_a_plain_link_says_what_it_sees_and_its_advice_leads_to_a_suggestion(stopped):
    router = stopped
    router.start()
    router.client.put_link("wan", {"threshold": "100kbit", "excess": "200kbit", "dropper": "300kbit"})
    assert "hint: link wan has metered no packet yet. It sees only what wan sends" in pcn(router, "status")

    with router.traffic(NOT_PCN) as arrived:
        wait_until(router.client.alarms, "an alarm")
        status = pcn(router, "status")
        assert re.search(r"alarm no_pcn_traffic: wan: [\d.]+ [kM]bit/s of DSCP EF passes unmetered", status)
        assert "hint:" not in status
        assert "wan (watching)" in pcn(router, re.search(r"`pcn (link set .*?)`", status)[1])
        assert "no_pcn_traffic" not in {alarm.kind for alarm in router.client.alarms()}

        wait_until(
            lambda: (s := router.client.link_stats("wan")).rates.dropped and s.suggestion, "a suggestion"
        )
        status = pcn(router, "status")
        assert "would be dropped" in status
        assert re.search(r"^wan +watching .*^suggestion +wan: --threshold", pcn(router, "top"), re.M | re.S)
        with router.local_http() as http:
            metrics = http.get("/metrics").text
        assert 'pcn_link_watching{link="wan"} 1.0' in metrics
        assert 'pcn_meter_suggested_depth_bytes{link="wan",meter="dropper"}' in metrics
        pcn(router, re.search(r"seen: pcn (.*)", status)[1])
        assert router.client.link("wan").threshold.depth
    assert list(arrived) == [NOT_PCN]

    pcn(router, "link set wan --no-watch")
    assert "watch" not in router.client.link("wan").to_dict()
    assert router.client.link_stats("wan").suggestion is None


@pytest.mark.parametrize(
    ("links", "hints"),
    [
        ({}, ["no link of this node meters what it sends"]),
        (
            {"wan": ROOMY | {"hook": "tc-ingress"}},
            ["no link of this node", "link wan meters none.* wan receives"],
        ),
        ({"lan": ROOMY}, ["this edge sends .* link lan meters none.* lan sends"]),
        ({"wan": ROOMY}, []),
    ],
    ids=["no link", "wrong direction", "wrong interface", "right"],
)
def test_an_edge_whose_calls_cross_none_of_its_meters_gives_a_hint(stopped, links, hints):
    router = stopped
    router.start()
    router.client.put_config(router.edge_settings() | {"links": links})
    router.add_flow(5004, rate="10Mbit")
    with router.traffic(NOT_PCN, port=5004, source_port=5004):
        wait_until(lambda: router.client.aggregates()[0].rates.sent, "the edge to send")
        if not hints:
            wait_until(lambda: router.client.link_stats("wan").rates.unchanged, "the link to meter")
        shown = re.findall(r"^hint: (.*)", pcn(router, "status"), re.M)
    assert all(re.search(hint, line) for hint, line in zip(hints, shown, strict=True))
