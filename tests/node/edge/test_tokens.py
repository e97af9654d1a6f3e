"""Two edges change their tokens while they report to each other."""

import signal

import pytest

from pcn.lab import wait_until
from tests.node.edge.daemons import PEER_TOKEN, wait_for_alarm

pytestmark = pytest.mark.kernel

RENEWED, OWN = "the-next-token-of-all-edges", "the-token-of-west-and-east-alone"


def put(daemon, far, path, tokens):
    """Writes the file, reloads, and waits for reports to cross both ways."""
    path.parent.mkdir(exist_ok=True)
    path.touch(0o600)
    path.write_text("\n".join(tokens))
    reloads = daemon.log.count("reloaded the settings")
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: daemon.log.count("reloaded the settings") > reloads, "the reload")
    if far:

        def crossed():
            counters = daemon.client.aggregate(far).counters
            return counters.reports_sent, counters.reports_received

        before = crossed()
        wait_until(
            lambda: all(now > then + 1 for now, then in zip(crossed(), before, strict=True)), "reports"
        )


def test_the_shared_token_is_renewed_and_then_left_with_no_report_refused(pair):
    client, edges = pair.begin(), {"east": pair.ingress, "west": pair.egress}
    events = [daemon.client.events() for daemon in edges.values()]
    shared = pair.lab.directory / "peer.token"
    own = {far: daemon.state_dir / f"peer-tokens/{far}.token" for far, daemon in edges.items()}
    for paths, old, new in ((dict.fromkeys(edges, shared), PEER_TOKEN, RENEWED), (own, RENEWED, OWN)):
        for tokens in ([old, new], [new, old], [new]):
            for far, daemon in edges.items():
                put(daemon, far, paths[far], tokens)
    assert client.add_flow(**pair.request(dscp="AF41")).dscp == 34
    for daemon, stream in zip(edges.values(), events, strict=True):
        daemon.client.put_link("inside", {})
        assert (
            next(event for event in stream if not event.kind.startswith("link_")).kind == "settings_changed"
        )

    put(pair.egress, None, own["west"], [RENEWED])
    assert "refuses this node's peer token" in wait_for_alarm(pair.egress, "reports_undelivered")
