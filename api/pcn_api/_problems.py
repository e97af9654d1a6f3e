"""Every error as a problem document (RFC 9457)."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, cast

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from pydantic_core import ErrorDetails
from starlette.exceptions import HTTPException

from pcn._errors import BlockedError, ConflictError, PcnError, Problem, SettingsError
from pcn._rules.section import MAX_PROBLEMS, problems_of
from pcn._rules.text import printable

MEDIA_TYPE = "application/problem+json"

# For the refusals of HTTP itself. An error of the node brings its own code.
_CODES = {
    400: "malformed",
    401: "unauthenticated",
    403: "forbidden",
    404: "no_route",
    405: "no_route",
    408: "too_slow",
    413: "too_large",
    422: "invalid",
    429: "too_many",
    431: "too_large",
}


class ProblemDocument(BaseModel):
    type: str = "about:blank"
    title: str
    status: int
    code: str = Field(description="The cause as a word that never changes, such as `pre_congested`")
    detail: str = Field(description="The cause and the fix")
    errors: list[Problem] | None = Field(default=None, description="With 422: each field at fault")
    flow_id: str | None = Field(default=None, description="With `duplicate_flow`: the flow already admitted")


def problem_response(
    status: int, detail: str, headers: Mapping[str, str] | None = None, cause: PcnError | None = None
) -> Response:
    errors = cause.problems if isinstance(cause, SettingsError) else ()
    document = ProblemDocument(
        title=HTTPStatus(status).phrase,
        status=status,
        code=cause.code if cause else _CODES.get(status, PcnError.code),
        detail="\n".join(map(printable, detail.split("\n"))),
        errors=[Problem(printable(each.field), printable(each.message)) for each in errors] or None,
        flow_id=cause.flow_id if isinstance(cause, ConflictError) else None,
    )
    return Response(document.model_dump_json(exclude_none=True), status, headers, MEDIA_TYPE)


def documented(description: str) -> dict[str, Any]:
    """An entry for a route's `responses`."""
    return {
        "description": description,
        "content": {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/ProblemDocument"}}},
    }


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, RequestValidationError):
        error = _as_settings_error(error)
    if isinstance(error, PcnError):
        headers = {"Retry-After": str(error.retry_after)} if isinstance(error, BlockedError) else None
        return problem_response(error.status, str(error), headers, error)
    if isinstance(error, HTTPException):
        is_unrouted = error.detail == HTTPStatus(error.status_code).phrase
        path = printable(request.scope["path"])
        unrouted = f"there is no route {request.method} {path:.200}; /docs lists them"
        return problem_response(error.status_code, unrouted if is_unrouted else error.detail, error.headers)
    return problem_response(500, "pcnd met an unexpected error; its log has the details")


def _as_settings_error(invalid: RequestValidationError) -> SettingsError:
    problems = []
    for error in invalid.errors()[:MAX_PROBLEMS]:
        if error["type"] == "json_invalid":
            where = f"at character {error['loc'][-1]}"
            problems.append(Problem("", f"the body is not JSON: {error['ctx']['error']} {where}"))
        elif error["loc"] == ("body",) and error["type"] == "missing":
            problems.append(Problem("", "this request needs a JSON object as its body"))
        else:  # The location begins with the part of the request: body, query or path.
            problems += problems_of(cast(ErrorDetails, error | {"loc": error["loc"][1:]}))
    return SettingsError(problems)


def explain_errors(app: FastAPI) -> None:
    for kind in (PcnError, RequestValidationError, HTTPException, Exception):
        app.add_exception_handler(kind, _explain)
