"""sites.toml: the edges, the rates to fall back on, and which calls are emergency calls."""

import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from .._media import Domain, parse_address
from .._message import Message
from .edge import Edge

_QUANTITY = re.compile(r"([\d_.]+(?:e[+-]?\d{1,2})?) *(.*)", re.IGNORECASE)
_RATE_UNIT = re.compile(r"(?i:([kmgt]?)(i?))(?:(B/s|Bps|(?i:bytes?/s))|b/s|bps|(?i:bits?(?:/s)?))?")
_SECONDS = {"": 1, "ms": 0.001, "msec": 0.001, "s": 1, "sec": 1, "min": 60, "h": 3600}
_MAX_SECONDS = 366 * 24 * 3600
# RFC 7135, and the two of RFC 4412 that are for emergencies alone.
_DEFAULT_RATES = {"video": 2_000_000}
_EMERGENCY_NAMESPACES = ("esnet", "ets", "wps")


@dataclass(frozen=True)
class Emergency:
    numbers: tuple[str, ...]
    priority_sources: tuple[IPv4Network | IPv6Network, ...]

    def includes(self, invite: Message, request_uris: list[str]) -> bool:
        """By where the call is going. Its To header is whatever the caller likes."""
        for uri in map(str.lower, request_uris):
            dialled = uri if uri.startswith("urn:") else unquote(re.split("[@;]", uri.partition(":")[2])[0])
            # urn:service:sos.fire is a kind of urn:service:sos (RFC 5031).
            if dialled in self.numbers or (uri.startswith("urn:") and uri.partition(".")[0] in self.numbers):
                return True
        source = parse_address(invite.address)
        namespaces = {item.partition(".")[0].lower() for item in invite.items("resource-priority")}
        is_trusted = source is not None and any(source in prefix for prefix in self.priority_sources)
        return is_trusted and not namespaces.isdisjoint(_EMERGENCY_NAMESPACES)


class Settings:
    """Raises ValueError, with the file and the key at fault."""

    def __init__(self, path: Path) -> None:
        with _blaming(str(path)):
            tables = tomllib.loads(path.read_text())
            self.unknown_keys = sorted(tables.keys() - {"ttl", "silence", "rates", "emergency", "sites"})
            self.ttl_seconds = _seconds(tables, "ttl", "13h")
            self.silence_seconds = _seconds(tables, "silence", "30min")
            rates = {kind: _rate(kind, rate) for kind, rate in _table(tables, "rates").items()}
            self.emergency = _emergency(_table(tables, "emergency"))
            self.edges: dict[str, Edge] = {}
            prefixes = {}
            for name in _table(tables, "sites") or tables["sites"]:
                with _blaming(f"sites.{name}"):
                    site = _table(tables["sites"], name)
                    prefixes[name] = [str(ip_network(each)) for each in _texts(site["prefixes"])]
                    token = (path.parent / site["token_file"]).read_text().strip()
                    ca_file = path.parent / site["ca_file"] if "ca_file" in site else None
                    self.edges[name] = Edge(name, str(site["url"]), token, ca_file)
            self.domain = Domain(prefixes, _DEFAULT_RATES | rates)


@contextmanager
def _blaming(where: str) -> Iterator[None]:
    try:
        yield
    except KeyError as key:
        raise ValueError(f"{where}: the key {key} is missing") from None
    except (OSError, TypeError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None


def _table(tables: dict[str, Any], name: str) -> dict[str, Any]:
    if not isinstance(table := tables.get(name, {}), dict):
        raise ValueError(f"{name} must be a table")
    return table


def _texts(value: object) -> list[str]:
    return [str(each) for each in (value if isinstance(value, list) else [value])]


def _emergency(table: dict[str, Any]) -> Emergency:
    with _blaming("emergency"):
        if unknown := table.keys() - {"numbers", "resource_priority_from"}:
            raise ValueError(f"{min(unknown)} is not a key; the keys are numbers and resource_priority_from")
        numbers = tuple(each.lower() for each in _texts(table.get("numbers", [])))
        return Emergency(numbers, tuple(map(ip_network, _texts(table.get("resource_priority_from", [])))))


def _rate(kind: str, value: object) -> int:
    with _blaming(f"rates.{kind}"):
        quantity = _QUANTITY.fullmatch(str(value).strip())
        unit = quantity and _RATE_UNIT.fullmatch(quantity[2].replace(" ", ""))
        if not quantity or not unit:
            raise ValueError(f'cannot read {value!r}; write it like "88kbit"')
        scale: int = (1024 if unit[2] else 1000) ** " kmgt".index(unit[1].lower() or " ")
        if (rate := round(float(quantity[1]) * scale * (8 if unit[3] else 1))) < 1000:
            raise ValueError('must be at least 1 kbit/s (a bare number is bit/s; add a unit, as in "88kbit")')
        return rate


def _seconds(tables: dict[str, Any], key: str, default: str) -> float:
    with _blaming(key):
        quantity = _QUANTITY.fullmatch(str(tables.get(key, default)).strip())
        seconds = float(quantity[1]) * _SECONDS.get(quantity[2].lower(), 0) if quantity else 0
        if not 1 <= seconds <= _MAX_SECONDS:
            raise ValueError(f'must be from a second to a year, written like "{default}"')
        return seconds
