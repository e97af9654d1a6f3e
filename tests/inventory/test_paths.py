"""Findings about the calls' paths, through real daemons, routes and queues."""

import pytest

from pcn import Client
from pcn._inventory.check import check_domain
from pcn._inventory.inventory import load_inventory
from pcn._inventory.survey import read_nodes, with_routes
from tests.inventory.surveys import METER

pytestmark = pytest.mark.kernel

TBF = "tc qdisc add dev east root tbf burst 5k latency 20ms rate"


def findings(domain, *left_out):
    nodes = {
        name: lambda daemon=daemon: Client(daemon.socket_path)
        for name, daemon in domain.daemons.items()
        if name not in left_out
    }
    found = check_domain(with_routes(read_nodes(nodes), nodes), load_inventory(domain.inventory()))
    return {finding.message: finding.kind for finding in found}


def assert_findings(domain, wanted, *left_out):
    found = findings(domain, *left_out)
    assert len(found) == len(wanted), found
    for words, kind in wanted.items():
        assert any(words in message and found[message] == kind for message in found), (words, found)


@pytest.fixture
def core(domain):
    """Runs a command on the core, whose routes and queue are put back afterwards."""
    yield lambda command: domain.core.run(*command.split())
    domain.core.run("tc", "qdisc", "del", "dev", "east", "root", check=False)
    domain.lab.route()


def test_a_way_with_no_meter_in_its_direction_is_found(domain):
    west, core = (domain.daemons[name].client for name in ("west", "core"))
    west.patch_link("inside", {"hook": "tc-ingress"})
    core.put_config({"links": {"east": METER | {"watch": True}}})
    unmetered = {"no link meters EF from west to east (west:inside, core:east)": "unmetered_path"}
    assert_findings(domain, unmetered)
    assert_findings(domain, {"from west to east (west:inside)": "unmetered_path"}, "core")
    domain.daemons["east"].client.put_link("in", METER | {"interface": "inside", "hook": "tc-ingress"})
    assert_findings(domain, {})
    assert_findings(domain, {}, "core")


def test_a_slow_link_and_its_queue_are_found(domain, core):
    client = domain.daemons["core"].client
    core(f"{TBF} 1500kbit")
    no_priority = {"at core, the tbf queue of east does not serve calls first": "priority_queue"}
    assert_findings(domain, no_priority | {"links.east.excess is 2 Mbit/s": "rates_above_capacity"})
    client.delete_link("east")
    assert_findings(domain, no_priority | {"core:east carries 1.5 Mbit/s": "rates_above_capacity"})
    core("tc qdisc del dev east root")
    client.put_link("east", {"excess": "20Gbit"})
    assert_findings(domain, {"the 10 Gbit/s that east runs at": "rates_above_capacity"})
    client.put_link("east", METER | {"queue": "3Mbit"})
    assert_findings(domain, {})
    client.delete_link("east")


def test_missing_and_circular_routes_are_found_on_each_equal_cost_path(domain, core):
    v4, v6 = (address.network for address in domain.east_lan.a.addresses)
    core(f"ip route del {v6}")
    core(f"ip route replace {v4} nexthop via {domain.address('east')} nexthop via {domain.address('west')}")
    circle = "go in a circle: west:inside, core:west"
    assert_findings(
        domain, {f"core has no route to {domain.east_lan.a.ipv6}": "no_route", circle: "no_route"}
    )
    core(f"ip route replace blackhole {v4}")
    assert list(findings(domain).values()) == ["no_route"] * 2
    core("ip -6 rule add from 2001:db8::/32 lookup 7")
    assert list(findings(domain).values()) == ["no_route"]
    core("ip -6 rule del from 2001:db8::/32 lookup 7")


def test_an_edge_says_itself_that_calls_go_past_it_or_nowhere(domain):
    west = domain.daemons["west"].client
    assert not any("peer" in warning for warning in west.status().warnings)
    settings = domain.settings("west", inside="outside")
    west.put_config(settings)
    assert_findings(domain, {"calls from west to east leave by inside": "wrong_interface"})
    assert "leave by inside, so the edge never sees them" in west.status().warnings[-1]
    settings["peers"]["east"]["prefixes"] = "198.19.200.0/24"
    west.put_config(settings)
    assert "there is no route to 198.19.200.1" in west.status().warnings[-1]
