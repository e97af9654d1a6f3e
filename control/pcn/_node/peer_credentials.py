"""How a boundary node and its peers know each other."""

import ssl
from collections.abc import Callable
from dataclasses import dataclass


@dataclass
class PeerCredentials:
    """Either may be replaced at any time."""

    token_for: Callable[[str], str | None]
    """What to present to the peer of that name."""
    tls: ssl.SSLContext | None
    """None trusts the system's authorities."""
