"""Peers that talk over https."""

import pytest
import trustme

from pcn.lab import Lab, wait_until
from tests.node.edge.daemons import Edges, wait_for_state

pytestmark = pytest.mark.kernel


def test_reports_and_probes_go_only_to_a_peer_with_a_trusted_certificate(tmp_path):
    authority = trustme.CA()
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    with Lab() as lab:
        edges, daemons = Edges(lab), {}
        for name in ("west", "east"):
            certificate = authority.issue_cert(edges.address(name)).private_key_and_cert_chain_pem
            certificate.write_to_path(tmp_path / name)
            daemons[name] = edges.start(
                name, "--tls-cert", tmp_path / name, "--peer-ca-file", tmp_path / "ca.pem"
            )

        for name, far in (("west", "east"), ("east", "west")):
            settings = edges.settings(name, {"encoding": "psdm"})
            settings["peers"][far]["url"] = edges.url(far).replace("http:", "https:")
            daemons[name].wait_ready()
            daemons[name].client.put_config(settings)
        wait_for_state(daemons["west"], "east", "admit")
        assert daemons["west"].client.add_flow(**edges.request()).state == "admitted"

        trustme.CA().cert_pem.write_to_path(tmp_path / "ca.pem")
        daemons["east"].restart()

        east = daemons["east"].client
        wait_until(lambda: any("--peer-ca-file" in alarm.message for alarm in east.alarms()), "the refusal")
        assert east.aggregate("west").counters.reports_sent == 0
