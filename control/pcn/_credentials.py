"""Reads the files that hold tokens and trusted certificates."""

import os
import ssl
from pathlib import Path

from pcn._errors import PcnError

_MAX_TOKEN_FILE_BYTES = 4096


def read_token(path: Path) -> str:
    try:
        with path.open("rb") as file:
            token = file.read(_MAX_TOKEN_FILE_BYTES).decode("utf-8-sig", errors="replace").strip()
    except OSError as error:
        raise PcnError(f"cannot read the token file {path}: {error.strerror}") from None
    if not token or not token.isascii() or not token.isprintable():
        raise PcnError(f"{path} must hold a token: one line of ASCII text")
    return token


def trusting(ca_file: str | os.PathLike[str] | None) -> ssl.SSLContext:
    """Trust the certificates in that file, or else the system's."""
    try:
        return ssl.create_default_context(cafile=ca_file)
    except OSError as error:
        raise PcnError(f"cannot read certificates from {ca_file}: {error.strerror}") from None
