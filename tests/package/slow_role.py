"""The role, with the example inventory, on four fresh Debian systems. Each test builds on the last."""

import re

import pytest
import yaml

from pcn.lab import Lab
from tests.operations.rig import NOT_MARKED
from tests.package.systems import ROOT, Operator, container

EDGES = ("west", "east", "south")
NODES = ("core", *EDGES)


def changes(output):
    return {name: int(count) for name, count in re.findall(r"^(\w+) +: ok=\d+ +changed=(\d+)", output, re.M)}


def inventory():
    return yaml.safe_load((ROOT / "packaging/ansible/inventory.yml").read_text())


class Domain:
    def __init__(self, lab):
        core, self.phones = lab.host("core", forwarding=True), {}
        for number, name in enumerate(EDGES, 1):
            edge, self.phones[name] = lab.host(name, forwarding=True), lab.host(f"{name}-phone")
            lab.connect(core, edge, names=(f"eth{number}", "eth1"), subnets=[f"198.19.{number}.0/24"])
            lab.connect(edge, self.phones[name], subnets=[f"198.18.{number}.0/24"])
        operator = Operator(lab, lab.host("operator"))
        lab.connect(core, operator.host, subnets=["198.19.9.0/24"])
        lab.route()
        self.play = operator.play
        self.systems = {
            name: container(operator, lab.hosts[name], variables["ansible_host"])
            for name, variables in inventory()["pcn"]["hosts"].items()
        }
        for system in self.systems.values():
            system.wait_ready()

    def tokens(self):
        files = "$(find /var/lib/pcn -name '*.token')"
        return {token for system in self.systems.values() for token in system.run(f"cat {files}").split()}

    def excess_rates(self):
        return [
            system.pcn("status")["links"][0]["buckets"]["excess"]["rate"] for system in self.systems.values()
        ]


@pytest.fixture(scope="module")
def domain():
    with Lab() as lab:
        yield Domain(lab)


def test_check_mode_shows_a_new_domain_and_changes_nothing(domain):
    west = domain.systems["west"]
    files = west.files()
    output = domain.play(inventory(), "--check", "--diff")
    assert all(changes(output)[name] for name in NODES)
    assert '"url": "http://198.19.3.2:5670"' in output
    assert west.files() == files


def test_it_brings_up_a_domain_that_carries_a_call_and_shows_no_token(domain):
    output = domain.play(inventory(), "--diff", "-vvvv")
    assert "No findings. Nodes read: core, east, south, west." in output
    assert not [token for token in domain.tokens() if token in output]
    of_pairs = [domain.systems[name].run("cat /var/lib/pcn/peer-tokens/*").split() for name in EDGES]
    assert len({token for tokens in of_pairs for token in tokens}) == 3

    domain.systems["west"].run("pcn flow add --src 198.18.1.2:5004 --dst 198.18.3.2:5004 --rate 2Mbit")
    sink = domain.phones["south"].receive_udp(5004)
    domain.phones["west"].send_udp("198.18.3.2", 5004, packets=100, source_port=5004).wait()
    assert list(sink.wait_for(100)) == [NOT_MARKED & ~3]
    links = {link["name"]: link for link in domain.systems["core"].pcn("status")["links"]}
    assert links["eth3"]["counters"]["unchanged"]["packets"] == 100


def test_a_second_run_changes_nothing(domain):
    assert changes(domain.play(inventory())) == dict.fromkeys(NODES, 0)


def test_check_mode_shows_a_changed_rate_and_leaves_it(domain):
    changed, rates = inventory(), domain.excess_rates()
    changed["pcn"]["hosts"]["core"]["pcn_links"]["eth1"]["excess"] = "7Mbit"
    output = domain.play(changed, "--check", "--diff")
    assert changes(output) == {"core": 1, **dict.fromkeys(EDGES, 0)}
    assert '+    "links.eth1.excess.rate": 7000000' in output
    assert domain.excess_rates() == rates


def test_a_change_that_would_end_a_call_is_refused(domain):
    changed = inventory()
    del changed["pcn"]["hosts"]["south"]
    assert "would end 1 flow" in domain.play(changed, "--limit", "west", check=False)
    domain.systems["west"].run("test -f /var/lib/pcn/peer-tokens/south.token")


def test_another_secret_is_refused(domain):
    tokens = domain.tokens()
    output = domain.play(inventory(), "-e", "pcn_secret=another-secret-than-before", check=False)
    assert "do not come from this pcn_secret" in output
    assert domain.tokens() == tokens


def test_it_stops_at_a_node_that_does_not_come_back_healthy(domain):
    changed, rates = inventory(), domain.excess_rates()
    hosts = changed["pcn"]["hosts"]
    hosts["west"]["pcn_links"]["eth1"]["excess"] = "9Mbit"  # The three edges share this table.
    hosts["east"]["pcn_address"] = "127.0.0.1"
    output = domain.play(changed, "-e", "pcn_health_seconds=15", "--limit", ",".join(EDGES), check=False)
    assert "not healthy, so the rollout stops" in output
    assert "south" not in changes(output)
    assert domain.excess_rates()[-1] == rates[-1]
    domain.play(inventory())
    assert domain.excess_rates() == rates
