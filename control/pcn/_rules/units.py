"""Numbers, rates, depths and durations: how people write them, and how they are shown."""

import math
import re
from fractions import Fraction
from functools import lru_cache
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field, Strict, WithJsonSchema

NS_PER_SECOND = 10**9
MIN_RATE = 8_000
MAX_RATE = 800 * 10**9

_NUMBER = r"(?:\d[\d_]{0,30}(?:\.\d{0,30})?|\.\d{1,30})(?:[eE][+-]?\d{1,2})?"
_QUANTITY = re.compile(rf"\+?({_NUMBER})\s*([^\d\s].*)?")
_PREFIXES = {"": 1} | {letter: 1000**power for power, letter in enumerate("kmgt", 1)}
_PREFIXES |= {f"{letter}i": 1024**power for power, letter in enumerate("kmgt", 1)}
_PREFIXED = re.compile(r"([kmgt]i?)?(.*)", re.IGNORECASE | re.ASCII | re.DOTALL)
_TIME_UNITS_NS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_TIME_SPELLINGS_NS = {
    spelling: length_ns
    for spellings, length_ns in {
        "ns nsec nanosecond nanoseconds": 1,
        "us \N{MICRO SIGN}s \N{GREEK SMALL LETTER MU}s usec usecs microsecond microseconds": 10**3,
        "ms msec msecs millisecond milliseconds": 10**6,
        "s sec secs second seconds": NS_PER_SECOND,
        "m min mins minute minutes": 60 * NS_PER_SECOND,
        "h hr hrs hour hours": 3600 * NS_PER_SECOND,
        "d day days": 86_400 * NS_PER_SECOND,
        "w week weeks": 7 * 86_400 * NS_PER_SECOND,
    }.items()
    for spelling in spellings.split()
}
_TIME_TERM = re.compile(rf"({_NUMBER})\s*([^\W\d_]+)(?:,?\s+(?:and\s+)?)?")
_TIME_TERMS = re.compile(rf"(?:{_TIME_TERM.pattern}){{1,6}}+")
_CLOCK_TIME = re.compile(r"(\d{1,4}):([0-5]\d):([0-5]\d(?:\.\d{1,9})?)")


def _split(value: object, example: str) -> tuple[Fraction, str]:
    """A quantity's number and its unit, which is empty for a bare number."""
    if isinstance(value, int) and not isinstance(value, bool):
        return Fraction(value), ""
    if isinstance(value, float) and math.isfinite(value):
        return Fraction(str(value)), ""
    if isinstance(value, str) and (match := _QUANTITY.fullmatch(value.strip())):
        unit = match[2] or ""
        if unit.startswith(","):
            raise ValueError(f"{value!r:.60} has a comma; write decimals with a point, and no separators")
        return Fraction(match[1].replace("_", "")), unit.replace(" ", "")
    raise ValueError(f"cannot read {value!r:.60}; write it like {example}")


def _unprefixed(unit: str) -> tuple[str, str]:
    match = _PREFIXED.fullmatch(unit)
    assert match is not None
    return match[1] or "", match[2]


def _whole(amount: Fraction, value: object, unit: str) -> int:
    if amount.denominator != 1:
        raise ValueError(f"{value!r:.60} is not a whole number of {unit}")
    return int(amount)


def parse_rate(value: object) -> int:
    """A rate in bit/s, of any size."""
    example = '"80Mbit", "10MB/s" or 80000000'
    number, unit = _split(value, example)
    prefix, base = _unprefixed(unit)
    # tc reads "mbps" as bytes and most people as bits; only a contrast of case tells which is meant.
    if unit.lower().endswith("bps") and (unit.islower() or unit.isupper()):
        amount, scale = f"{float(number):g}", prefix.capitalize().replace("K", "k")
        raise ValueError(
            f"{value!r} means bytes to tc and bits to most people; "
            f'write "{amount}{scale}bit" for bits or "{amount}{scale}B/s" for bytes'
        )
    if base in ("B/s", "Bps") or base.lower() in ("byte/s", "bytes/s"):
        bits = 8
    elif base in ("b/s", "bps") or base.lower() in ("", "bit", "bits", "bit/s", "bits/s"):
        bits = 1
    else:
        raise ValueError(f"{unit!r:.40} is not a unit of rate; write it like {example}")
    return _whole(number * _PREFIXES[prefix.lower()] * bits, value, "bit/s")


def _parse_meter_rate(value: object) -> int:
    rate = parse_rate(value)
    if not MIN_RATE <= rate <= MAX_RATE:
        hint = ' (a bare number is bit/s; add a unit, as in "80Mbit")' if rate < MIN_RATE else ""
        raise ValueError(f"must be from {format_rate(MIN_RATE)} to {format_rate(MAX_RATE)}{hint}")
    return rate


def parse_duration_ns(value: object) -> int:
    """Text with units of time. A bare number is refused: its unit would be a guess."""
    example = '"100ms", "3s" or "1h30m"'
    text = value.strip().lower() if isinstance(value, str) else ""
    if clock := _CLOCK_TIME.fullmatch(text):
        text = clock.expand(r"\1h\2m\3s")
    text = text.removeprefix("pt")  # ISO 8601, as Java and .NET print a duration
    if not _TIME_TERMS.fullmatch(text):
        _split(value, example)
        raise ValueError(f"{value!r:.60} needs a unit of time after each number; write it like {example}")
    terms = _TIME_TERM.findall(text)
    if unknown := [unit for _, unit in terms if unit not in _TIME_SPELLINGS_NS]:
        raise ValueError(f"{unknown[0]!r:.40} is not a unit of time; write it like {example}")
    length_ns = sum(Fraction(number.replace("_", "")) * _TIME_SPELLINGS_NS[unit] for number, unit in terms)
    return _whole(Fraction(length_ns), value, "nanoseconds")


def format_duration(duration_ns: int) -> str:
    return next(f"{duration_ns // ns}{unit}" for unit, ns in _TIME_UNITS_NS.items() if duration_ns % ns == 0)


def _parse_duration(value: object) -> str:
    return format_duration(parse_duration_ns(value))


def lasting(shortest: str, longest: str) -> AfterValidator:
    """Annotate a Duration with this to bound it."""

    def check(duration: str) -> str:
        if not parse_duration_ns(shortest) <= parse_duration_ns(duration) <= parse_duration_ns(longest):
            raise ValueError(f"must be from {shortest} to {longest}")
        return duration

    return AfterValidator(check)


def parse_depth(value: object) -> int | str:
    """Bytes as an integer, or time as text, so that it follows the meter's rate."""
    example = '"20ms", "64kB" or 64000'
    number, unit = _split(value, example)
    if unit.lower() in _TIME_SPELLINGS_NS and unit.lower() != "m":  # tc reads "1m" as a megabyte
        return _parse_duration(value)
    prefix, base = _unprefixed(unit)
    if base == "b":
        raise ValueError(f'{value!r} could be bits or bytes; write "{float(number):g}{prefix}B" for bytes')
    if unit and base != "B" and base.lower() not in ("byte", "bytes"):
        raise ValueError(f"{unit!r:.40} is not a unit of bytes or time; write it like {example}")
    return _whole(number * _PREFIXES[prefix.lower()], value, "bytes")


@lru_cache(maxsize=4096)
def depth_in_bytes(depth: int | str, rate: int) -> int:
    return depth if isinstance(depth, int) else parse_duration_ns(depth) * rate // (8 * NS_PER_SECOND)


def _scaled(amount: float, unit: str) -> str:
    for prefix in ("", "k", "M", "G"):
        if abs(amount) < 999.95:
            return f"{amount:.4g} {prefix}{unit}"
        amount /= 1000
    return f"{amount:.4g} T{unit}"


def format_rate(rate: float) -> str:
    """Rounded, for people."""
    return _scaled(rate, "bit/s")


def format_bytes(count: float) -> str:
    """Rounded, for people."""
    return _scaled(count, "B")


def _unquoted(value: object) -> object:
    """Shells, templates and dial plans give every number as text, and some languages as a float."""
    if isinstance(value, str) and re.fullmatch(rf"[+-]?{_NUMBER}", value.strip()):
        number = Fraction(value.strip().replace("_", ""))
        return int(number) if number.denominator == 1 else float(number)
    return int(value) if isinstance(value, float) and value.is_integer() and abs(value) < 2**53 else value


def _from_percent(value: object) -> object:
    if isinstance(value, str) and value.rstrip().endswith("%"):
        percent = _unquoted(value.rstrip()[:-1])
        return percent / 100 if isinstance(percent, int | float) else value
    return _unquoted(value)


def _number_or_text(description: str, *examples: object) -> WithJsonSchema:
    kinds = [{"type": "integer"}, {"type": "string"}]
    return WithJsonSchema({"anyOf": kinds, "description": description, "examples": list(examples)})


Quotable = BeforeValidator(_unquoted)
"""Annotate a strict number with this to accept it as text too. After its bounds, or the schema loses them."""
Integer = Annotated[int, Strict(), Quotable]
Number = Annotated[float, Strict(), Quotable]
Share = Annotated[float, Strict(), Field(ge=0, le=1), BeforeValidator(_from_percent)]
Rate = Annotated[
    int, BeforeValidator(_parse_meter_rate), _number_or_text("bit/s, or text with a unit", "80Mbit")
]
Depth = Annotated[
    int | str,
    BeforeValidator(parse_depth),
    _number_or_text("bytes, or time at the meter's rate", "20ms", "64kB"),
]
Duration = Annotated[str, BeforeValidator(_parse_duration)]
"""Kept as text such as "100ms", so that output reads back; `parse_duration_ns` gives its length."""
