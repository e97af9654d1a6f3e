"""The base of every settings table, and the one way in which a table's faults become a SettingsError."""

from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

from pydantic import BaseModel, BeforeValidator, ConfigDict, ValidationError, model_validator
from pydantic_core import ErrorDetails

from pcn._errors import Problem, SettingsError
from pcn._rules.text import nearest, printable, suggestion

MAX_PROBLEMS = 20


class FieldError(ValueError):
    """Raised by a table's validator to blame keys of that table, given as dotted paths below it."""

    def __init__(self, *problems: Problem) -> None:
        super().__init__("; ".join(map(str, problems)))
        self.problems = problems


def blame(field: str, message: str) -> FieldError:
    return FieldError(Problem(field, message))


class _StrayTable(Problem):
    """A table within a table that has none such: what TOML makes of a name with a dot in it."""


def _unknown_key(key: str, value: object, known: list[str]) -> Problem:
    message = f"unknown key; {suggestion(key, known)}"
    if not isinstance(value, Mapping) or nearest(key, known):
        return Problem(printable(key[:80]), message)
    while len(value) == 1 and len(key) < 80:
        [(inner, below)] = value.items()
        if inner in known or not isinstance(below, Mapping):
            break
        key, value = f"{key}.{inner}", below
    is_whole_table = not value or any(inner in known for inner in value)
    return (_StrayTable if is_whole_table else Problem)(printable(key[:80]), message)


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    MAIN_KEY: ClassVar[str | None] = None
    """The key that is meant when a bare value stands in place of the table."""

    @model_validator(mode="before")
    @classmethod
    def _check_keys(cls, table: Any) -> Any:
        if cls.MAIN_KEY and isinstance(table, str | int | float | list):
            return {cls.MAIN_KEY: table}
        if isinstance(table, Mapping):
            known = [field.alias or name for name, field in cls.model_fields.items()]
            if unknown := [key for key in table if key not in known][:MAX_PROBLEMS]:
                raise FieldError(*(_unknown_key(str(key), table[key], known) for key in unknown))
        return table

    def to_dict(self) -> dict[str, Any]:
        """The table as JSON values, without the keys that are not set."""
        return self.model_dump(mode="json", exclude_none=True)


def _fold(value: Any) -> Any:
    return value.strip().lower().replace("_", "-") if isinstance(value, str) else value


AnyCase = BeforeValidator(_fold)
"""Annotate a Literal of lower-case words with this to accept them in any letter case."""


def _listed(value: Any) -> Any:
    if isinstance(value, str):
        return value.replace(",", " ").split() or [value]
    return value if value is None or isinstance(value, list | tuple) else [value]


OneOrMany = BeforeValidator(_listed)
"""Annotate a tuple with this to accept one item without a list, or text such as "EF, AF41"."""

_PLAIN_MESSAGES = {
    "missing": "this key is required",
    "model_type": "must be a table of keys and values",
    "model_attributes_type": "must be a table of keys and values",
    "dict_type": "must be a table of keys and values",
    "int_type": "must be a whole number",
    "float_type": "must be a number",
    "string_type": "must be text, in quotes",
    "tuple_type": "must be a list",
}


def _located(problem: Problem, path: list[str]) -> Problem:
    message = problem.message
    if isinstance(problem, _StrayTable) and len(path) == 2:
        message = f'a name with a dot needs quotes; write [{path[0]}."{path[1]}.{problem.field}"]'
    return Problem(".".join(filter(None, [*path, problem.field])), message)


def problems_of(error: ErrorDetails) -> list[Problem]:
    if error["type"] == "default_factory_not_called":  # only an echo of another key's fault
        return []
    path = [printable(str(part)[:80]) for part in error["loc"] if part != "[key]"]
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, FieldError):
        return [_located(problem, path) for problem in cause.problems]
    message = (
        str(cause) if isinstance(cause, ValueError) else _PLAIN_MESSAGES.get(error["type"], error["msg"])
    )
    message = message.replace("Input should", "must")
    if error["type"] == "literal_error":
        message += f", not {error['input']!r:.80}"
    return [Problem(".".join(path), printable(message))]


Model = TypeVar("Model", bound=BaseModel)


def parse(model: type[Model], table: object, source: str = "") -> Model:
    """Validate a table. `source`, a file's name, goes in front of each problem."""
    try:
        return model.model_validate(table)
    except ValidationError as invalid:
        problems = [problem for error in invalid.errors() for problem in problems_of(error)]
        raise SettingsError(problems[:MAX_PROBLEMS], source) from None
