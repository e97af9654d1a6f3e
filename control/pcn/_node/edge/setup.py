"""One set of settings, in the forms that a running boundary node needs."""

from collections.abc import Mapping
from typing import Any

from pcn._dataplane.edge.interface import EdgeConfig, EgressFlow, PeerConfig
from pcn._errors import ConflictError, NotFoundError, Problem, SettingsError
from pcn._node.edge.record import FlowRecord
from pcn._rules.domain import DomainSettings
from pcn._rules.edge.addresses import AnyAddress, PrefixOwners
from pcn._rules.edge.messages import PeerMessage, disagreement, shared_terms
from pcn._rules.edge.settings import EdgeSettings, PeerSettings
from pcn._rules.text import suggestion
from pcn._rules.units import parse_duration_ns


class Setup:
    """Never changed once made, so any thread may read it."""

    def __init__(self, domain: DomainSettings, edge: EdgeSettings, peers: Mapping[str, PeerSettings]) -> None:
        self.domain, self.edge, self.peers = domain, edge, peers
        self.policy = edge.policy(domain)
        self.interval_ns = edge.interval_ns
        self._terms = {name: shared_terms(domain, edge, peer) for name, peer in peers.items()}
        self._owners = PrefixOwners(
            {edge.name: edge.prefixes} | {name: peer.prefixes for name, peer in peers.items()}
        )
        self.plane_config = EdgeConfig(
            encoding=domain.encoding,
            marking=domain.marking,
            dscp=domain.dscp,
            dscp_m=domain.dscp_m or (),
            inside=edge.inside,
            prefixes=edge.prefixes,
            peers={name: PeerConfig(peer.prefixes, peer.tunnel_address) for name, peer in self.peers.items()},
            lookalikes=edge.lookalikes,
            unadmitted=edge.unadmitted,
            over_rate=edge.over_rate,
            jitter_ns=parse_duration_ns(edge.jitter),
            exit_dscp=edge.exit_dscp,
            tunnel_address=edge.tunnel_address,
            tunnel_mtu=edge.tunnel_mtu,
        )
        self._routes = (domain, edge.prefixes, self.plane_config.peers)

    def routes_as(self, other: "Setup") -> bool:
        """Whether every flow has the same egress under both, and is carried there in the same way."""
        return self is other or self._routes == other._routes

    def peer_behind(self, address: AnyAddress) -> str | None:
        owner = self._owners.owner(address)
        return owner if owner in self.peers else None

    def tunnels_to(self, peer: str) -> bool:
        return self.peers[peer].tunnel_address is not None

    def egress_wish(self, record: FlowRecord) -> EgressFlow | None:
        """What the egress must be told of a flow. A tunnel carries both fields without being told."""
        if (
            (record.ecn or record.dscp is not None)
            and record.peer in self.peers
            and not self.tunnels_to(record.peer)
        ):
            return EgressFlow(record.ecn, record.dscp)
        return None

    def route(self, src: AnyAddress, dst: AnyAddress) -> str:
        """The peer at which a flow would leave the domain. Raises SettingsError if there is none."""
        peer = self.peer_behind(dst)
        if peer is None:
            message = (
                f"{dst} is behind this node; ask the edge at which the flow enters the domain"
                if self._owners.owner(dst)
                else f"{dst} is behind no peer; add its prefix to the right [peers.NAME] table"
            )
            raise SettingsError([Problem("dst", message)])
        if not self.tunnels_to(peer) and self._owners.owner(src) != self.edge.name:
            message = (
                f"{src} is not behind this node, so {peer} could not tell where the flow entered; "
                f"add its prefix to edge.prefixes here, and to peers.{self.edge.name}.prefixes there"
            )
            raise SettingsError([Problem("src", message)])
        return peer

    def check_peer(self, name: str) -> None:
        if name not in self.peers:
            hint = suggestion(name, list(self.peers)[:50]) if self.peers else "there are none yet"
            raise NotFoundError(f"{self.edge.name} has no peer named {name!r:.80}; {hint}")

    def heading(self, peer: str) -> dict[str, Any]:
        """The fields with which every message to a peer begins."""
        return {"sender": self.edge.name, "receiver": peer, "terms": self._terms[peer]}

    def check_heading(self, message: PeerMessage) -> None:
        name, sender = self.edge.name, message.sender
        self.check_peer(sender)
        if message.receiver != name:
            raise ConflictError(
                f"{sender} calls this node {message.receiver!r:.80}, but its edge.name is {name!r}; "
                f"correct that peer's name or url at {sender}",
                code="peer_mismatch",
            )
        if differences := disagreement(name, self._terms[sender], sender, message.terms):
            raise ConflictError(f"{differences}; make the settings agree", code="peer_mismatch")
