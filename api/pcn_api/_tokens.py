"""The token files, which are generated where they are missing."""

import logging
import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path

from pcn._credentials import read_token
from pcn._errors import PcnError
from pcn_api._access import Role

_SHORTEST_SAFE_LENGTH = 16

_log = logging.getLogger(__name__)


def load_tokens(files: Mapping[Role, Path]) -> dict[Role, str]:
    tokens: dict[Role, str] = {}
    for role, path in files.items():
        if not os.path.lexists(path):
            _generate(path)
            _log.info("generated the %s token in %s", role, path)
        token = read_token(path)
        if twin := next((other for other, taken in tokens.items() if taken == token), None):
            raise PcnError(f"the {role} token in {path} is also the {twin} token; give each role its own")
        if path.stat().st_mode & 0o007:
            _log.warning("anyone on this machine can read the %s token; run: chmod 600 %s", role, path)
        if len(token) < _SHORTEST_SAFE_LENGTH:
            _log.warning("the %s token is short enough to guess; delete %s to have one generated", role, path)
        tokens[role] = token
    return tokens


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
