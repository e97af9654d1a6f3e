"""What holds for the README and for every page of the manual."""

import re
import tomllib
from typing import get_args

import pytest

from pcn._inventory.survey import Kind as FindingKind
from pcn._rules.alarm_kinds import AlarmKind
from pcn._rules.domain import DomainSettings
from pcn._rules.link import CompetingSettings, ExcessSettings, LinkSettings, ThresholdSettings
from pcn._rules.settings import link_warnings, parse_settings
from tests.reference.manual import DOCS, blocks, page, sections

README = DOCS.parent / "README.md"
PAGES = [README, *sorted(DOCS.glob("*.md"))]


@pytest.mark.parametrize("source", PAGES, ids=lambda source: source.name)
def test_links_lead_somewhere(source):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", source.read_text()):
        target = source.parent / (path or source.name)
        assert target.exists(), path
        if anchor:
            titles = sections(target.read_text())
            assert anchor in {re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles}


def test_the_manual_stays_short():
    assert sum(len(each.read_text().split()) for each in PAGES) < 22_000


def test_the_readme_leads_to_every_page():
    assert set(re.findall(r"\(docs/([\w-]+\.md)", README.read_text())) == {each.name for each in PAGES[1:]}


def test_troubleshooting_has_a_cure_for_every_alarm_and_finding_and_for_no_other():
    """mypy sees to it that the source raises no kind that these two types lack."""
    _, alarms, findings = re.split(r"^## (?:Alarms|Findings)$", page("troubleshooting.md"), flags=re.M)
    for text, kinds in ((alarms, AlarmKind), (findings, FindingKind)):
        rows = re.findall(r"^\| (`.*`) \| [^|]+ \| [^|]+ \|$", text, re.M)
        assert sorted(re.findall(r"\w+", " ".join(rows))) == sorted(get_args(kinds))


@pytest.mark.parametrize("name", ["settings.md", "choosing.md"])
def test_example_settings_are_accepted_without_a_warning(name):
    examples = [parse_settings(tomllib.loads(text)) for text in blocks(page(name), "toml")]
    assert examples
    assert not any(link_warnings(each.domain, link) for each in examples for link in each.links.values())


@pytest.mark.parametrize(
    "table", [DomainSettings, LinkSettings, ThresholdSettings, ExcessSettings, CompetingSettings]
)
def test_the_settings_reference_has_every_key(table):
    assert table.model_fields.keys() <= set(re.findall(r"^\| `(\w+)` \|", page("settings.md"), re.M))
