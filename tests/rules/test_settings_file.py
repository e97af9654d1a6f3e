"""Settings as people save them."""

import pytest

from pcn import SettingsError, load_settings
from pcn._rules.merge_patch import merge_patch
from pcn._rules.settings_file import load_replacement

CLEAN = """\
# Zürich office
[domain]
encoding = "psdm"
dscp = ["EF"]

[links.wan]
excess = { rate = "80Mbit" }
"""

SAVED_AS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.encode("utf-16"),
    "UTF-16 big-endian": f"\ufeff{CLEAN}".encode("utf-16-be"),
    "UTF-16 with no mark": CLEAN.encode("utf-16-le"),
    "UTF-32": CLEAN.encode("utf-32"),
    "Windows code page": CLEAN.encode("cp1252"),
    "DOS code page": CLEAN.encode("cp850"),
    "Japanese code page": CLEAN.replace("Zürich", "東京").encode("shift_jis"),
    "no-break spaces": CLEAN.replace(" = ", "\xa0=\xa0").encode(),
    "a legacy comment after a key": CLEAN.replace('"psdm"', '"psdm" # "Москва"').encode("cp1251", "replace"),
    "CRLF": CLEAN.replace("\n", "\r\n").encode(),
    "CR": CLEAN.replace("\n", "\r").encode(),
    "other letter case": CLEAN.replace("psdm", "PSDM").replace("EF", "ef").encode(),
    "one DSCP": CLEAN.replace('["EF"]', "46").encode(),
    "a bare rate": CLEAN.replace('{ rate = "80Mbit" }', '"80Mbit"').encode(),
    "dots in a comment": f"# {'.' * 70}\n{CLEAN}".encode(),
    "JSON": b' {"domain": {"encoding": "psdm"}, "links": {"wan": {"excess": {"rate": 8e7}}}, "edge": null}',
    "exponent": CLEAN.replace('"80Mbit"', "8e7").encode(),
}


@pytest.fixture
def load(tmp_path):
    def load(content):
        (tmp_path / "pcn.toml").write_bytes(content)
        return load_settings(tmp_path / "pcn.toml")

    return load


@pytest.mark.parametrize("form", SAVED_AS)
def test_it_reads_as_the_clean_file_does(load, form):
    assert load(SAVED_AS[form]).to_dict() == load(CLEAN.encode()).to_dict()


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (CLEAN.replace('"EF"', "184").encode(), r"domain\.dscp.*write 46"),
        (CLEAN.replace('"80Mbit"', "80Mbit").encode(), "line 7.*straight quotes"),
        (CLEAN.replace('"psdm"', "“psdm”").encode(), "line 3.*straight quotes"),
        (b"\xff\xfe\x00", "is not text"),
        (b"a = " + b"[" * 100_000, "nested too deeply|not valid TOML"),
        (b"#" * 2**23, "larger than"),
        (b"\n" + b"a." * 40_000 + b"a = 1", "the key on line 2 has 16 dots"),
        (b"[" + b'"=" . ' * 40_000 + b"a]", "the key on line 1 has 16 dots"),
        (b"".join(b"a%d.b.c = 1\n" % n for n in range(60_000)), "more than 100,000 tables"),
        (b"# Office\n\nlinks:\n  wan: {}", "looks like YAML"),
        (b'{"links": {},\n}', "not valid JSON.*line 2"),
        (b'{"links": {"wan": {}, "wan": {}}}', "'wan' twice"),
        (b"[links.eth0.100]\nexcess = 8e7", r'needs quotes; write \[links."eth0.100"\]'),
        (b"[links.eth0.100.20.excess]\nrate = 8e7", r'write \[links."eth0.100.20"\]'),
        (b"[peers.east.example.org]\nurl = 'east'", r'write \[peers."east.example.org"\]'),
        (b"[links.wan.treshold]\nrate = 8e7", "did you mean 'threshold'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_an_error_gives_the_file_and_the_key_or_line(load, content, words):
    with pytest.raises(SettingsError, match=rf"pcn\.toml: .*({words})"):
        load(content)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(SettingsError, match=r"absent\.toml: cannot be read: No such file"):
        load_settings(tmp_path / "absent.toml")


@pytest.mark.parametrize(
    "content",
    ['[links."#Zürich"]'.encode("cp1252"), '[links."#Zürich"] # caf'.encode() + b"\xe9"],
    ids=["Western code page", "UTF-8 with a stray byte"],
)
def test_an_accented_name_is_kept(load, content):
    assert list(load(content).links) == ["#Zürich"]


@pytest.mark.parametrize(("name", "code_page"), [("Москва", "cp1251"), ("北京", "gbk"), ("表示", "cp932")])
def test_a_name_in_another_code_page_is_refused_and_not_garbled(load, name, code_page):
    with pytest.raises(SettingsError, match="line 2 is in an unknown code page; save the file as UTF-8"):
        load(f'\n[links."{name}"]'.encode(code_page))


def test_an_empty_file_replaces_nothing(tmp_path):
    path = tmp_path / "pcn.toml"
    path.write_text("\n")
    with pytest.raises(SettingsError, match="is empty"):
        load_replacement(path)
    path.write_text("[links]")
    assert load_replacement(path).links == {}


def test_a_bare_rate_in_a_patch_keeps_the_depth():
    patched = merge_patch({"excess": {"rate": 8000, "depth": "2s"}}, {"excess": "9kbit"})
    assert patched == {"excess": {"rate": "9kbit", "depth": "2s"}}


def test_a_file_pasted_with_its_markdown_fence_is_read_and_its_lines_keep_their_numbers(load):
    assert list(load(b'\n```toml\n[links.wan]\nexcess = "9Mbit"\n```\n').links) == ["wan"]
    with pytest.raises(SettingsError, match="line 3"):
        load(b"```\n[links.wan]\nexcess =\n```")
