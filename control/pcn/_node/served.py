"""What pcnd needs of a node beyond the public methods. None of these waits, unless it says so."""

import ssl
import time
from concurrent.futures import Future
from functools import partial

from pcn._errors import PcnError
from pcn._node.events import Events
from pcn._node.node import Node
from pcn._rules.edge.flow import Admissible, AdmissionQuery, Flow, FlowPage, FlowQuery, FlowRequest
from pcn._rules.edge.messages import ExitChanges, ProbeAnswer, ProbeQuery, Report
from pcn._rules.history import SampleList


class ServedNode(Node):
    @property
    def events(self) -> Events:
        return self._events

    def submit_flow(self, request: FlowRequest) -> Future[Flow]:
        edge = self._edge
        return edge.loop.submit(edge.ingress.admit, request)

    def submit_change(self, flow_id: str, changes: dict[str, object]) -> Future[Flow]:
        edge = self._edge
        return edge.loop.submit(edge.ingress.change, flow_id, changes)

    def submit_release(self, flow_id: str) -> Future[None]:
        edge = self._edge
        return edge.loop.submit(edge.ingress.release, flow_id)

    def submit_admission_query(self, query: AdmissionQuery) -> Future[Admissible]:
        edge = self._edge
        return edge.loop.submit(edge.ingress.admission.foresee, query)

    def flow_page(self, query: FlowQuery) -> FlowPage:
        """Waits."""
        return self._flow_page(dict(query))

    def would_accept(self, report: Report) -> bool:
        try:
            self._edge.setup.check_heading(report)
        except PcnError:
            return False
        return True

    def receive_report(self, report: Report) -> None:
        (edge := self._edge).check_heading(report)
        edge.loop.post("decision", partial(edge.points.on_report, report, time.monotonic_ns()))

    def submit_probe_query(self, query: ProbeQuery) -> Future[ProbeAnswer]:
        (edge := self._edge).check_heading(query)
        return edge.loop.submit(edge.egress.probe_fates, query)

    def submit_egress_changes(self, changes: ExitChanges) -> Future[None]:
        (edge := self._edge).check_heading(changes)
        return edge.loop.submit(edge.egress.change, changes)

    def set_peer_tls(self, tls: ssl.SSLContext | None) -> None:
        """Whom to trust, from the next message on."""
        self._credentials.tls = tls

    def link_history(self, name: str) -> SampleList:
        """Waits."""
        with self._lock:
            self.link(name)
            return self._reports.history(name)

    def reapply(self) -> None:
        """Put back any program that someone has removed. Waits."""
        with self._lock:
            self.put_config(self._settings)
