"""docs/python.md: each example runs, and prints what its comments say."""

import re
import sys

import pytest

import pcn
from pcn.lab import Lab
from pcn.lab._sip.trunk import Trunk
from tests.reference.manual import blocks, page

TEXT = page("python.md")
*SCRIPTS, TEST_FILE = blocks(TEXT, "python")


@pytest.fixture(scope="module")
def edge():
    with Lab() as lab:
        trunk = Trunk(lab)
        trunk.start_daemons()
        yield trunk


@pytest.mark.kernel
@pytest.mark.parametrize("script", SCRIPTS, ids=range(len(SCRIPTS)))
def test_an_example_prints_what_it_says(edge, script):
    edge.wait_until_admitting()
    here = script.replace("Client()", f"Client({str(edge.daemons['west'].socket_path)!r})")
    printed = edge.west.run(sys.executable, "-c", here).stdout
    assert printed.splitlines() == re.findall(r"print\(.*\)  # (.*)", script)


@pytest.mark.kernel
def test_the_fixture_s_example_passes(marked_link):
    names = {}
    exec(TEST_FILE, names)
    names["test_overload_is_marked"](marked_link)


def test_it_names_everything_public():
    methods = [name for name in dir(pcn.Client) if not name.startswith("_") and name != "close"]
    assert [name for name in (*pcn.__all__, *methods) if not re.search(rf"`{name}\b", TEXT)] == []
