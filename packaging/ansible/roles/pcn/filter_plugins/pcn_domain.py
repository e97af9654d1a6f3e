"""What follows for one node from the whole inventory."""

import hashlib
import hmac
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any
from urllib.parse import quote

from ansible.errors import AnsibleFilterError

PORT = 5670
SHORTEST_SECRET = 16

Variables = Mapping[str, Any]


def describe_nodes(hostvars: Mapping[str, Variables], names: Sequence[str]) -> dict[str, Variables]:
    """What the nodes need to know of each other."""
    nodes: dict[str, Variables] = {}
    for name in names:
        host = hostvars[name]
        address = str(host.get("pcn_address") or host.get("ansible_host") or name)
        listen = f"[{address}]:{PORT}" if ":" in address else f"{address}:{PORT}"
        nodes[name] = {
            "listen": listen,
            "url": host.get("pcn_url") or f"http://{listen}",
            "site": host.get("pcn_site"),
            "tunnel_address": host.get("pcn_tunnel_address"),
        }
    return nodes


def peers_of(nodes: Mapping[str, Variables], name: str) -> list[str]:
    """Two edges of one site are not each other's peers."""
    site = nodes[name]["site"]
    return [] if site is None else [peer for peer in nodes if nodes[peer]["site"] not in (None, site)]


def edge_tables(nodes: Mapping[str, Variables], name: str, sites: Variables, keys: Variables) -> Variables:
    """[edge], with these further `keys`, and [peers]. An interior node has neither."""

    def addresses(each: str) -> dict[str, Any]:
        site, tunnel = nodes[each]["site"], nodes[each]["tunnel_address"]
        if site not in sites:
            raise AnsibleFilterError(f"{each} has the pcn_site {site!r}, which pcn_sites does not list")
        return {"prefixes": sites[site], **({"tunnel_address": tunnel} if tunnel else {})}

    if nodes[name]["site"] is None:
        if keys["inside"]:
            raise AnsibleFilterError(f"{name} has pcn_inside, so it needs a pcn_site too")
        return {}
    peers = {peer: {"url": nodes[peer]["url"], **addresses(peer)} for peer in peers_of(nodes, name)}
    return {"edge": {**keys, "name": name, **addresses(name)}, "peers": peers}


def token_files(nodes: Mapping[str, Variables], name: str, secret: str | Sequence[str]) -> dict[str, str]:
    """By their paths in the state directory: one token to read any node, and one for each pair of peers."""
    secrets = [str(each) for each in (secret if isinstance(secret, list) else [secret])]
    if not 1 <= len(secrets) <= 2 or min(map(len, secrets)) < SHORTEST_SECRET:
        raise AnsibleFilterError(
            f"pcn_secret must be one or two texts of {SHORTEST_SECRET} characters or more"
        )

    def lines(*purpose: str) -> str:
        message = json.dumps(purpose).encode()
        return "".join(
            hmac.new(each.encode(), message, hashlib.sha256).hexdigest() + "\n" for each in secrets
        )

    files = {"read-only.token": lines("read-only")}
    for peer in peers_of(nodes, name):
        files[f"peer-tokens/{quote(peer, safe='')}.token"] = lines("peers", *sorted([name, peer]))
    return files


class FilterModule:
    def filters(self) -> dict[str, Callable[..., Any]]:
        return {f"pcn_{each.__name__}": each for each in (describe_nodes, edge_tables, token_files)}
