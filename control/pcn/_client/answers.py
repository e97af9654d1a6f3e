"""Reads pcnd's answers, also those of a newer pcnd, with keys, words and ranges that this release lacks.

pcnd has checked what it sends. So where a model refuses an answer, only the answer's shape is insisted on.
"""

from contextlib import suppress
from functools import cache
from types import UnionType
from typing import Annotated, Any, Literal, TypeVar, Union, cast, get_args, get_origin

from pydantic import BaseModel, TypeAdapter, ValidationError

from pcn._errors import PcnError

Answer = TypeVar("Answer")

_adapter = cache(TypeAdapter)


def read_answer(kind: type[Answer], answer: object) -> Answer:
    try:
        return cast(Answer, _read(kind, answer))
    except ValidationError:
        raise PcnError("pcnd's answer is not understood; use a `pcn` of the same release") from None


def _read(kind: Any, value: Any) -> Any:
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError:
        origin, parts = get_origin(kind), get_args(kind)
        if origin is Literal and isinstance(value, str):
            return value
        if origin is Annotated:
            return _read(parts[0], value)
        if origin in (Union, UnionType):
            for option in parts:
                with suppress(ValidationError):
                    return _read(option, value)
        elif origin in (list, tuple) and isinstance(value, list) and parts[1:] in ((), (...,)):
            return origin(_read(parts[0], item) for item in value)
        elif origin is dict and isinstance(value, dict):
            return {key: _read(parts[1], item) for key, item in value.items()}
        elif origin is None and issubclass(kind, BaseModel) and isinstance(value, dict):
            fields = kind.model_fields
            if all(name in value for name, field in fields.items() if field.is_required()):
                known = {n: _read(fields[n].rebuild_annotation(), value[n]) for n in fields.keys() & value}
                return kind.model_construct(**value | known)
        raise
