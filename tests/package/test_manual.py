import re

from tests.cli.running import pcn
from tests.package.systems import ROOT
from tests.reference.manual import page


def test_the_installation_page_s_commands_exist():
    commands = re.findall(r"(?:sudo |`)pcn ([^`\n]+)", page("install.md"))
    assert len(commands) > 5
    for command in commands:
        assert pcn(*command.split(), "--help").status == 0, command


def test_the_role_explains_each_variable_that_the_manual_or_the_example_names():
    ansible = ROOT / "packaging/ansible"
    named = re.findall(r"pcn_\w+", page("many-nodes.md") + (ansible / "inventory.yml").read_text())
    explained = (ansible / "roles/pcn/defaults/main.yml").read_text() + (ansible / "site.yml").read_text()
    assert set(named) <= set(re.findall(r"pcn_\w+", explained))
