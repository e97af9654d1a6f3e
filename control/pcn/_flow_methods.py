"""The methods for flows that `Client` and `Node` have in common, so that a program can use either."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

from pcn._rules.edge.flow import DEFAULT_PAGE_SIZE, Flow, FlowPage, FlowState


def _given(fields: Mapping[str, object]) -> dict[str, Any]:
    return {key: value for key, value in fields.items() if value is not None}


class FlowMethods(ABC):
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
        emergency: bool = False,
        burst: int | str | None = None,
        label: str | None = None,
    ) -> Flow:
        """Ask for a flow to be admitted. Raises BlockedError if it is not."""
        ends = {"src": src, "dst": dst, "protocol": protocol, "src_port": src_port, "dst_port": dst_port}
        options = {"rate": rate, "priority": priority, "ecn": ecn, "dscp": dscp, "ttl": ttl}
        # An older pcnd refuses keys that it does not know.
        newer = {"emergency": emergency or None, "burst": burst, "label": label}
        return self._add_flow(ends | options | _given(newer))

    @abstractmethod
    def patch_flow(self, flow_id: str, changes: Mapping[str, Any]) -> Flow:
        """Change a flow in place, as a JSON merge patch does. Only added load can raise BlockedError."""

    def flows(
        self, state: FlowState | None = None, *, page_size: int = DEFAULT_PAGE_SIZE, label: str | None = None
    ) -> Iterator[Flow]:
        """Every flow, oldest first, fetched a page at a time."""
        query = _given({"limit": page_size, "state": state, "label": label})
        while True:
            page = self._flow_page(query)
            yield from page.items
            if page.next is None:
                return
            query["cursor"] = page.next

    @abstractmethod
    def _add_flow(self, request: dict[str, Any]) -> Flow: ...

    @abstractmethod
    def _flow_page(self, query: dict[str, Any]) -> FlowPage: ...
