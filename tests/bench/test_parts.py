"""The benchmarks still run. Each part checks its own counters; no figure is judged here."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def bench(*arguments):
    command = [sys.executable, "-m", "bench", *map(str, arguments)]
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True)


@pytest.mark.kernel
def test_the_parts_run(tmp_path):
    # dpdk and profile are left out, since their tools are hundreds of packages that no other test needs.
    parts = ["program", "forwarding", "scaling", "accuracy", "daemon", "replay", "flows", "sip"]
    results, page = tmp_path / "results.json", tmp_path / "results.md"

    ran = bench(*parts, "--quick", "--json", results, "--markdown", page)

    assert ran.returncode == 0, ran.stderr
    report = json.loads(results.read_text())
    assert list(report["parts"]) == parts
    assert report["machine"]["CPU"] in ran.stdout
    for tables in report["parts"].values():
        assert any(table["targets"] for table in tables)
        for table in tables:
            assert {len(row) for row in table["rows"]} == {len(table["columns"])}
            assert f"### {table['title']}" in page.read_text()


def test_an_unknown_part_is_refused_with_the_known_ones():
    ran = bench("programme")

    assert ran.returncode == 2
    assert "'programme' is not one of program, dpdk" in ran.stderr
