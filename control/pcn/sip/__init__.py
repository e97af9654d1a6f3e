"""From the SIP messages of a call to the flows that it needs, for any call server.

Kamailio loads a copy of this package under another name, in the system's Python. So it uses only the standard
library, and its imports are relative.
"""

from collections.abc import Iterable, Mapping

from ._media import Domain, MediaFlow
from ._message import Message
from ._negotiation import Negotiation

__all__ = ["Call", "MediaFlow"]


class Call:
    """Follows one call's offers, answers and forks. It does no I/O, and no message makes it raise.

    `sites` has the prefixes behind each edge. `rates` has, by kind of media, the bit/s to ask for where the
    SDP does not say.
    """

    def __init__(self, sites: Mapping[str, Iterable[str]], rates: Mapping[str, int] | None = None) -> None:
        self._domain = Domain(sites, rates)
        self._negotiation: Negotiation | None = None

    def receive(self, message: bytes, sender: str) -> None:
        """Each message from either party, beginning with the INVITE, and the IP address that it came from."""
        parsed = Message(message, sender)
        if parsed.starts_call and (self._negotiation is None or not self._negotiation.began_with(parsed)):
            self._negotiation = Negotiation.of(parsed)
        elif self._negotiation:
            self._negotiation.receive(parsed)

    def send(self, message: bytes) -> None:
        """A message as it goes on. Only a server that rewrites SDP needs this."""
        if self._negotiation:
            self._negotiation.send(Message(message))

    def flows(self) -> list[MediaFlow]:
        """Those that should now be admitted."""
        return list(self._negotiation.plan(self._domain).flows.values()) if self._negotiation else []

    def gaps(self) -> list[str]:
        """Why some of its media may go unprotected."""
        return self._negotiation.plan(self._domain).gaps if self._negotiation else []
