"""What the role makes of an inventory. scripts/test-package runs it on real systems."""

import json
import os
import subprocess

import yaml

from pcn._rules.settings import parse_settings
from tests.package.systems import ROOT

ANSIBLE = ROOT / "packaging/ansible"
GENERATED = "{{ [pcn_node_settings, pcn_nodes | pcn_token_files(inventory_hostname, pcn_secret)] | to_json }}"


def test_each_node_gets_valid_settings_and_each_pair_of_peers_a_token(tmp_path):
    inventory = yaml.safe_load((ANSIBLE / "inventory.yml").read_text())
    twin = {"pcn_address": "2001:db8::2", "pcn_site": "west", "pcn_inside": "eth1"}
    inventory["pcn"]["hosts"]["twin"] = twin | {"pcn_settings": {"edge": {"max_flows": 9}}}
    tasks = [
        {"import_role": {"name": "pcn"}, "when": False},
        {"debug": {"msg": f"generated {GENERATED}"}},
    ]
    (tmp_path / "inventory.yml").write_text(json.dumps(inventory))
    (tmp_path / "play.yml").write_text(json.dumps([{"hosts": "pcn", "gather_facts": False, "tasks": tasks}]))
    places = {"ANSIBLE_ROLES_PATH": str(ANSIBLE / "roles"), "ANSIBLE_HOME": str(tmp_path)}
    result = subprocess.run(
        ["ansible-playbook", "-i", "inventory.yml", "--connection", "local", "play.yml"],
        cwd=tmp_path,
        env=os.environ | places | {"LC_ALL": "C.UTF-8"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stdout + result.stderr

    settings, tokens = {}, {}
    for piece in result.stdout.split("ok: [")[1:]:
        name, _, answer = piece.partition("] => ")
        message = json.JSONDecoder().raw_decode(answer)[0]["msg"]
        tables, tokens[name] = json.loads(message.removeprefix("generated "))
        settings[name] = parse_settings(tables)

    assert (settings["core"].edge, list(tokens["core"])) == (None, ["read-only.token"])
    assert set(settings["west"].peers) == set(settings["twin"].peers) == {"east", "south"}
    peers = settings["east"].peers
    assert peers["twin"].url == "http://[2001:db8::2]:5670"
    assert peers["twin"].prefixes == peers["west"].prefixes == settings["west"].edge.prefixes
    assert settings["twin"].edge.max_flows == 9
    for name, node in settings.items():
        for peer in node.peers:
            assert tokens[name][f"peer-tokens/{peer}.token"] == tokens[peer][f"peer-tokens/{name}.token"]
    assert len({token for files in tokens.values() for token in files.values()}) == 1 + 5
    assert (tmp_path / "pcn.secret").stat().st_mode & 0o777 == 0o600
