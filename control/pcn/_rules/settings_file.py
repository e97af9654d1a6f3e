"""Reading settings, scenario and inventory files as people and their editors save them."""

import codecs
import json
import os
import re
import tomllib
from pathlib import Path
from typing import Any

from pcn._errors import Problem, SettingsError
from pcn._rules.settings import Settings, parse_settings

MAX_FILE_BYTES = 4 * 2**20
_MAX_KEY_DOTS = 16
_MAX_TABLES = 100_000

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NOT_UTF8 = re.compile("[\udc80-\udcff]+")
_NOT_ASCII = re.compile(r"[^\x00-\x7f]+")
_BEFORE_COMMENT = re.compile(r"""^(?:"(?:\\.|[^"\\])*+"|'[^']*+'|[^#])*+""")
# An unclosed string matches too, so that no part of the text is scanned twice.
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\[\s\S]|[^"\\]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']|'(?!''))*+'{0,5}"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*+'?"
    r"|#.*"
)
_LONG_KEY = re.compile(rf"(?:\.[^.=,\n]*+){{{_MAX_KEY_DOTS}}}")
_CODE_FENCE = re.compile(r"\A(\s*+)```\w*+ *+(\n.*\n)```\s*+\Z", re.DOTALL)
"""Around a file that was pasted from Markdown. Its lines are kept, so that errors number them rightly."""
_YAML_START = re.compile(r"(?:\s*+#.*+)*+\s*+(?:---|%YAML|[\w-]++:\s)")


class _Unreadable(Exception):
    pass


def _decode(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return content.decode(encoding)
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.removeprefix(codecs.BOM_UTF8).decode(errors="surrogateescape")


def _as_western(text: str) -> str:
    """Reads each byte that was not UTF-8 in the commonest legacy code page."""
    return _NOT_UTF8.sub(
        lambda run: run[0].encode(errors="surrogateescape").decode("cp1252", errors="replace"), text
    )


def _refuse_other_code_pages(text: str) -> None:
    """A comment may be in any. A name is read only where it looks Western: an accented letter or two."""
    for number, line in enumerate(text.split("\n"), 1):
        if _NOT_UTF8.search(line):
            before_comment = _BEFORE_COMMENT.findall(line)[0]
            for run in filter(_NOT_UTF8.search, _NOT_ASCII.findall(before_comment)):
                if len(run) > 2 or not all(c.isalpha() or c.isspace() for c in _as_western(run)):
                    raise _Unreadable(f"line {number} is in an unknown code page; save the file as UTF-8")


def _once_each(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise _Unreadable(f"has the key {key!r:.80} twice in one table; keep one")
        table[key] = value
    return table


def _from_json(text: str) -> dict[str, Any]:
    try:
        return dict(json.loads(text, object_pairs_hook=_once_each))
    except ValueError as error:
        raise _Unreadable(f"is not valid JSON: {error}") from None


def _from_toml(text: str) -> dict[str, Any]:
    if _YAML_START.match(text):
        raise _Unreadable('looks like YAML; write it as TOML, as in rate = "80Mbit", or as JSON')
    # tomllib takes about a kilobyte for each table, and the square of a dotted key's length.
    outline = _STRING_OR_COMMENT.sub(lambda skipped: "\n" * skipped[0].count("\n"), text)
    if key := _LONG_KEY.search(outline):
        line = outline.count("\n", 0, key.start()) + 1
        raise _Unreadable(f"is nested too deeply: the key on line {line} has {_MAX_KEY_DOTS} dots or more")
    if sum(map(outline.count, ".[{")) > _MAX_TABLES:
        raise _Unreadable(f"has more than {_MAX_TABLES:,} tables, so it is not a settings file")
    try:
        return tomllib.loads(text)
    except ValueError as error:
        lacks_quotes = str(error).startswith(("Invalid value", "Expected newline", "Unclosed inline table"))
        hint = '; text needs straight quotes, as in rate = "80Mbit"' if lacks_quotes else ""
        raise _Unreadable(f"is not valid TOML: {error}{hint}") from None


def read_toml(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The tables of a TOML or JSON file, whatever its text encoding and line ends."""

    def refusal(message: str) -> SettingsError:
        return SettingsError([Problem("", message)], os.fspath(path))

    try:
        with Path(path).open("rb") as file:
            content = file.read(MAX_FILE_BYTES + 1)
        if len(content) > MAX_FILE_BYTES:
            raise refusal(f"is larger than {MAX_FILE_BYTES // 2**20} MiB, so it is not a settings file")
        text = re.sub(r"\r+\n?", "\n", _decode(content)).rstrip("\x1a")
        _refuse_other_code_pages(text)
        # No-break spaces come with text that is pasted from a web page.
        text = _as_western(text).replace("\N{NO-BREAK SPACE}", " ")
        text = _CODE_FENCE.sub(r"\1\2", text)
        return _from_json(text) if text.lstrip().startswith("{") else _from_toml(text)
    except _Unreadable as error:
        raise refusal(str(error)) from None
    except OSError as error:
        raise refusal(f"cannot be read: {error.strerror}") from None
    except UnicodeError:
        raise refusal("is not text; save it as UTF-8") from None
    except RecursionError:
        raise refusal("is nested too deeply") from None


def load_settings(path: str | os.PathLike[str]) -> Settings:
    """Read and check a settings file. Raises SettingsError, naming the file and the key or line."""
    return parse_settings(read_toml(path), os.fspath(path))


def load_replacement(path: str | os.PathLike[str]) -> Settings:
    """For a running node, which a file that a failed copy left empty must not wipe."""
    if not (table := read_toml(path)):
        message = "is empty; to remove all settings, give a file with the one line [links]"
        raise SettingsError([Problem("", message)], os.fspath(path))
    return parse_settings(table, os.fspath(path))
