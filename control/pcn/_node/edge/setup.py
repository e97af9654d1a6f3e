"""One set of settings, in the forms that a running boundary node needs."""

from dataclasses import replace
from typing import Any

from pcn._dataplane.edge.interface import EdgeConfig, EgressFlow, PeerConfig
from pcn._errors import ConflictError, NotFoundError, Problem, SettingsError
from pcn._node.edge.record import FlowRecord
from pcn._rules.edge.addresses import AnyAddress, PrefixOwners
from pcn._rules.edge.auto import port_range
from pcn._rules.edge.messages import PeerMessage, disagreement, shared_terms
from pcn._rules.edge.policy import Policy
from pcn._rules.edge.settings import EdgeSettings
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import Settings
from pcn._rules.text import suggestion
from pcn._rules.units import parse_duration_ns

# Flows that are not yet learnt get less than usually lies between the admissible and the supportable rate.
_NEWCOMERS_PERCENT, _USUAL_ADMISSIBLE_RATE = 4, 5_000_000


class Setup:
    """Never changed once made, so any thread may read it."""

    def __init__(self, settings: Settings, edge: EdgeSettings) -> None:
        domain, peers = settings.domain, settings.peers
        self.domain, self.edge, self.peers, self.links = domain, edge, peers, settings.links
        self.policy = edge.policy(domain)
        self.interval_ns = edge.interval_ns
        self._terms = {name: shared_terms(domain, edge, peer) for name, peer in peers.items()}
        self._owners = PrefixOwners(
            {edge.name: edge.prefixes or ()} | {name: peer.prefixes for name, peer in peers.items()}
        )
        self.twins = self._owners.twins()
        own = {peer.link: plan_link(settings, peer.link) for peer in peers.values() if peer.link}
        self.admissible_rates = {
            name: b.rate for name, plan in own.items() if (b := plan.threshold or plan.excess)
        }
        """Of the links that are a whole path, as is the next."""
        self.supportable_rates = {
            name: plan.excess.rate for name, plan in own.items() if plan.threshold and plan.excess
        }
        auto = edge.auto
        self.plane_config = EdgeConfig(
            encoding=domain.encoding,
            marking=domain.marking,
            dscp=domain.dscp,
            dscp_m=domain.dscp_m or (),
            inside=edge.inside,
            prefixes=edge.prefixes or (),
            peers={
                name: PeerConfig(peer.prefixes, peer.tunnel_address, bool(peer.link))
                for name, peer in self.peers.items()
            },
            lookalikes=edge.lookalikes,
            unadmitted=edge.unadmitted,
            over_rate=edge.over_rate,
            jitter_ns=parse_duration_ns(edge.jitter),
            exit_dscp=edge.exit_dscp,
            tunnel_address=edge.tunnel_address,
            tunnel_mtu=edge.tunnel_mtu,
            learnt_dscps=(auto.dscp or (() if auto.ports else domain.dscp)) if auto else (),
            learnt_ports=tuple(map(port_range, auto.ports or ())) if auto else (),
            newcomers_bps=min(self.admissible_rates.values(), default=_USUAL_ADMISSIBLE_RATE)
            * _NEWCOMERS_PERCENT
            // 100,
        )
        self._routes = (domain, edge.prefixes, self.plane_config.peers)

    def routes_as(self, other: "Setup") -> bool:
        """Whether every flow has the same egress under both, and is carried there in the same way."""
        return self is other or self._routes == other._routes

    def policy_for(self, peer: str) -> Policy:
        """A node sees both marks of its own link, and at once."""
        if not self.peers[peer].link:
            return self.policy
        return replace(
            self.policy, behaviour="sm" if self.policy.behaviour == "sm" else "cl", suppression=None
        )

    def peers_behind(self, address: AnyAddress) -> tuple[str, ...]:
        owners = self._owners.owners(address)
        return () if self.edge.name in owners else owners

    def tunnels_to(self, peer: str) -> bool:
        return self.peers[peer].tunnel_address is not None

    def egress_wish(self, record: FlowRecord) -> EgressFlow | None:
        """What the egress must be told of a flow. A tunnel carries both fields without being told."""
        if (
            (record.ecn or record.dscp is not None)
            and record.peer in self.peers
            and not self.tunnels_to(record.peer)
            and not self.peers[record.peer].link
        ):
            return EgressFlow(record.ecn, record.dscp)
        return None

    def route(self, src: AnyAddress | None, dst: AnyAddress) -> tuple[str, ...]:
        """The peers at which a flow could leave the domain. Raises SettingsError if there is none."""
        if not (peers := self.peers_behind(dst)):
            message = (
                f"{dst} is behind this node; ask the edge at which the flow enters the domain"
                if self._owners.owners(dst)
                else f"{dst} is behind no peer; add its prefix to the right [peers.NAME] table"
            )
            raise SettingsError([Problem("dst", message)])
        peer = peers[0]
        is_told_by_source = not (self.tunnels_to(peer) or self.peers[peer].link)
        if src and is_told_by_source and self.edge.name not in self._owners.owners(src):
            message = (
                f"{src} is not behind this node, so {peer} could not tell where the flow entered; "
                f"add its prefix to edge.prefixes here, and to peers.{self.edge.name}.prefixes there"
            )
            raise SettingsError([Problem("src", message)])
        return peers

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
        if self.peers[sender].link:
            raise ConflictError(f"{name} has a link for {sender}, not a url", code="peer_mismatch")
        if message.receiver != name:
            raise ConflictError(
                f"{sender} calls this node {message.receiver!r:.80}, but its edge.name is {name!r}; "
                f"correct that peer's name or url at {sender}",
                code="peer_mismatch",
            )
        if differences := disagreement(name, self._terms[sender], sender, message.terms):
            raise ConflictError(f"{differences}; make the settings agree", code="peer_mismatch")
