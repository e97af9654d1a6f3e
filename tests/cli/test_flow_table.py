from datetime import UTC, datetime

import pytest

from pcn._cli.flow_views import show_flows
from pcn._rules.edge.flow import Flow

NOON = datetime(2030, 1, 2, 12, tzinfo=UTC)


@pytest.mark.parametrize("columns", [80, 200])
def test_ids_and_addresses_stay_whole_on_a_terminal(columns, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", str(columns))
    monkeypatch.setattr("sys.stdout.isatty", lambda: True)
    ends = {"src": "2001:db8:1::10", "dst": "2001:db8:2::10", "src_port": 5004, "dst_port": 5006}
    terms = {"protocol": "udp", "rate": 80_000, "priority": 0, "ecn": False, "expires_at": NOON}

    show_flows(
        [Flow(id="18b6f0c2a1d34e57", state="admitted", peer="east", admitted_at=NOON, **ends, **terms)]
    )

    shown = capsys.readouterr().out
    assert {"18b6f0c2a1d34e57", "[2001:db8:1::10]:5004", "[2001:db8:2::10]:5006"} <= set(shown.split())
    assert ("STATE" in shown) is (columns == 200)


def test_a_learnt_flow_that_waits_is_called_best_effort(capsys):
    ends = {"src": "198.18.1.10", "dst": "198.18.2.10", "src_port": 5004, "dst_port": 5006, "protocol": "udp"}
    terms = {"id": "1", "peer": "east", "rate": 80_000, "priority": 0, "ecn": False, "admitted_at": NOON}
    show_flows([Flow(state="terminated", learnt=learnt, **ends, **terms) for learnt in (True, False)])
    assert [row.split()[1] for row in capsys.readouterr().out.splitlines()[1:]] == ["best", "terminated"]
