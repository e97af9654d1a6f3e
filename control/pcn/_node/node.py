"""One machine's PCN: its settings, its links in the kernel, and its boundary role if it has one."""

import os
import ssl
import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pcn._dataplane.attach import Attachments
from pcn._dataplane.loader import LoaderName
from pcn._dataplane.pins import DEFAULT_PIN_DIR, Pins
from pcn._dataplane.privileges import missing_privileges
from pcn._errors import ConflictError, KernelError
from pcn._flow_methods import FlowMethods
from pcn._node.alarms import Alarms
from pcn._node.events import Events
from pcn._node.footprint import Footprint
from pcn._node.link_reports import LinkReports
from pcn._node.marking import LiveLink, Marking
from pcn._node.new_interfaces import newly_placed_links, refuse_unknown_interfaces
from pcn._node.peer_credentials import PeerCredentials
from pcn._node.queues import Queues
from pcn._node.store import Store
from pcn._node.surroundings import route_warnings
from pcn._node.watcher import Watcher
from pcn._paths import DEFAULT_STATE_DIR
from pcn._rules.counters import Counters
from pcn._rules.edge.aggregate import Aggregate
from pcn._rules.edge.flow import Flow, FlowPage, FlowQuery, FlowRequest
from pcn._rules.link import LinkSettings
from pcn._rules.merge_patch import merge_patch
from pcn._rules.section import parse
from pcn._rules.settings import Settings, find_link, parse_settings
from pcn._rules.status import Alarm, LinkStats, Status
from pcn._rules.verdict import assess
from pcn._version import VERSION

if TYPE_CHECKING:
    from pcn._node.edge.edge import Edge, EdgeRole

_FLEETING_PINS = (
    "the BPF file system was mounted in this process's own mount namespace, so marking will stop when "
    "pcnd does; mount one beforehand (mount -t bpf bpf DIR) and name it with --pin-dir"
)


class Node(FlowMethods):
    """What pcnd serves, for use as a library. Needs root; one at a time for a state directory.

    `settings` replace the stored ones. Each change is stored, and takes effect whole or raises PcnError.
    Any thread of the same network namespace may call it. Marking goes on after `close`.
    `peer_token` is sent to every peer, or is a function that gives the token for a peer's name.
    """

    def __init__(
        self,
        settings: Settings | Mapping[str, Any] | None = None,
        *,
        state_dir: str | os.PathLike[str] = DEFAULT_STATE_DIR,
        pin_dir: str | os.PathLike[str] = DEFAULT_PIN_DIR,
        loader: LoaderName = "libbpf",
        peer_token: str | Callable[[str], str | None] | None = None,
        peer_tls: ssl.SSLContext | None = None,
    ) -> None:
        given = None if settings is None else parse_settings(settings)
        if lacking := missing_privileges():
            raise KernelError(f"cannot load BPF programs: {lacking}")
        self._lock = threading.RLock()
        self._started = datetime.now(UTC)
        self._loader = loader
        self._events = Events()
        self._alarms = Alarms(self._events.publish)
        token_for = peer_token if callable(peer_token) else lambda _: peer_token
        self._credentials = PeerCredentials(token_for, peer_tls)
        self._role: EdgeRole | None = None
        with ExitStack() as held:
            self._store = held.enter_context(closing(Store(Path(state_dir))))
            stored = self._store.load_settings()
            self._settings = stored or Settings()
            self._is_stored = stored is not None
            refuse_unknown_interfaces(given or self._settings, self._settings)
            self._pins = held.enter_context(closing(Pins.of_this_namespace(Path(pin_dir))))
            self._attachments = Attachments(self._pins.directory)
            self._footprint = Footprint(Path(state_dir), self._pins)
            self._footprint.refuse_lost_programs()
            if self._pins.format_of("edge") is not None or "edge" in self._attachments.roles():
                self._edge_role()  # Refuses newer pins before the marker is replaced.
            self._marking = held.enter_context(closing(Marking(self._pins, self._attachments, loader)))
            self._marking.fill_new_maps(stored or given or self._settings)
            self._queues = Queues(self._pins, self._alarms)
            self._reports = LinkReports(
                self._marking, self._attachments, self._alarms, self._events, self._queues
            )
            held.callback(lambda: self._role.close() if self._role else None)
            watcher = Watcher(lambda message: self._alarms.report("node_fault", "interfaces", message))
            held.callback(watcher.close)
            self.put_config(given or self._settings)
            watcher.start(self._follow_interfaces, self._sample)
            self._held = held.pop_all()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._held.close()

    def config(self) -> Settings:
        return self._settings

    def put_config(self, settings: Settings | Mapping[str, Any]) -> Settings:
        """Replace all the settings."""
        parsed = parse_settings(settings)
        with self._lock:
            self._change(parsed, recheck=parsed.links)
        return parsed

    def links(self) -> dict[str, LinkSettings]:
        return dict(self._settings.links)

    def link(self, name: str) -> LinkSettings:
        return find_link(self._settings, name)

    def put_link(self, name: str, link: LinkSettings | Mapping[str, Any]) -> LinkSettings:
        """Add a link, or replace its settings. Its counters go on."""
        return self._put_link(name, link)

    def patch_link(self, name: str, changes: Mapping[str, Any]) -> LinkSettings:
        """Change some of a link's settings, as a JSON merge patch does: None removes a key."""
        with self._lock:
            return self._put_link(name, merge_patch(self.link(name).to_dict(), changes))

    def _put_link(self, name: str, link: object) -> LinkSettings:
        with self._lock:
            self._change(self._with_links(self._settings.links | {name: link}), recheck={name})
            return self.link(name)

    def delete_link(self, name: str) -> None:
        with self._lock:
            self.link(name)
            self._change(self._with_links({n: link for n, link in self.links().items() if n != name}), ())

    def link_stats(self, name: str) -> LinkStats:
        with self._lock:
            self.link(name)
            self._reports.inspect(name)
            return self._reports.stats(name, self._settings.domain)

    def alarms(self) -> list[Alarm]:
        return self._alarms.current()

    def status(self) -> Status:
        with self._lock:
            settings = self._settings
            self._reports.inspect_some()
            status = Status(
                version=VERSION,
                loader=self._loader,
                started=self._started,
                domain=settings.domain,
                links=[self._reports.stats(name, settings.domain) for name in settings.links],
                edge=settings.edge.name if settings.edge else None,
                aggregates=self.aggregates() if settings.edge else [],
                alarms=self.alarms(),
                warnings=[
                    *self._marking.notes,
                    *([_FLEETING_PINS] if self._pins.is_fleeting else []),
                    *route_warnings(settings),
                ],
            )
        status.protection = assess(settings, status)
        return status

    def flow(self, flow_id: str) -> Flow:
        edge = self._edge
        return edge.loop.submit(edge.ingress.flow, flow_id).result()

    def patch_flow(self, flow_id: str, changes: Mapping[str, Any]) -> Flow:
        edge = self._edge
        return edge.loop.submit(partial(edge.ingress.change, flow_id, dict(changes))).result()

    def delete_flow(self, flow_id: str) -> None:
        """Release a flow, admitted or terminated."""
        edge = self._edge
        edge.loop.submit(edge.ingress.release, flow_id).result()

    def aggregate(self, peer: str) -> Aggregate:
        edge = self._edge
        return edge.loop.submit(edge.points.aggregate, peer).result()

    def aggregates(self) -> list[Aggregate]:
        edge = self._edge
        return edge.loop.submit(edge.points.aggregates).result()

    def _add_flow(self, request: dict[str, Any]) -> Flow:
        edge = self._edge
        return edge.loop.submit(edge.ingress.admit, parse(FlowRequest, request)).result()

    def _flow_page(self, query: dict[str, Any]) -> FlowPage:
        edge = self._edge
        return edge.loop.submit(edge.ingress.page, parse(FlowQuery, query)).result()

    @property
    def _edge(self) -> "Edge":
        if not (edge := self._role and self._role.edge):
            message = "this is not a boundary node; add an [edge] table to its settings"
            raise ConflictError(message, code="not_an_edge")
        return edge

    def _edge_role(self) -> "EdgeRole":
        """Imported on first use, so that an interior node is spared it."""
        if self._role is None:
            from pcn._dataplane.edge.programs import EdgePrograms
            from pcn._node.edge.edge import EdgeRole

            programs = EdgePrograms(self._pins, self._attachments, self._loader)
            self._role = EdgeRole(
                programs,
                self._store,
                self._events.publish,
                self._alarms,
                self._credentials,
                self._link_counters,
            )
        return self._role

    def _link_counters(self, name: str) -> Counters | None:
        """From the edge's loop, which must not wait for the lock."""
        with suppress(KeyError):  # The link is being added or removed.
            return self._marking.maps.tallies.read(name)[0]
        return None

    def _with_links(self, links: Mapping[str, object]) -> Settings:
        return parse_settings(dict(self._settings) | {"links": links})

    def _change(self, settings: Settings, recheck: Collection[str]) -> None:
        previous = self._settings
        refuse_unknown_interfaces(settings, previous)
        with ExitStack() as undo:
            undo.callback(self._marking.abandon)
            prepared = self._marking.prepare(settings, newly_placed_links(settings, previous), recheck)
            undo.callback(self._queues.restore, previous)
            self._queues.apply(settings, previous)
            if role := self._edge_role() if settings.edge else self._role:
                undo.callback(role.abandon)
                role.prepare(settings, has_stored_flows=bool(previous.edge))
            # Unchanged settings are not written, so a node can restart on a full disk.
            if settings != previous or not self._is_stored:
                self._store.save_settings(settings, forget_flows=bool(settings.edge) != bool(previous.edge))
                self._is_stored = True
            undo.pop_all()
        self._settings = settings
        try:
            if role:
                role.commit()
        finally:
            self._commit(prepared)
        if settings != previous:
            self._events.publish("settings_changed")

    def _commit(self, prepared: dict[str, LiveLink]) -> None:
        self._marking.commit(self._settings, prepared)
        self._queues.commit()
        self._reports.follow()
        self._footprint.note()

    def _follow_interfaces(self) -> None:
        with self._lock:
            self._commit(self._marking.prepare(self._settings, (), self._settings.links))
            if self._role:
                self._role.interfaces_changed()
            self._footprint.note()

    def _sample(self) -> None:
        with self._lock:
            if hindered := self._marking.hindered():  # No message tells that a hook has come free.
                self._commit(self._marking.prepare(self._settings, (), hindered))
            self._reports.sample()
            if self._role:
                self._role.report_faults()
