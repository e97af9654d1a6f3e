"""The requests that a call server makes of one edge's pcnd."""

import json
import ssl
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from typing import Any
from urllib.parse import urlencode, urlsplit

TIMEOUT_SECONDS = 2
# pcnd says something on an event stream every 15 s.
_STREAM_TIMEOUT_SECONDS = 35
_MIN_RATE = 1_000

Json = dict[str, Any]


class Refusal(Exception):
    """pcnd said no, or said nothing. `code` is that of its problem document."""

    def __init__(self, reason: str, code: str = "unreachable", flow_id: str = "") -> None:
        super().__init__(reason)
        self.code, self.flow_id = code, flow_id


class Edge:
    def __init__(self, name: str, url: str, token: str, ca_file: Path | None) -> None:
        self.name = name
        self._url = urlsplit(url)
        if self._url.scheme not in ("http", "https") or not self._url.hostname or self._url.port == 0:
            raise ValueError('url must be like "http://198.19.0.1:5670"')
        self._headers = {"Authorization": f"Bearer {token}", "Content-Type": "application/json"}
        self._tls = ssl.create_default_context(cafile=ca_file) if self._url.scheme == "https" else None
        # Made on first use, which is after the proxy has forked.
        self._of_thread = threading.local()
        self._given_up_until = 0.0

    def check(self, dst: str, rate: int | None = None) -> None:
        """Raises Refusal unless a new flow to there would be admitted."""
        query = {"dst": dst, "rate": max(rate, _MIN_RATE)} if rate else {"dst": dst}
        self.ask("GET", f"/v1/admission?{urlencode(query)}")

    def flow(self, flow_id: str) -> Json | None:
        return self._unless_gone("GET", flow_id)

    def release(self, flow_id: str) -> None:
        self._unless_gone("DELETE", flow_id)

    def flows(self) -> Iterator[Json]:
        page = self.ask("GET", "/v1/flows")
        yield from page["items"]
        while page["next"] is not None:
            page = self.ask("GET", "/v1/flows?" + urlencode({"cursor": page["next"]}))
            yield from page["items"]

    def events(self) -> Iterator[Json]:
        """Those from now on, after a `missed` that stands for all before. Ends by raising Refusal."""
        try:
            with closing(self._connect(_STREAM_TIMEOUT_SECONDS)) as connection:
                connection.request("GET", "/v1/events", headers=self._headers)
                with connection.getresponse() as response:
                    if response.status != HTTPStatus.OK:
                        raise self._refusal(_object(response.read()))
                    yield {"kind": "missed"}
                    yield from (_object(line[5:]) for line in response if line.startswith(b"data:"))
        except (OSError, HTTPException, ValueError) as error:
            raise self._silence(error) from None
        raise self._silence("it closed the event stream")

    def ask(self, method: str, path: str, body: Json | None = None) -> Json:
        if time.monotonic() < self._given_up_until:  # Or a pcnd that hangs would soon hold every worker.
            raise self._silence("timed out")
        if not hasattr(self._of_thread, "connection"):
            self._of_thread.connection = self._connect(TIMEOUT_SECONDS)
        connection: HTTPConnection = self._of_thread.connection
        was_open = connection.sock is not None
        try:
            connection.request(method, path, json.dumps(body) if body else None, self._headers)
            response = connection.getresponse()
            answer = _object(response.read() or b"{}")
        except (OSError, HTTPException, ValueError) as error:
            connection.close()
            if isinstance(error, TimeoutError):
                self._given_up_until = time.monotonic() + TIMEOUT_SECONDS
            elif was_open:  # pcnd closes idle connections.
                return self.ask(method, path, body)
            raise self._silence(error) from None
        if response.status >= HTTPStatus.MULTIPLE_CHOICES:
            raise self._refusal(answer)
        return answer

    def _unless_gone(self, method: str, flow_id: str) -> Json | None:
        try:
            return self.ask(method, f"/v1/flows/{flow_id}")
        except Refusal as refusal:
            if refusal.code != "not_found":
                raise
            return None

    def _connect(self, timeout_seconds: float) -> HTTPConnection:
        if self._tls:
            return HTTPSConnection(self._url.netloc, timeout=timeout_seconds, context=self._tls)
        return HTTPConnection(self._url.netloc, timeout=timeout_seconds)

    def _refusal(self, problem: Json) -> Refusal:
        reason = f"{self.name}: {problem.get('detail')}"
        return Refusal(reason, problem.get("code", "error"), problem.get("flow_id", ""))

    def _silence(self, cause: object) -> Refusal:
        return Refusal(f"{self.name}: no answer from pcnd at {self._url.netloc}: {cause}")


def _object(text: bytes) -> Json:
    if not isinstance(value := json.loads(text), dict):
        raise ValueError("something else answers there")
    return value
