"""Who may use which route. It is decided before a request's body is read."""

import hashlib
import hmac
from collections.abc import Mapping
from typing import Literal, cast

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from pcn_api._problems import problem_response

Role = Literal["admin", "read-only", "flows-only", "peer"]

_READING = ("GET", "HEAD")


def _is_under(path: str, prefix: str) -> bool:
    return path == prefix or path.startswith(f"{prefix}/")


def is_public(method: str, path: str) -> bool:
    return method in _READING and (path in ("/healthz", "/", "/docs") or _is_under(path, "/static"))


def allows(role: Role, method: str, path: str) -> bool:
    if role == "admin":
        return True
    if _is_under(path, "/v1/peer"):
        return role == "peer"
    if role == "flows-only":
        may_read = path == "/v1/events" or _is_under(path, "/v1/aggregates")
        return _is_under(path, "/v1/flows") or (may_read and method in _READING)
    return role == "read-only" and method in _READING


def _digest(token: str) -> bytes:
    """Of one length, so that a comparison reveals nothing about the token's."""
    return hashlib.sha256(token.encode()).digest()


class Keyring:
    def __init__(self, tokens: Mapping[Role, str]) -> None:
        self.set_tokens(tokens)

    def set_tokens(self, tokens: Mapping[Role, str]) -> None:
        self._digests = {role: _digest(token) for role, token in tokens.items()}

    def role_of(self, headers: Headers) -> Role | None:
        scheme, _, token = headers.get("authorization", "").partition(" ")
        offered = _digest(token.strip())
        matches = [role for role, digest in self._digests.items() if hmac.compare_digest(offered, digest)]
        return matches[0] if matches and scheme.lower() == "bearer" else None


def caller_role(scope: Scope) -> Role | None:
    """None for a caller with no token on a public route. On the Unix socket every caller is the admin."""
    return cast(Role | None, scope.get("state", {}).get("role", "admin"))


class RequireToken:
    """Puts the caller's role in the request's state."""

    def __init__(self, app: ASGIApp, keyring: Keyring) -> None:
        self._app, self._keyring = app, keyring

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path = scope["method"], scope["path"]
        role = self._keyring.role_of(Headers(scope=scope))
        scope.setdefault("state", {})["role"] = role
        answer = self._app
        if is_public(method, path):
            pass
        elif role is None:
            detail = (
                "this route needs one of pcnd's tokens, as `Authorization: Bearer TOKEN` or with --token-file"
            )
            answer = problem_response(401, detail, {"WWW-Authenticate": "Bearer"})
        elif not allows(role, method, path):
            answer = problem_response(403, f"the {role} token does not allow {method} {path:.200}")
        await answer(scope, receive, send)
