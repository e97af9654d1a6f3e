"""Reads the files that hold tokens and trusted certificates."""

import os
import ssl
from pathlib import Path

from pcn._errors import PcnError

_MAX_TOKEN_FILE_BYTES = 4096


def read_tokens(path: Path) -> tuple[str, ...]:
    """One token, or two while one replaces the other. Both are accepted, and the first is sent."""
    try:
        with path.open("rb") as file:
            text = file.read(_MAX_TOKEN_FILE_BYTES).decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise PcnError(f"cannot read the token file {path}: {error.strerror}") from None
    tokens = tuple(filter(None, map(str.strip, text.splitlines())))
    # A comment, or a line of some other file, must never become a token.
    is_prose = len(tokens) == 2 and any(" " in token or token.startswith("#") for token in tokens)
    if is_prose or not 1 <= len(tokens) <= 2 or not all(t.isascii() and t.isprintable() for t in tokens):
        raise PcnError(
            f"{path} must hold a token: one line of ASCII text, and no comment. "
            "While it is being replaced, a second line may hold the other"
        )
    return tokens


def read_token(path: Path) -> str:
    return read_tokens(path)[0]


def trusting(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Trust the certificates in that file, or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise PcnError(f"cannot read certificates from {ca_file}: {error.strerror}") from None
