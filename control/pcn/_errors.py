"""Errors that name their cause and their fix. Commands print them; routes send them as problem documents."""

from collections.abc import Iterable
from dataclasses import dataclass


class PcnError(Exception):
    """The base of every error that this package raises on purpose."""

    status = 500
    """The HTTP status with which pcnd reports it."""

    code = "error"
    """The cause as a word that never changes, for programs. The manual of the REST API lists them."""

    def __init__(self, *args: object, code: str | None = None) -> None:
        super().__init__(*args)
        self.code = code or self.code


@dataclass(frozen=True)
class Problem:
    """One fault in the settings. `field` is a dotted path such as `links.wan.excess.rate`."""

    field: str
    message: str

    def __str__(self) -> str:
        return f"{self.field}: {self.message}" if self.field else self.message


class SettingsError(PcnError):
    """Settings, or a request, were refused. Nothing has changed."""

    status = 422
    code = "invalid"

    def __init__(self, problems: Iterable[Problem], source: str = "") -> None:
        self.problems = tuple(problems)
        prefix = f"{source}: " if source else ""
        super().__init__("\n".join(f"{prefix}{problem}" for problem in self.problems))


class NotFoundError(PcnError):
    """There is no link, flow or peer of that name."""

    status = 404
    code = "not_found"


class ConflictError(PcnError):
    """The request is well formed, but something else holds what it needs.

    With the code `duplicate_flow`, `flow_id` names the flow that is already admitted.
    """

    status = 409
    code = "conflict"

    def __init__(self, *args: object, code: str | None = None, flow_id: str | None = None) -> None:
        super().__init__(*args, code=code)
        self.flow_id = flow_id


class BlockedError(PcnError):
    """A flow was refused. Ask again after `retry_after` seconds."""

    status = 503
    code = "blocked"

    def __init__(self, message: str, retry_after: int = 1, *, code: str | None = None) -> None:
        super().__init__(message, code=code)
        self.retry_after = retry_after


class KernelError(PcnError):
    """The kernel refused an operation. `errno` is its error number, or 0."""

    code = "kernel_refused"

    def __init__(self, message: str, errno: int = 0) -> None:
        super().__init__(message)
        self.errno = errno


class StateError(PcnError):
    """The state directory or the pinned maps cannot be read or written. They are left as they were."""

    status = 507
    code = "state_unusable"


class AccessError(PcnError):
    """The token is missing or wrong, or its role does not allow the request."""

    status = 403
    code = "forbidden"


class UnreachableError(PcnError):
    """pcnd did not answer. A change that was on its way may or may not have been made."""

    code = "unreachable"
