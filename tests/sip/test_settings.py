"""sites.toml, and the command that writes out what Kamailio loads."""

import json
import os
import stat
import subprocess
import sys

import pytest

from pcn._rules.edge import flow
from pcn._rules.units import parse_rate
from pcn.lab._sip.programs import example_folder
from pcn.sip._message import Message
from pcn.sip._proxy.parties import Hop, Label, Party, call_key
from pcn.sip._proxy.settings import Settings

RELEASED = """
ttl = "13h"
[rates]
audio = "88kbit"
[sites.west]
url = "http://198.19.0.1:5670"
token_file = "west.token"
prefixes = ["198.18.1.0/24"]
"""


@pytest.fixture
def load(tmp_path):
    def load(text):
        (tmp_path / "sites.toml").write_text(text)
        for name in ("west", "east"):
            (tmp_path / f"{name}.token").write_text("secret\n")
        return Settings(tmp_path / "sites.toml")

    return load


def test_the_first_release_s_file_loads_and_names_no_emergency_calls(load):
    settings = load(RELEASED)
    assert (settings.ttl_seconds, settings.domain.rates, settings.unknown_keys) == (
        46_800,
        {"audio": 88_000, "video": 2_000_000},
        [],
    )
    assert not settings.emergency.includes(Message(b""), ["sip:112@here", "urn:service:sos"])
    assert load(f"silense = 1\n{RELEASED}").unknown_keys == ["silense"]


@pytest.mark.parametrize(
    "rate", [88_000, "88000", "88k", "1.5 Mbit/s", "88Kbps", "11kB/s", "1Mibit", "1e5", "88_000 bit"]
)
def test_a_rate_means_what_it_does_to_pcnd(load, rate):
    assert load(RELEASED.replace('"88kbit"', json.dumps(rate))).domain.rates["audio"] == parse_rate(rate)


@pytest.mark.parametrize(
    ("old", "new", "error"),
    [
        ('"88kbit"', "88", "rates.audio: must be at least 1 kbit/s"),
        ('"88kbit"', '"fast"', "rates.audio: cannot read 'fast'"),
        ('"13h"', '"13 days"', "ttl: must be from a second to a year"),
        ("[rates]", "emergency = 112\n[rates]", "emergency must be a table"),
        ("[rates]", "[emergency]\nnumber = 112\n[rates]", "emergency: number is not a key"),
        ("http:", "ftp:", "sites.west: url must be like"),
        (":5670", ":56700000", "sites.west: Port out of range"),
        ("1.0/24", "1.1/24", "sites.west: 198.18.1.1/24 has host bits set"),
        ("token_file", "token", "sites.west: the key 'token_file' is missing"),
        ("[sites.west]", "[site.west]", "the key 'sites' is missing"),
    ],
)
def test_a_mistake_is_named(load, old, new, error):
    with pytest.raises(ValueError, match=f"sites.toml: {error}"):
        load(RELEASED.replace(old, new))


@pytest.mark.parametrize(
    ("uri", "is_emergency"),
    [
        ("sip:112@example.org", True),
        ("sip:%3911;phone-context=+1@example.org;user=phone", True),
        ("tel:112;phone-context=+49", True),
        ("URN:service:SOS.fire", True),
        ("urn:service:sostenuto", False),
        ("sip:1120@example.org", False),
        ("sip:112.7@example.org", False),
        ("sip:friend@example.org;x=112", False),
    ],
)
def test_an_emergency_call_is_known_by_where_it_goes(load, uri, is_emergency):
    emergency = load((example_folder() / "sites.toml").read_text()).emergency
    invite = Message(
        b"INVITE x SIP/2.0\r\nTo: <sip:112@here>\r\nResource-Priority: esnet.0\r\n\r\n", "198.18.1.2"
    )
    assert emergency.includes(invite, [uri]) is is_emergency


@pytest.mark.parametrize(("call_id", "routes"), [("a b%\u00fc@c", 2), ("x" * 2000, 0), ("short", 40)])
def test_a_label_fits_an_edge_and_keeps_the_parties_if_it_can(call_id, routes):
    party = Party(
        "sip:j\u00fcrg@west", "tag", "sip:a@b", ["sip:proxy.example;lr"] * routes, Hop("udp", "a:1", "b:2")
    )
    label = Label(call_key(call_id), "198.18.1.1:5060", (party, party), "audio", 4000)
    flow.FlowRequest(src="198.18.1.2", dst="198.18.2.2", dst_port=1, rate=8000, label=str(label))
    assert Label.read(str(label)) == (label if routes < 40 else label._replace(parties=()))


@pytest.mark.parametrize("text", [None, "camera 7", "sip a b 1 c d", "sip a b 1 c [1]", "sip a b 1 c [[]]"])
def test_other_labels_are_left_alone(text):
    assert Label.read(text) is None


def test_install_keeps_the_settings_and_writes_what_the_system_s_python_can_load(tmp_path):
    def install():
        command = [sys.executable, "-m", "pcn", "sip", "install", "new/pcn", "--json"]
        written = subprocess.run(command, cwd=tmp_path, umask=0o077, check=True, capture_output=True).stdout
        return sorted(os.path.relpath(path, folder) for path in json.loads(written)["written"])

    folder = tmp_path / "new/pcn"
    assert install() == ["pcn.cfg", "pcn_kamailio.py", "pcn_sip", "sites.toml"]
    (folder / "sites.toml").write_text(RELEASED)
    (folder / "pcn_sip/older.py").touch()
    assert install() == ["pcn.cfg", "pcn_kamailio.py", "pcn_sip"]
    assert (folder / "sites.toml").read_text() == RELEASED and not (folder / "pcn_sip/older.py").exists()
    assert f'PCN_SCRIPT "{folder}/pcn_kamailio.py"' in (folder / "pcn.cfg").read_text()
    assert all(path.stat().st_mode & stat.S_IROTH for path in (tmp_path / "new").rglob("*"))
    bare = ["/usr/bin/python3", "-S", "-E", "-c", "import pcn_sip._proxy.signalling, pcn_sip._proxy.upkeep"]
    subprocess.run(bare, cwd=folder, check=True)
