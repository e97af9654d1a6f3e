"""The token files, which are generated where they are missing."""

import logging
import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path
from urllib.parse import unquote

from pcn._credentials import read_tokens
from pcn._errors import PcnError
from pcn_api._access import Role, Tokens

_SHORTEST_SAFE_LENGTH = 16

_log = logging.getLogger(__name__)


def load_tokens(files: Mapping[Role, Path], peer_dir: Path | None) -> Tokens:
    holders: dict[str, str] = {}

    def read(path: Path, holder: str, shared: tuple[str, ...] = ()) -> tuple[str, ...]:
        tokens = read_tokens(path)
        for token in set(tokens).difference(shared):
            if (twin := holders.setdefault(token, holder)) != holder:
                raise PcnError(f"the {holder} token in {path} is also the {twin} token; give each its own")
        if path.stat().st_mode & 0o007:
            _log.warning("anyone on this machine can read the %s token; run: chmod 600 %s", holder, path)
        if min(map(len, tokens)) < _SHORTEST_SAFE_LENGTH:
            cure = "put the output of `openssl rand -hex 32` in"
            _log.warning("the %s token is short enough to guess; %s %s", holder, cure, path)
        return tokens

    of_roles = {}
    for role, path in files.items():
        if not os.path.lexists(path):
            _generate(path)
            _log.info("generated the %s token in %s", role, path)
        of_roles[role] = read(path, role)
    # The shared token may stand in a peer's file, so that the peer can move to its own with no gap.
    shared, peer_files = of_roles.get("peer", ()), _peer_files(peer_dir) if peer_dir else {}
    return Tokens(of_roles, {name: read(path, f"peer {name!r}", shared) for name, path in peer_files.items()})


def _peer_files(directory: Path) -> dict[str, Path]:
    """By the peer's name, which is percent-encoded where a file's name could not hold it."""
    try:
        paths = sorted(path for path in directory.iterdir() if not path.name.startswith("."))
    except OSError as error:
        raise PcnError(f"cannot read the peers' tokens in {directory}: {error.strerror}") from None
    for stray in (path for path in paths if path.suffix != ".token"):
        _log.warning("%s is ignored; a peer's token is in a file named PEER.token", stray)
    return {unquote(path.stem): path for path in paths if path.suffix == ".token"}


def _generate(path: Path) -> None:
    """The file appears whole, with mode 0600. Of two daemons that share it, the first wins."""
    try:
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile("w", dir=path.parent, prefix=".token-") as draft:
            print(secrets.token_urlsafe(32), file=draft, flush=True)
            os.fsync(draft.fileno())
            path.hardlink_to(draft.name)
    except FileExistsError:
        pass
    except OSError as error:
        raise PcnError(f"cannot create the token file {path}: {error.strerror}") from None
