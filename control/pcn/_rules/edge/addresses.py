"""Addresses, prefixes and URLs as people write them, and the peer that an address is behind."""

import re
from collections.abc import Iterable, Mapping
from ipaddress import IPv4Address, IPv4Network, IPv6Address, IPv6Network, ip_address, ip_interface
from typing import Annotated
from urllib.parse import urlsplit

from pydantic import PlainSerializer, PlainValidator, WithJsonSchema

from pcn._paths import DEFAULT_PORT

AnyAddress = IPv4Address | IPv6Address
AnyPrefix = IPv4Network | IPv6Network

_BRACKETED = re.compile(r"^\[([^]]*)\]")
_ENDPOINT = re.compile(r"(\[[^]]*\]|[^:]+):([^:]*)")


def _bare(value: object) -> str:
    """Without the brackets that IPv6 has in URLs and in SIP."""
    if not isinstance(value, str | AnyAddress | AnyPrefix) or "%" in str(value):
        raise ValueError
    return _BRACKETED.sub(r"\1", str(value).strip())


def parse_address(value: object) -> AnyAddress:
    if isinstance(value, IPv4Address):
        return value
    try:
        text = _bare(value)
        address = ip_address(text.removesuffix("/128" if ":" in text else "/32"))
    except ValueError:
        example = '"198.18.1.10" or "2001:db8::10"'
        raise ValueError(f"{value!r:.60} is not an IP address; write it like {example}") from None
    # A dual-stack socket names an IPv4 caller so, and its packets are IPv4.
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address


def split_port(endpoint: str) -> tuple[str, str | None]:
    """The address and port of "198.18.1.10:5004" or "[2001:db8::10]:5004", both still unchecked."""
    match = _ENDPOINT.fullmatch(endpoint.strip())
    return (match[1], match[2]) if match else (endpoint, None)


def _is_address(text: str) -> bool:
    try:
        return bool(ip_address(text))
    except ValueError:
        return False


def parse_url(text: str) -> str:
    """Where a pcnd listens, with the scheme and the port that were left out."""
    url = text.strip()
    if "://" not in url:
        url = f"http://[{url}]" if ":" in url and _is_address(url) else f"http://{url}"
    try:
        parts = urlsplit(url)
        plain = url.isascii() and url.isprintable() and not set(url) & set(" ?#@")
        if plain and parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
            parts.hostname.encode("idna")  # Refuses what no resolver would take.
            # A path, or https with a host name, is how a reverse proxy on the scheme's own port is named.
            is_proxy = parts.path.strip("/") or (parts.scheme == "https" and not _is_address(parts.hostname))
            return url.rstrip("/") if parts.port or is_proxy else f"{url.rstrip('/:')}:{DEFAULT_PORT}"
    except ValueError:
        pass
    raise ValueError(f'must be where pcnd listens, like "http://198.19.0.2:{DEFAULT_PORT}", with no password')


def parse_prefix(value: object) -> AnyPrefix:
    try:
        written = ip_interface(_bare(value))
    except ValueError:
        raise ValueError(f'{value!r:.60} is not a prefix; write it like "198.18.1.0/24"') from None
    if written.ip != written.network.network_address:
        raise ValueError(f'{value!r} has host bits set; write "{written.network}", or "{written.ip}" alone')
    return written.network


_AS_TEXT = PlainSerializer(str, return_type=str, when_used="json")
Address = Annotated[
    AnyAddress,
    PlainValidator(parse_address),
    _AS_TEXT,
    WithJsonSchema({"type": "string", "format": "ipvanyaddress", "examples": ["198.18.1.10"]}),
]
Prefix = Annotated[
    AnyPrefix,
    PlainValidator(parse_prefix),
    _AS_TEXT,
    WithJsonSchema({"type": "string", "format": "ipvanynetwork", "examples": ["198.18.1.0/24"]}),
]


def endpoint(address: AnyAddress | str, port: int) -> str:
    if not port:
        return str(address)
    return f"[{address}]:{port}" if ":" in str(address) else f"{address}:{port}"


class PrefixOwners:
    """Longest-prefix match from an address to names, at one look-up for each prefix length in use."""

    def __init__(self, prefixes_by_name: Mapping[str, Iterable[AnyPrefix]]) -> None:
        self._owners: dict[tuple[int, int, int], tuple[str, ...]] = {}
        for name, prefixes in prefixes_by_name.items():
            for prefix in set(prefixes):
                host_bits = prefix.max_prefixlen - prefix.prefixlen
                place = (prefix.version, host_bits, int(prefix.network_address) >> host_bits)
                self._owners[place] = (*self._owners.get(place, ()), name)
        self._host_bits = sorted({host_bits for _, host_bits, _ in self._owners})

    def owners(self, address: AnyAddress) -> tuple[str, ...]:
        for host_bits in self._host_bits:
            if names := self._owners.get((address.version, host_bits, int(address) >> host_bits)):
                return names
        return ()

    def twins(self) -> dict[str, frozenset[str]]:
        """For each edge of a site that has several, the others: they share a prefix, or a twin."""
        sites: dict[str, frozenset[str]] = {}
        for names in {names for names in self._owners.values() if len(names) > 1}:
            site = frozenset(names).union(*(sites.get(name, ()) for name in names))
            sites.update(dict.fromkeys(site, site))
        return {name: site - {name} for name, site in sites.items()}
