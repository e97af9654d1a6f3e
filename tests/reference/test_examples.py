"""The examples of the references, run as they stand and in their order."""

import re
import shlex

import pytest
from scapy.layers.inet import IP, UDP
from scapy.utils import RawPcapWriter

from tests.api.dashboard.site import LINK, MARKUP, METERS
from tests.reference.manual import blocks, page

pytestmark = pytest.mark.kernel

LINKTYPE_RAW = 101


@pytest.fixture
def commands(tmp_path):
    (settings,) = blocks(page("commands.md"), "toml")
    (tmp_path / "pcn.toml").write_text(settings)
    return blocks(page("commands.md"), "sh")


def test_the_example_of_pcnd(site, commands, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program, *arguments = shlex.split(commands[0])
    site.core.run("ip", "link", "add", "eth1", "type", "bridge")
    assert program == "pcnd"
    daemon = site.core.start_pcnd(*arguments)
    assert daemon.client.link_stats("wan").state == "attached"
    daemon.stop()


def test_the_examples_of_pcn(site, bash, commands, tmp_path):
    site.be_boundary()
    with RawPcapWriter(str(tmp_path / "calls.pcap"), linktype=LINKTYPE_RAW) as capture:
        capture.write(bytes(IP(src="198.18.1.10", dst="198.18.2.10") / UDP()))
    output = bash("set -o pipefail\n" + "".join(commands[1:]), PCN_SOCKET=str(site.daemon.socket_path))
    assert re.search(r"^wan +idle .* 70M +90M +- ", output, re.M)
    assert {"marked.pcap", "mine.toml", "image"} <= {path.name for path in tmp_path.iterdir()}


def test_the_examples_of_the_rest_api_print_what_the_page_says(site, bash):
    site.be_boundary()
    script = "".join(blocks(page("rest.md"), "sh"))
    output = bash(script, PCN_URL=site.base_url, TOKEN=site.token())
    assert "".join(output.splitlines()) == "".join(re.findall(r"^# (.*)", script, re.M))
    assert list(site.client.flows()) == []


def test_bash_completes_commands_flags_and_values(site, bash):
    site.be_interior({"wan": LINK, MARKUP: METERS | {"interface": "inside"}})
    offers = {
        "pcn li": "link",
        "pcn link set wan --mark": "--mark-below",
        "pcn link set wan --hook tc": "tc-egress tc-ingress",
        "pcn link set wan --interface out": "outside",
        "pcn link show ''": "wan",
        "pcn --socket absent.sock link show ''": "",
    }
    script = "source <(_PCN_COMPLETE=source_bash pcn)\n"
    for line in offers:
        script += f"COMP_WORDS=({line}) COMP_CWORD={line.count(' ')}\n"
        script += '_pcn_completion pcn; echo "${COMPREPLY[*]}"\n'
    assert bash(script, PCN_SOCKET=str(site.daemon.socket_path)).splitlines() == list(offers.values())
