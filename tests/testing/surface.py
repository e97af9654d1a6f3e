"""The public Python surface as text. To pin what has been added: python -m tests.testing.surface"""

import importlib
import inspect
import re
import typing
from pathlib import Path

from pydantic import BaseModel

MODULES = ("pcn", "pcn.lab", "pcn.sip", "pcn.testing")
PINS = Path(__file__).with_name("surface.txt")

# A user gets these from other calls, and never makes one.
_NOT_CONSTRUCTED = r"pcn\.lab\.(?!Lab$|Count$)|pcn\.sip\.MediaFlow|pcn\.testing\."
_SPECIAL = ("__call__", "__enter__", "__exit__")


def pinned():
    return {name: parameters for name, *parameters in map(str.split, PINS.read_text().splitlines())}


def current():
    """From each dotted name to its parameters. `*` comes before the keyword-only, `=` after the optional."""
    surface = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            surface |= _entries(f"{module.__name__}.{name}", getattr(module, name))
    return surface


def is_compatible(old, new):
    (old_positional, old_keywords), (new_positional, new_keywords) = map(_split, (old, new))
    in_place = [word.rstrip("=") for word in new_positional[: len(old_positional)]]
    kept = all(word in new or f"{word}=" in new for word in (*old_positional, *old_keywords))
    added = {*new_positional, *new_keywords} - {*old}
    is_optional = all(word.endswith("=") or word.startswith("*") for word in added)
    return in_place == [word.rstrip("=") for word in old_positional] and kept and is_optional


def _split(parameters):
    end = parameters.index("*") if "*" in parameters else len(parameters)
    return parameters[:end], parameters[end + 1 :]


def _entries(path, thing):
    if not inspect.isclass(thing):
        return {path: _parameters(thing) if inspect.isfunction(inspect.unwrap(thing)) else []}
    if issubclass(thing, BaseModel):
        return _fields(path, thing) | ({f"{path}.to_dict": []} if hasattr(thing, "to_dict") else {})
    is_made = inspect.isfunction(thing.__init__) and not re.match(_NOT_CONSTRUCTED, path)
    entries = {path: _parameters(thing.__init__) if is_made else []}
    for owner in (each for each in thing.__mro__ if each.__module__.startswith("pcn")):
        assigned = re.findall(r"self\.(\w+)(?=[\w., ]*(?::[^=\n]+)? = )", inspect.getsource(owner))
        for name in (*vars(owner), *inspect.get_annotations(owner), *assigned):
            if not name.startswith("_") or name in _SPECIAL:
                member = getattr(thing, name, None)
                entries[f"{path}.{name}"] = _parameters(member) if inspect.isfunction(member) else []
    return entries


def _fields(path, model):
    """Keyword-only and optional, so that a model may gain fields. Nested models go by their path."""
    entries = {path: ["*", *(f"{name}=" for name in model.model_fields)]}
    for name, field in model.model_fields.items():
        for nested in _models_in(field.annotation):
            entries |= _fields(f"{path}.{name}", nested)
    return entries


def _models_in(annotation):
    if not typing.get_args(annotation) and inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in typing.get_args(annotation):
        yield from _models_in(argument)


def _parameters(function):
    words = []
    for each in inspect.signature(function).parameters.values():
        if each.kind >= each.KEYWORD_ONLY and "*" not in words:
            words.append("*")
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            words.append("*args" if each.kind == each.VAR_POSITIONAL else "**kwargs")
        elif each.name != "self":
            words.append(each.name + "=" * (each.default is not each.empty))
    return words


if __name__ == "__main__":
    old, new = pinned(), current()
    grown = {name: words for name, words in new.items() if is_compatible(old.get(name, words), words)}
    PINS.write_text("".join(f"{' '.join([name, *words])}\n" for name, words in sorted((old | grown).items())))
