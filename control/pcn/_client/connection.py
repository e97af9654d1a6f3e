"""HTTP to pcnd, with each way of failing turned into the PcnError that explains it."""

import os
import ssl
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from typing import Any
from weakref import WeakSet

import httpx

from pcn import _errors
from pcn._credentials import trusting
from pcn._errors import BlockedError, ConflictError, PcnError, Problem, SettingsError, UnreachableError

_ERRORS_BY_STATUS: dict[int, type[PcnError]] = {
    401: _errors.AccessError,
    403: _errors.AccessError,
    404: _errors.NotFoundError,
    500: _errors.KernelError,
    507: _errors.StateError,
}


class Connection:
    def __init__(
        self, address: str, token: str | None, ca_file: str | os.PathLike[str] | None, timeout_seconds: float
    ) -> None:
        self._address, self._is_url = address, "://" in address
        token = (token or "").strip()
        if not (token.isascii() and token.isprintable()):
            raise _errors.AccessError("a token is one line of ASCII text; check the token's file")
        # Loading the system's certificates takes long. A context that has none trusts nobody.
        is_tls = address.lower().startswith("https:")
        trust = trusting(ca_file) if is_tls else ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        # Idle connections go before pcnd closes them, so that no request meets one that is closing.
        limits = httpx.Limits(keepalive_expiry=2)

        def open_pool() -> httpx.Client:
            return httpx.Client(
                base_url=address if self._is_url else "http://pcnd",
                transport=httpx.HTTPTransport(trust, uds=None if self._is_url else address, limits=limits),
                headers={"Authorization": f"Bearer {token}"} if token else {},
                timeout=timeout_seconds,
                trust_env=False,
            )

        self._open_pool, self._streams = open_pool, WeakSet[httpx.Client]()
        with self._reaching():
            self._http = open_pool()

    def request(self, method: str, path: str, json: Any = None, params: Any = None) -> Any:
        with self._reaching():
            response = self._http.request(method, path, json=json, params=params)
        self._check(response)
        return self._decoded(response) if response.content else None

    def stream_lines(self, path: str, params: Mapping[str, int], headers: Mapping[str, str]) -> Iterator[str]:
        """The request is answered before this returns.

        A stream has a pool of its own. The garbage collector may close a dropped one at any moment, and
        would wait for ever for the lock of a pool that its thread is using.
        """
        with ExitStack() as on_failure, self._reaching():
            self._streams.add(pool := on_failure.enter_context(closing(self._open_pool())))
            response = pool.send(pool.build_request("GET", path, params=params, headers=headers), stream=True)
            if not response.is_success:
                response.read()
            self._check(response)
            on_failure.pop_all()
        return self._lines(pool, response)

    def _lines(self, pool: httpx.Client, response: httpx.Response) -> Iterator[str]:
        with self._reaching(), closing(pool), closing(response):
            yield from response.iter_lines()

    def close(self) -> None:
        for pool in (self._http, *self._streams):
            pool.close()

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except (httpx.HTTPError, httpx.InvalidURL) as error:
            cause = str(error) or type(error).__name__
            if "CERTIFICATE_VERIFY_FAILED" in cause:
                fix = "name the certificate of its authority with --ca-file"
            elif "Permission denied" in cause:
                fix = "run this as root (sudo), or as a member of the socket's group"
            elif self._is_url:
                fix = "check the URL, and that pcnd runs there with --listen"
            else:
                fix = "start pcnd, or say where it is with --socket or --url"
            raise UnreachableError(f"cannot reach pcnd at {self._address}: {cause}; {fix}") from None

    def _decoded(self, response: httpx.Response) -> Any:
        try:
            return response.json()
        except ValueError:
            raise UnreachableError(
                f"{self._address} answers with status {response.status_code}, but not as pcnd does"
            ) from None

    def _check(self, response: httpx.Response) -> None:
        if response.is_success:
            return
        problem = self._decoded(response)
        fields = problem if isinstance(problem, dict) else {}
        detail = str(fields.get("detail", f"{self._address} answers with status {response.status_code}"))
        error: PcnError
        if response.status_code == SettingsError.status and fields.get("errors"):
            error = SettingsError(Problem(each["field"], each["message"]) for each in fields["errors"])
        elif response.status_code == BlockedError.status:
            retry_after = response.headers.get("Retry-After", "")
            error = BlockedError(detail, int(retry_after) if retry_after.isdecimal() else 1)
        elif response.status_code == ConflictError.status:
            error = ConflictError(detail, flow_id=fields.get("flow_id"))
        else:
            error = _ERRORS_BY_STATUS.get(response.status_code, PcnError)(detail)
        error.code = fields.get("code") or error.code  # An older pcnd sends none.
        raise error
