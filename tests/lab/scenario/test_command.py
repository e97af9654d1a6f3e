"""`pcn lab`, and the examples in its manual."""

import html
import json
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from pcn.lab._scenario.catalogue import FILES, parse_scenario
from pcn.lab._scenario.model import Scenario
from pcn.lab._scenario.tables import CallsTable, EventTable, LinkTable

MANUAL = (Path(__file__).parents[3] / "docs" / "lab.md").read_text()
EXAMPLES = re.findall(r"```toml\n(.*?)```", MANUAL, re.DOTALL)


def pcn_lab(*arguments, status=0):
    command = [sys.executable, "-m", "pcn", "lab", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == status, done.stderr
    assert "Traceback" not in done.stderr
    return done


def test_the_manual_has_valid_examples_and_every_key_and_scenario():
    assert all(parse_scenario(tomllib.loads(example)) for example in EXAMPLES) and EXAMPLES
    tables = (Scenario, LinkTable, CallsTable, EventTable)
    keys = [field.alias or name for table in tables for name, field in table.model_fields.items()]
    assert [word for word in (*keys, *FILES) if not re.search(rf"`\[*{word}\b", MANUAL)] == []


def test_a_shipped_scenario_can_be_listed_copied_and_checked(tmp_path):
    assert json.loads(pcn_lab("list", "--json").stdout).keys() >= FILES.keys()
    copy = tmp_path / "mine.toml"
    copy.write_text(pcn_lab("show", "link-failure").stdout)
    in_full = json.loads(pcn_lab("show", copy, "--json").stdout)
    assert parse_scenario(in_full) == parse_scenario({"based_on": "link-failure"}).model_copy(
        update={"based_on": None, "description": in_full["description"]}
    )


def test_mistakes_are_refused_before_anything_runs_or_is_overwritten(tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text('based_on = "link-failure"\nlinks.backup.capacity = "fast"')
    assert f"{path}: links.backup.capacity: cannot read" in pcn_lab("run", path, status=1).stderr
    path.write_text(EXAMPLES[0])
    assert "would overwrite the scenario" in pcn_lab("run", path, "--report", path, status=1).stderr
    assert path.read_text() == EXAMPLES[0]


@pytest.mark.kernel
def test_with_pcn_off_a_full_link_loses_packets_and_the_report_shows_it(tmp_path):
    path, report = tmp_path / "off.toml", tmp_path / "off.html"
    path.write_text(
        'duration = "2s"\npcn = false\ndescription = "<b>off</b>"\n'
        'links.wan = { between = ["a", "b"], capacity = "400kbit" }\n'
        'calls.there = { from = "a", to = "b", count = 4, rate = "1Mbit" }\n'
        'calls.back = { from = "b", to = "a", count = 1, rate = "8kbit", packet = 100 }\n'
    )
    result = json.loads(pcn_lab("run", path, "--json", "--report", report).stdout)

    there, back = result["calls"]["there"], result["calls"]["back"]
    assert (there["admitted"], there["refused"], there["terminated"]) == (4, 0, 0)
    assert 0 < there["lost_packets"] < there["sent_packets"]
    assert back["sent_packets"] > back["lost_packets"] == 0
    assert result["links"].keys() == {"wan to a", "wan to b"}
    page = report.read_text()
    assert "Load on wan to b" in page and html.escape("<b>off</b>") in page


@pytest.mark.kernel
def test_the_manuals_first_example_runs(tmp_path):
    path, report = tmp_path / "mine.toml", tmp_path / "mine.html"
    # Only shortened.
    path.write_text(
        re.sub(r'\bat = ".*"', 'at = "2s"', re.sub('duration = ".*"', 'duration = "3s"', EXAMPLES[0]))
    )
    printed = pcn_lab("run", path, "--report", report).stdout
    assert "mine: Controlled Load, 3-in-1 encoding" in printed and "2 to 3 s: main fails" in printed
    assert "Marks made by spare" in report.read_text()
