import pytest

from pcn import Flow, LinkStats, parse_settings
from pcn._rules.merge_patch import merge_patch
from pcn._rules.preview import Change, preview
from pcn._rules.status import Rates

WEST, EAST, NORTH = (f"198.18.{n}.0/24" for n in (1, 2, 3))
BEFORE = parse_settings(
    {
        "links": {"wan": {"excess": "90Mbit"}},
        "edge": {"name": "west", "inside": "wan", "prefixes": WEST, "auto": {"dscp": "EF"}},
        "peers": {
            "east": {"url": "198.19.0.2", "prefixes": EAST},
            "north": {"url": "198.19.0.3", "prefixes": NORTH},
        },
    }
)
FLOWS = [Flow.model_construct(peer="east", dst=f"198.18.2.{n}") for n in range(150)]
FLOWS.append(Flow.model_construct(peer="north", dst="198.18.3.1", learnt=True))


def foresee(patch, flows=FLOWS, load=40_000_000):
    link = LinkStats.model_construct(
        name="wan", interface="wan", hook="tc-egress", rates=Rates(unchanged=load)
    )
    return preview(BEFORE, parse_settings(merge_patch(BEFORE.to_dict(), patch)), [link], flows)


def test_the_difference_names_each_key_and_a_harmless_one_reads_no_flow():
    unreadable = map(pytest.fail, ["the flows were read"])
    patch = {"links": {"wan": {"excess": "50Mbit"}, "lan": {}}, "edge": {"exit_dscp": "AF41"}}
    found = foresee(patch, unreadable)
    assert [change.key for change in found.changes] == [
        "links.wan.excess.rate",
        "links.lan",
        "edge.exit_dscp",
    ]
    assert found.changes[2] == Change("edge.exit_dscp", None, 34)
    assert (found.risks, found.flows_ended, foresee({}).changes) == ([], 0, [])


@pytest.mark.parametrize(
    ("patch", "ended", "risks"),
    [
        ({"edge": {"prefixes": EAST}, "peers": {"east": {"prefixes": WEST}}}, 150, ["end 150 flows"]),
        ({"peers": {"north": None}}, 1, ["end 1 flow, since no peer's prefixes would hold"]),
        ({"edge": {"auto": None}}, 1, ["end 1 flow, since it has no edge.auto"]),
        ({"edge": None, "peers": None}, 151, ["end 151 flows, since it has no [edge]"]),
        ({"peers": {"east": {"prefixes": "198.18.2.0/25"}}}, 22, ["such as 198.18.2.128"]),
        ({"peers": {"east": {"prefixes": "198.18.0.0/16"}}}, 0, []),
        (
            {"peers": {"east": {"prefixes": NORTH}, "north": {"prefixes": EAST}}},
            0,
            ["move 150 flows from east to north", "move 1 flow from north to east"],
        ),
        ({"links": {"wan": {"excess": "10Mbit"}}}, 0, ["end about 75% of the PCN traffic on wan"]),
        ({"links": {"wan": None, "up": {"interface": "wan", "excess": "10Mbit"}}}, 0, ["end about 75%"]),
        (
            {"links": {"wan": {"excess": "16Mbit"}}, "domain": {"marking": "excess", "behaviour": "sm"}},
            0,
            ["50%"],
        ),
        ({"links": {"wan": {"dropper": "30Mbit"}}}, 0, ["drop about 25%"]),
        ({"links": {"wan": {"excess": "10Mbit"}}, "edge": {"termination": False}}, 0, []),
        ({"links": {"wan": None}}, 0, []),
        ({"links": {"wan": {"excess": "10Mbit", "watch": True}}}, 0, []),
    ],
)
def test_what_a_change_would_do_to_calls(patch, ended, risks):
    found = foresee(patch)
    assert (found.flows_ended, len(found.flows)) == (ended, min(ended, 100))
    assert all(part in risk for part, risk in zip(risks, found.risks, strict=True))


def test_an_overload_that_is_there_already_is_not_blamed_on_the_change():
    assert foresee({"links": {"wan": {"overhead": 18}}}, load=10**8).risks == []
