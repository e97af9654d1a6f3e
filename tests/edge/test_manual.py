"""The pages on boundary nodes say what the code does."""

import re
import shlex
import subprocess
import sys
import tomllib

import pytest

from pcn._rules.edge.flow import FlowRequest
from pcn._rules.edge.settings import EdgeSettings, PeerSettings
from pcn._rules.settings import parse_settings
from tests.edge.daemons import pcn
from tests.reference.manual import blocks, page

BOTH_PAGES = page("edge.md") + page("tunnels.md")


@pytest.mark.parametrize("example", blocks(BOTH_PAGES, "toml"))
def test_the_settings_are_valid(example):
    table = tomllib.loads(example)
    assert parse_settings(table).to_dict().keys() >= table.keys()


def test_every_key_is_described():
    names = [*EdgeSettings.model_fields, *PeerSettings.model_fields, *FlowRequest.model_fields]
    assert [name for name in names if f"`{name}`" not in BOTH_PAGES] == []


def test_pcn_check_refuses_what_a_declared_tunnel_would_lose(tmp_path):
    path = tmp_path / "pcn.toml"
    path.write_text(blocks(page("tunnels.md"), "toml")[-1].replace('"excess"', '"dual"'))

    checked = subprocess.run([sys.executable, "-m", "pcn", "check", path], capture_output=True, text=True)

    assert checked.returncode == 1
    assert " ".join(blocks(page("tunnels.md"), "text")[0].split()) in checked.stderr


@pytest.mark.parametrize(("marking", "is_warned"), [("excess", True), ("threshold", False)])
def test_pcn_check_warns_where_linuxs_ipsec_would_differ(tmp_path, marking, is_warned):
    path = tmp_path / "pcn.toml"
    path.write_text(
        f'[domain]\nencoding = "baseline"\nmarking = "{marking}"\ntunnels = [{{ kind = "ipsec" }}]'
    )
    checked = subprocess.run([sys.executable, "-m", "pcn", "check", path], capture_output=True, text=True)
    assert (checked.returncode, "if the IPsec is Linux's own" in checked.stderr) == (0, is_warned)


@pytest.mark.kernel
def test_the_commands_admit_and_list_a_flow(pair):
    pair.begin()
    lines = re.findall(r"^pcn (.*)", blocks(page("edge.md"), "sh")[0], re.M)
    for line in lines:
        shown = pcn(pair.west, *shlex.split(line), "--socket", pair.ingress.socket_path).stdout
        assert re.search(r"admitted +east +udp +198.18.1.10:5004 +198.18.2.10:5004 +80 ?kbit", shown)
    assert len(lines) == 2
