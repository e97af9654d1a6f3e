"""Who may use which route. It is decided before a request's body is read."""

import hashlib
from collections.abc import Mapping
from functools import partial
from typing import Literal, NamedTuple, cast

from starlette.datastructures import Headers
from starlette.types import ASGIApp, Receive, Scope, Send

from pcn._errors import AccessError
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
        may_read = path in ("/v1/events", "/v1/admission") or _is_under(path, "/v1/aggregates")
        return _is_under(path, "/v1/flows") or (may_read and method in _READING)
    return role == "read-only" and method in _READING


class Tokens(NamedTuple):
    """A peer that is in `of_peers` has those tokens in place of the peer role's, which the others share."""

    of_roles: Mapping[Role, tuple[str, ...]]
    of_peers: Mapping[str, tuple[str, ...]]

    def of_peer(self, name: str) -> tuple[str, ...]:
        return self.of_peers.get(name) or self.of_roles.get("peer", ())


def digest_of(token: str) -> bytes:
    """Only digests are compared, so the time taken reveals nothing about a token."""
    return hashlib.sha256(token.encode()).digest()


def offered_digest(headers: Headers) -> bytes:
    scheme, _, token = headers.get("authorization", "").partition(" ")
    return digest_of(token.strip()) if scheme.lower() == "bearer" else b""


class Keyring:
    def __init__(self, tokens: Tokens) -> None:
        self.set_tokens(tokens)

    def set_tokens(self, tokens: Tokens) -> None:
        self._tokens = tokens
        self._roles: dict[bytes, Role] = {
            digest_of(token): role for role, held in tokens.of_roles.items() for token in held
        }
        self._roles |= {digest_of(token): "peer" for held in tokens.of_peers.values() for token in held}

    def role_of(self, digest: bytes) -> Role | None:
        return self._roles.get(digest)

    def is_of_peer(self, digest: bytes, name: str) -> bool:
        return digest in map(digest_of, self._tokens.of_peer(name))

    def token_for(self, peer: str) -> str | None:
        """What this node sends to that peer. Any thread may ask."""
        return next(iter(self._tokens.of_peer(peer)), None)


def caller_role(scope: Scope) -> Role | None:
    """None for a caller with no token on a public route. On the Unix socket every caller is the admin."""
    return cast(Role | None, scope.get("state", {}).get("role", "admin"))


def require_sender(scope: Scope, sender: str) -> None:
    """A peer may speak only in its own name."""
    if caller_role(scope) == "peer" and not scope["state"]["is_token_of"](sender):
        raise AccessError(f"this token is not the one that this node holds for {sender!r:.80}")


class RequireToken:
    """Puts the caller's role in the request's state."""

    def __init__(self, app: ASGIApp, keyring: Keyring) -> None:
        self._app, self._keyring = app, keyring

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        method, path = scope["method"], scope["path"]
        digest = offered_digest(Headers(scope=scope))
        role = self._keyring.role_of(digest)
        scope.setdefault("state", {}).update(role=role, is_token_of=partial(self._keyring.is_of_peer, digest))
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
