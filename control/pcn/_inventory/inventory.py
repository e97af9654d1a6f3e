"""The inventory file: where the nodes are, and the settings that they share."""

import os
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from pcn._errors import SettingsError
from pcn._rules.domain import DomainSettings
from pcn._rules.edge.addresses import parse_url
from pcn._rules.edge.settings import EdgeSettings
from pcn._rules.section import FieldError, Section, blame, parse
from pcn._rules.settings import Name
from pcn._rules.settings_file import read_toml

MAX_NODES = 4096

# Stand-ins for what each node has of its own, so that the shared keys can be checked without a node.
_OWN_EDGE_KEYS = {"name": "any", "inside": "any", "outside": (), "prefixes": "::/0", "tunnel_address": "::1"}


def _check_path(path: str) -> str:
    if not path or "\0" in path:
        raise ValueError("must be the path of a file")
    return path


FilePath = Annotated[str, AfterValidator(_check_path)]


class Credentials(Section):
    token_file: FilePath | None = None
    ca_file: FilePath | None = None


class NodeEntry(Credentials):
    url: Annotated[str, AfterValidator(parse_url)] | None = None
    socket: FilePath | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.url is None) == (self.socket is None):
            raise blame("url", "give either url or socket")
        return self


class Inventory(Credentials):
    """Its own `token_file` and `ca_file` serve the nodes that name none."""

    domain: DomainSettings | None = None
    edge: dict[str, Any] = {}
    nodes: Annotated[dict[Name, NodeEntry], Field(max_length=MAX_NODES)]

    @field_validator("edge")
    @classmethod
    def _check_edge(cls, shared: dict[str, Any]) -> dict[str, Any]:
        if own := shared.keys() & _OWN_EDGE_KEYS:
            raise blame(min(own), "differs from node to node, so it belongs in each node's own settings")
        try:
            return parse(EdgeSettings, shared | _OWN_EDGE_KEYS).model_dump(mode="json", include=set(shared))
        except SettingsError as error:
            raise FieldError(*error.problems) from None

    @model_validator(mode="after")
    def _check_nodes(self) -> Self:
        if not self.nodes:
            raise blame("nodes", "list at least one, as [nodes.NAME] with a url")
        names: dict[str | None, str] = {}
        for name, node in self.nodes.items():
            if (twin := names.setdefault(node.url or node.socket, name)) != name:
                raise blame(f"nodes.{name}", f"has the same address as {twin}; list each node once")
            if node.url and not (node.token_file or self.token_file):
                message = "a url needs a token; set token_file here, or at the top of the file for all nodes"
                raise blame(f"nodes.{name}.token_file", message)
        return self


def load_inventory(path: Path) -> Inventory:
    return parse(Inventory, read_toml(path), os.fspath(path))
