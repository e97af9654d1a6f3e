"""A hundred peers send a thousand reports a second, and HTTP's layers would cost more than all the rest.

So a report is taken straight from the wire if it comes whole, exactly as pcnd writes it, and would be
accepted. Anything else goes the ordinary way, which explains what is wrong with it.
"""

import asyncio
import re
from contextlib import suppress

from pydantic import ValidationError

from pcn._errors import PcnError
from pcn._node.served import ServedNode
from pcn._rules.edge.messages import REPORTS_PATH, Report
from pcn_api._access import Keyring, digest_of

_HEAD = re.compile(
    rb"POST %b HTTP/1\.1\r\nHost: [!-~]{1,300}\r\nAuthorization: Bearer ([!-~]{1,1000})\r\n"
    rb"Content-Type: application/json\r\nContent-Length: ([0-9]{1,4})\r\n\r\n" % REPORTS_PATH.encode()
)


class PlainReports:
    def __init__(self, node: ServedNode, keyring: Keyring) -> None:
        self._node, self._keyring = node, keyring
        self._taken: list[Report] = []

    def take(self, request: bytes, known_digest: bytes | None) -> bool:
        """`known_digest` is of the token that the connection was let in with."""
        head = _HEAD.match(request)
        if not head or len(request) != head.end() + int(head[2]):
            return False
        try:
            report = Report.model_validate_json(request[head.end() :])
        except ValidationError:
            return False
        digest = digest_of(head[1].decode())
        is_sender = digest == known_digest and self._keyring.is_of_peer(digest, report.sender)
        if not (is_sender and self._node.would_accept(report)):
            return False
        if not self._taken:  # Those that came together wake the edge's thread once.
            asyncio.get_running_loop().call_soon(self._hand_over)
        self._taken.append(report)
        return True

    def _hand_over(self) -> None:
        taken, self._taken = self._taken, []
        for report in taken:
            with suppress(PcnError):  # The settings have just changed.
                self._node.receive_report(report)
