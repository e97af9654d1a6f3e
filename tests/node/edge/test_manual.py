"""The pages on boundary nodes say what the code does."""

import subprocess
import sys
import tomllib

import pytest

from pcn._rules.edge.auto import AutoSettings
from pcn._rules.edge.flow import FlowRequest
from pcn._rules.edge.settings import EdgeSettings, PeerSettings
from pcn._rules.settings import parse_settings
from tests.reference.manual import blocks, page

PAGES = "".join(map(page, ["domain.md", "settings.md", "rest.md", "tunnels.md"]))


@pytest.mark.parametrize("example", blocks(PAGES, "toml"))
def test_the_settings_are_valid(example):
    table = tomllib.loads(example)
    assert parse_settings(table).to_dict().keys() >= table.keys()


def test_every_key_is_described():
    names = [
        name
        for table in (EdgeSettings, AutoSettings, PeerSettings, FlowRequest)
        for name in table.model_fields
    ]
    assert [name for name in names if f"`{name}`" not in PAGES] == []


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
