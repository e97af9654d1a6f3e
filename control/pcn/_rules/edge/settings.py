"""`[edge]` and `[peers.NAME]`: a boundary node, and the others that it exchanges PCN traffic with."""

from collections.abc import Mapping
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pcn._errors import Problem
from pcn._rules.domain import DomainSettings
from pcn._rules.dscp import Dscp
from pcn._rules.edge.addresses import Address, AnyPrefix, Prefix, parse_url
from pcn._rules.edge.auto import AutoSettings, as_switch
from pcn._rules.edge.measurement import Suppression
from pcn._rules.edge.policy import Policy
from pcn._rules.edge.syslog import check_syslog_target
from pcn._rules.link import InterfaceName, LinkSettings
from pcn._rules.section import AnyCase, OneOrMany, Section, blame
from pcn._rules.units import (
    Duration,
    Integer,
    Number,
    Quotable,
    Rate,
    Share,
    format_duration,
    lasting,
    parse_duration_ns,
)

MAX_PEERS = 1024
MAX_PREFIXES = 65_536
MAX_FLOWS = 200_000
MAX_INTERFACES = 256
MAX_NAME_LENGTH = 64


def _check_node_name(name: str) -> str:
    if not name.isprintable() or not 0 < len(name) <= MAX_NAME_LENGTH:
        raise ValueError(f"a name is 1 to {MAX_NAME_LENGTH} printable characters")
    return name


NodeName = Annotated[str, AfterValidator(_check_node_name)]
Prefixes = Annotated[tuple[Prefix, ...], OneOrMany, Field(min_length=1, max_length=MAX_PREFIXES)]
Interfaces = Annotated[tuple[InterfaceName, ...], OneOrMany, Field(max_length=MAX_INTERFACES)]


class PeerSettings(Section):
    """Another boundary node. Its key under `[peers]` is the `name` in its own `[edge]` table.

    With `link` in place of `url` there is no far edge, and that link of this node is the whole path.
    """

    url: Annotated[str, Field(max_length=255), AfterValidator(parse_url)] | None = None
    link: NodeName | None = None
    prefixes: Prefixes = Field(description="The addresses behind the peer")
    tunnel_address: Address | None = Field(None, description="The peer's own edge.tunnel_address")

    @property
    def routed_prefixes(self) -> tuple[AnyPrefix, ...]:
        """Those that need a route. A default prefix behind a link means only whatever leaves by that link."""
        return tuple(prefix for prefix in self.prefixes if self.url or prefix.prefixlen)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.url and not self.link:
            raise blame("url", "this key is required, or else link, if there is no far edge")
        if self.url and self.link:
            raise blame("link", "a peer has a url or a link, not both")
        if self.link and self.tunnel_address:
            raise blame("tunnel_address", "a peer with a link has no far edge to end a tunnel")
        return self


class EdgeSettings(Section):
    name: NodeName
    inside: Annotated[Interfaces, Field(min_length=1)] = Field(description="Interfaces that face the domain")
    outside: Interfaces = ()
    prefixes: Prefixes | None = Field(None, description="The addresses behind this node")
    auto: Annotated[AutoSettings | None, BeforeValidator(as_switch)] = Field(
        None, description="Learn flows from their packets"
    )

    admission: bool = True
    termination: bool = True
    interval: Annotated[Duration, lasting("50ms", "1s")] = Field("100ms", description="T_meas")
    cle_limit: Share = Field(0.05, description="Block when this share of the bytes, or more, is marked")
    u: Number = Field(1.25, gt=1, le=100, description="SM: supportable over admissible rate")
    pause: Annotated[Duration, lasting("0s", "10s")] = Field(
        "250ms", description="Between termination rounds"
    )
    peer_timeout: Annotated[Duration, lasting("100ms", "10s")] | None = Field(
        None, description="T_crit. Default: 2s, or three intervals if that is longer"
    )
    suppress_reports: bool = False
    suppress_cle: Share = Field(0.0, description="The CLE-reporting-threshold")
    suppress_for: Annotated[Duration, lasting("100ms", "10s")] = Field("3s", description="T_maxsuppress")
    max_admissions_per_second: (
        Annotated[float, Field(ge=0.001, le=1_000_000, strict=True), Quotable] | None
    ) = None
    emergency_limit: Rate | None = Field(
        None,
        description="For each peer, the emergency flows let in while others are refused. "
        "Default: a tenth of the admitted rate, and at least 1Mbit",
    )
    pending_limit: Rate | None = Field(
        None, description="For each peer, the most that may be admitted and not yet seen sending"
    )
    max_flows: Integer = Field(100_000, ge=1, le=MAX_FLOWS)

    lookalikes: Annotated[Literal["downgrade", "not-pcn", "drop"], AnyCase] = "downgrade"
    unadmitted: Annotated[Literal["pass", "downgrade", "drop"], AnyCase] = "pass"
    over_rate: Annotated[Literal["drop", "downgrade"], AnyCase] = "drop"
    jitter: Annotated[Duration, lasting("1ms", "10s")] = Field("200ms", description="Allowed by the policer")
    exit_dscp: Dscp | None = Field(None, description="The DSCP of PCN packets as they leave the domain")
    tunnel_address: Address | None = Field(None, description="This node's end of the IP-in-IP tunnels")
    tunnel_mtu: Annotated[int, Field(ge=576, le=65_535, strict=True), Quotable] | None = None
    tunnel_ecn_alarms: bool = Field(True, description="For the ECN combinations that RFC 6040 flags")
    syslog: Annotated[str, AfterValidator(check_syslog_target)] | None = Field(
        None, description='A socket\'s path, "udp://ADDRESS:PORT" or "off". Default: /dev/log if it exists'
    )

    @property
    def interval_ns(self) -> int:
        return parse_duration_ns(self.interval)

    def policy(self, domain: DomainSettings) -> Policy:
        suppression = Suppression(self.suppress_cle, parse_duration_ns(self.suppress_for))
        return Policy(
            behaviour=domain.behaviour,
            admission=self.admission,
            termination=self.termination,
            cle_limit=self.cle_limit,
            u=self.u,
            pause_ns=parse_duration_ns(self.pause),
            critical_ns=max(parse_duration_ns(self.peer_timeout or "2s"), 3 * self.interval_ns),
            suppression=suppression if self.suppress_reports else None,
            interval_ns=self.interval_ns,
            emergency_limit=self.emergency_limit,
            pending_limit=self.pending_limit,
        )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if both := set(self.inside) & set(self.outside):
            raise blame("outside", f"{min(both)} is also in inside; an interface faces one way only")
        if self.suppress_cle > self.cle_limit:
            raise blame(
                "suppress_cle", f"must not exceed cle_limit ({self.cle_limit}), or blocks go unreported"
            )
        if self.suppress_reports and parse_duration_ns(self.suppress_for) < self.interval_ns:
            raise blame("suppress_for", f"must be at least one interval ({self.interval})")
        if self.peer_timeout and parse_duration_ns(self.peer_timeout) < 3 * self.interval_ns:
            least = format_duration(3 * self.interval_ns)
            raise blame("peer_timeout", f"must be at least three intervals ({least})")
        if self.tunnel_mtu and not self.tunnel_address:
            raise blame("tunnel_mtu", "there is no tunnel; set tunnel_address, or leave this key out")
        return self


def edge_problems(
    domain: DomainSettings,
    links: Mapping[str, LinkSettings],
    edge: EdgeSettings | None,
    peers: Mapping[str, PeerSettings],
) -> list[Problem]:
    """Faults that show only when the tables are read together."""
    if edge is None:
        return [Problem("edge", "only a boundary node has peers; add an [edge] table")] if peers else []
    if len(peers) > MAX_PEERS:
        return [Problem("peers", f"a node can have at most {MAX_PEERS} peers")]
    problems = [*_prefix_problems(edge, peers), *_tunnel_problems(edge, peers)]
    for name, peer in peers.items():
        if peer.link and (message := _link_problem(domain, edge, peer.link, links.get(peer.link))):
            problems.append(Problem(f"peers.{name}.link", message))
    if edge.prefixes is None and not (peers and all(peer.link for peer in peers.values())):
        problems.append(Problem("edge.prefixes", "this key is required, unless every peer has a link"))
    if edge.name in peers:
        problems.append(Problem(f"peers.{edge.name}", "this is the node's own name; list only the others"))
    if domain.behaviour == "sm" and edge.termination and edge.cle_limit == 1:
        problems.append(Problem("edge.cle_limit", "sm terminates only while it blocks; choose about 0.05"))
    return problems


def _link_problem(
    domain: DomainSettings, edge: EdgeSettings, name: str, link: LinkSettings | None
) -> str | None:
    if link is None:
        return f"there is no link named {name!r}; add [links.{name}], or remove this peer"
    meter = "excess" if domain.marking == "excess" else "threshold"
    if link.hook != "tc-egress":
        return f"links.{name} must meter what this node sends; set its hook to tc-egress"
    if link.interface not in edge.inside:
        return f"links.{name} is on {link.interface}; add that to edge.inside"
    if link.watch:
        return f"links.{name} only watches, which promises that no packet changes; remove its watch"
    if not getattr(link, meter):
        return f"links.{name} has no {meter} rate, so every call would be admitted; set one"
    if missing := set(domain.dscp).difference(link.dscp or domain.dscp):
        return f"links.{name} does not meter DSCP {min(missing)}; remove its dscp"
    return None


def _prefix_problems(edge: EdgeSettings, peers: Mapping[str, PeerSettings]) -> list[Problem]:
    problems = []
    owners: dict[AnyPrefix, str] = dict.fromkeys(edge.prefixes or (), edge.name)
    for name, peer in peers.items():
        for prefix in peer.prefixes:
            if (owner := owners.setdefault(prefix, name)) == name:
                continue
            if owner == edge.name:
                message = (
                    f"{prefix} is also in edge.prefixes; the edges of one site are not each other's peers"
                )
            elif peer.link or peers[owner].link:
                message = f"{prefix} is also in peers.{owner}.prefixes; only peers with a url can share one"
            elif bool(peer.tunnel_address) != bool(peers[owner].tunnel_address):
                message = (
                    f"{prefix} is also in peers.{owner}.prefixes; give both a tunnel_address, or neither"
                )
            else:
                continue
            problems.append(Problem(f"peers.{name}.prefixes", message))
    if len(owners) > MAX_PREFIXES:
        problems.append(Problem("peers", f"a node can know at most {MAX_PREFIXES} prefixes; merge some"))
    return problems


def _tunnel_problems(edge: EdgeSettings, peers: Mapping[str, PeerSettings]) -> list[Problem]:
    problems = []
    owners = {edge.tunnel_address: "edge"}
    for name, peer in peers.items():
        if peer.tunnel_address is None:
            continue
        if edge.tunnel_address is None:
            message = "a tunnel has two ends; set edge.tunnel_address too"
        elif peer.tunnel_address.version != edge.tunnel_address.version:
            message = f"must be an IPv{edge.tunnel_address.version} address, as edge.tunnel_address is"
        elif (owner := owners.setdefault(peer.tunnel_address, f"peers.{name}")) != f"peers.{name}":
            message = f"{peer.tunnel_address} is also {owner}.tunnel_address; each node needs its own"
        else:
            continue
        problems.append(Problem(f"peers.{name}.tunnel_address", message))
    if edge.tunnel_address and peers and not any(peer.tunnel_address for peer in peers.values()):
        message = "no peer has a tunnel_address, so nothing would be tunnelled; give each peer its own"
        problems.append(Problem("edge.tunnel_address", message))
    return problems
