"""A typed client of pcnd's REST API."""

import os
from collections.abc import Iterator, Mapping
from typing import Any, Self
from urllib.parse import quote

from pcn._client.connection import Connection
from pcn._paths import DEFAULT_SOCKET
from pcn._rules.edge.aggregate import Aggregate, AggregateList
from pcn._rules.edge.flow import DEFAULT_PAGE_SIZE, Flow, FlowPage, FlowState
from pcn._rules.link import LinkSettings
from pcn._rules.section import Section
from pcn._rules.settings import Settings
from pcn._rules.status import Alarm, AlarmList, Event, LinkStats, Status


class Client:
    """`address` is the path of pcnd's Unix socket, or an http or https URL, which also needs a `token`.

    Every failure is a PcnError. Threads may share a client.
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

    def _request(self, method: str, path: str, json: Any = None, params: Any = None) -> Any:
        return self._connection.request(
            method, path, json.to_dict() if isinstance(json, Section) else json, params
        )

    def status(self) -> Status:
        return Status.model_validate(self._request("GET", "/v1/status"))

    def config(self) -> Settings:
        return Settings.model_validate(self._request("GET", "/v1/config"))

    def put_config(self, settings: Settings | Mapping[str, Any]) -> Settings:
        """Replace all the settings, whole or not at all."""
        return Settings.model_validate(self._request("PUT", "/v1/config", settings))

    def links(self) -> dict[str, LinkSettings]:
        tables = self._request("GET", "/v1/links")
        return {name: LinkSettings.model_validate(table) for name, table in tables.items()}

    def link(self, name: str) -> LinkSettings:
        return LinkSettings.model_validate(self._request("GET", _link_path(name)))

    def put_link(self, name: str, link: LinkSettings | Mapping[str, Any]) -> LinkSettings:
        """Add a link, or replace its settings. Its counters go on."""
        return LinkSettings.model_validate(self._request("PUT", _link_path(name), link))

    def patch_link(self, name: str, changes: Mapping[str, Any]) -> LinkSettings:
        """Change some of a link's settings, as a JSON merge patch does: None removes a key."""
        return LinkSettings.model_validate(self._request("PATCH", _link_path(name), changes))

    def delete_link(self, name: str) -> None:
        self._request("DELETE", _link_path(name))

    def link_stats(self, name: str) -> LinkStats:
        return LinkStats.model_validate(self._request("GET", f"{_link_path(name)}/stats"))

    def alarms(self) -> list[Alarm]:
        return AlarmList.model_validate(self._request("GET", "/v1/alarms")).items

    def events(self, *, recent: int = 0, after: int | None = None) -> Iterator[Event]:
        """Events from now until pcnd stops. Start `recent` events back, or `after` an event's id."""
        headers = {} if after is None else {"Last-Event-ID": str(after)}
        lines = self._connection.stream_lines("/v1/events", {"recent": recent}, headers)
        return (Event.model_validate_json(line[5:]) for line in lines if line.startswith("data:"))

    def add_flow(
        self,
        src: str,
        dst: str,
        *,
        rate: int | str,
        protocol: int | str = "udp",
        src_port: int | None = None,
        dst_port: int | None = None,
        priority: int = 0,
        ecn: bool = False,
        dscp: int | str | None = None,
        ttl: float | str | None = None,
    ) -> Flow:
        """Ask for a flow to be admitted. Raises BlockedError if it is not."""
        body = {"src": src, "dst": dst, "protocol": protocol, "src_port": src_port, "dst_port": dst_port}
        options = {"rate": rate, "priority": priority, "ecn": ecn, "dscp": dscp, "ttl": ttl}
        return Flow.model_validate(self._request("POST", "/v1/flows", json=body | options))

    def flow(self, flow_id: str) -> Flow:
        return Flow.model_validate(self._request("GET", f"/v1/flows/{quote(flow_id, safe='')}"))

    def flows(self, state: FlowState | None = None, *, page_size: int = DEFAULT_PAGE_SIZE) -> Iterator[Flow]:
        """Every flow, oldest first, fetched a page at a time."""
        params: dict[str, int | str] = {"limit": page_size, **({"state": state} if state else {})}
        while True:
            page = FlowPage.model_validate(self._request("GET", "/v1/flows", params=params))
            yield from page.items
            if page.next is None:
                return
            params["cursor"] = page.next

    def delete_flow(self, flow_id: str) -> None:
        """Release a flow, admitted or terminated."""
        self._request("DELETE", f"/v1/flows/{quote(flow_id, safe='')}")

    def aggregate(self, peer: str) -> Aggregate:
        return Aggregate.model_validate(self._request("GET", f"/v1/aggregates/{quote(peer, safe='')}"))

    def aggregates(self) -> list[Aggregate]:
        return AggregateList.model_validate(self._request("GET", "/v1/aggregates")).items


def _link_path(name: str) -> str:
    return f"/v1/links/{quote(name, safe='', errors='replace').replace('.', '%2E')}"
