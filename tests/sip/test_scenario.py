import json
import shutil
import subprocess
import sys

import pytest

from pcn import PcnError
from pcn.lab import Lab
from pcn.lab._sip import programs
from pcn.lab._sip.trunk import Trunk

pytestmark = pytest.mark.kernel

ADVICE = "sudo apt install kamailio kamailio-python3-modules sip-tester"


def test_calls_connect_then_get_503_then_are_hung_up_and_the_rest_lose_nothing(tmp_path):
    report = tmp_path / "sip.html"
    command = [sys.executable, "-m", "pcn", "lab", "run", "sip", "--json", "--report", report]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    outcome = json.loads(result.stdout)
    summary, failure = outcome["summary"], outcome["failure_seconds"]
    refused, hung_up, remained = (
        [call for call in outcome["calls"] if call["state"] == state]
        for state in ("refused", "hung_up", "completed")
    )

    assert summary["calls_at_failure"] * 80_000 >= outcome["lines"]["main"]["admissible"]
    assert any(call["started_seconds"] <= failure for call in refused)
    assert any(call["ended_seconds"] > failure for call in hung_up)
    assert 0 < len(remained) * 80_000 <= outcome["lines"]["backup"]["supportable"]
    assert any(call["started_seconds"] < failure for call in remained)
    assert all(call["packets_received"] == call["packets_sent"] for call in remained)
    assert (summary["rtp_sent"] > 0, summary["rtp_lost"], summary["flows_left"]) == (True, 0, 0)
    for mark in ("unchanged", "threshold_marked", "excess_marked"):
        assert any(sample["rates"][mark] for sample in outcome["samples"])
    assert report.read_text().count('class="chart"') == 2


@pytest.mark.parametrize("name", ["kamailio", "sipp"])
def test_a_missing_program_names_the_packages(monkeypatch, name):
    monkeypatch.setattr(shutil, "which", lambda *_, **__: None)
    with pytest.raises(PcnError, match=f"needs {name}; .*{ADVICE}"):
        programs.find_program(name)


def test_a_missing_python_module_names_the_packages():
    with Lab() as lab, pytest.raises(PcnError, match=f"Python module; .*{ADVICE}"):
        trunk = Trunk(lab)
        (trunk.folder / "kamailio.cfg").write_text(f'mpath="{trunk.folder}"\nloadmodule "app_python3.so"\n')
        trunk.start_kamailio()
