"""A typed client of pcnd's REST API."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, Self
from urllib.parse import quote

from pcn._client.answers import Answer, read_answer
from pcn._client.connection import Connection
from pcn._flow_methods import FlowMethods
from pcn._paths import DEFAULT_SOCKET
from pcn._rules.edge.aggregate import Aggregate, AggregateList
from pcn._rules.edge.flow import Flow, FlowPage
from pcn._rules.link import LinkSettings
from pcn._rules.preview import Preview
from pcn._rules.section import Section
from pcn._rules.settings import Settings
from pcn._rules.status import Alarm, AlarmList, Event, LinkStats, Status


class Client(FlowMethods):
    """`address` is the path of pcnd's Unix socket, or an http or https URL, which also needs a `token`.

    Every failure is a PcnError. Threads may share a client. It also serves a newer pcnd: what is new in an
    answer is passed over, but settings keep their new keys, so that they can be sent back whole.
    """

    def __init__(
        self,
        address: str | os.PathLike[str] = DEFAULT_SOCKET,
        *,
        token: str | None = None,
        ca_file: str | os.PathLike[str] | None = None,
        timeout_seconds: float = 60,
    ) -> None:
        self._connection = Connection(os.fspath(address), token, ca_file, timeout_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._connection.close()

    def _ask(
        self, kind: type[Answer], method: str, path: str, json: Any = None, params: Any = None
    ) -> Answer:
        body = json.to_dict() if isinstance(json, Section) else json
        return read_answer(kind, self._connection.request(method, path, body, params))

    def status(self) -> Status:
        return self._ask(Status, "GET", "/v1/status")

    def config(self) -> Settings:
        return self._ask(Settings, "GET", "/v1/config")

    def put_config(self, settings: Settings | Mapping[str, Any]) -> Settings:
        """Replace all the settings, whole or not at all."""
        return self._ask(Settings, "PUT", "/v1/config", settings)

    def preview_config(self, settings: Settings | Mapping[str, Any], *, merge: bool = False) -> Preview:
        """What `put_config` would change, and the flows that it would end. With `merge`, give a patch."""
        return self._ask(Preview, "POST", "/v1/config/preview", settings, {"merge": merge})

    def links(self) -> dict[str, LinkSettings]:
        return self._ask(dict[str, LinkSettings], "GET", "/v1/links")

    def link(self, name: str) -> LinkSettings:
        return self._ask(LinkSettings, "GET", _link_path(name))

    def put_link(self, name: str, link: LinkSettings | Mapping[str, Any]) -> LinkSettings:
        """Add a link, or replace its settings. Its counters go on."""
        return self._ask(LinkSettings, "PUT", _link_path(name), link)

    def patch_link(self, name: str, changes: Mapping[str, Any]) -> LinkSettings:
        """Change some of a link's settings, as a JSON merge patch does: None removes a key."""
        return self._ask(LinkSettings, "PATCH", _link_path(name), changes)

    def delete_link(self, name: str) -> None:
        self._connection.request("DELETE", _link_path(name))

    def link_stats(self, name: str) -> LinkStats:
        return self._ask(LinkStats, "GET", f"{_link_path(name)}/stats")

    def alarms(self) -> list[Alarm]:
        return self._ask(AlarmList, "GET", "/v1/alarms").items

    def events(self, *, recent: int = 0, after: int | None = None) -> Iterator[Event]:
        """Events from now until pcnd stops. Start `recent` events back, or `after` an event's id."""
        headers = {} if after is None else {"Last-Event-ID": str(after)}
        lines = self._connection.stream_lines("/v1/events", {"recent": recent}, headers)
        return (Event.model_validate_json(line[5:]) for line in lines if line.startswith("data:"))

    def _add_flow(self, request: dict[str, Any]) -> Flow:
        return self._ask(Flow, "POST", "/v1/flows", json=request)

    def flow(self, flow_id: str) -> Flow:
        return self._ask(Flow, "GET", f"/v1/flows/{quote(flow_id, safe='')}")

    def _flow_page(self, query: dict[str, Any]) -> FlowPage:
        return self._ask(FlowPage, "GET", "/v1/flows", params=query)

    def patch_flow(self, flow_id: str, changes: Mapping[str, Any]) -> Flow:
        return self._ask(Flow, "PATCH", f"/v1/flows/{quote(flow_id, safe='')}", json=dict(changes))

    def delete_flow(self, flow_id: str) -> None:
        """Release a flow, admitted or terminated."""
        self._connection.request("DELETE", f"/v1/flows/{quote(flow_id, safe='')}")

    def aggregate(self, peer: str) -> Aggregate:
        return self._ask(Aggregate, "GET", f"/v1/aggregates/{quote(peer, safe='')}")

    def aggregates(self) -> list[Aggregate]:
        return self._ask(AggregateList, "GET", "/v1/aggregates").items


def _link_path(name: str) -> str:
    return f"/v1/links/{quote(name, safe='', errors='replace').replace('.', '%2E')}"
