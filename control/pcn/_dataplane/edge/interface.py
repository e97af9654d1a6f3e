"""What a boundary node tells its programs, and what they tell it.

All byte counts and rates are of the flow's own IP packets. A tunnel's outer header is counted at neither end.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from ipaddress import IPv4Network, IPv6Network
from typing import Literal, NamedTuple

from pcn._dataplane.edge.flow_key import Address, FlowKey
from pcn._rules.alarm_kinds import AlarmKind

Prefix = IPv4Network | IPv6Network

MAX_FLOW_RATE_BPS = 100_000_000_000


@dataclass(frozen=True)
class PeerConfig:
    prefixes: tuple[Prefix, ...]
    """The addresses behind the peer. Untunnelled PCN packets from them are counted as the peer's."""
    tunnel_address: Address | None = None
    """Its end of the tunnel, of the same family as this node's. Without one, its traffic is not tunnelled."""
    is_link: bool = False
    """It has no edge, so packets to and from it keep their ECN field."""


@dataclass(frozen=True)
class EdgeConfig:
    encoding: str
    marking: str
    dscp: tuple[int, ...]
    """An admitted packet keeps its DSCP if it is one of these, and otherwise gets the first."""
    inside: tuple[str, ...]
    """The interfaces that face the domain. Every other one, and the node itself, counts as outside."""
    dscp_m: tuple[int, ...] = ()
    prefixes: tuple[Prefix, ...] = ()
    """The addresses behind this node."""
    peers: Mapping[str, PeerConfig] = field(default_factory=dict)
    lookalikes: Literal["downgrade", "not-pcn", "drop"] = "downgrade"
    """Unadmitted packets with a PCN DSCP and ECN other than 00: go to DSCP 0, get ECN 00, or are dropped.

    A terminated flow's packets are dropped under "drop", and otherwise go to DSCP 0.
    """
    unadmitted: Literal["pass", "downgrade", "drop"] = "pass"
    """Unadmitted packets with a PCN DSCP and ECN 00."""
    over_rate: Literal["drop", "downgrade"] = "drop"
    """What an admitted flow sends beyond its rate."""
    jitter_ns: int = 200_000_000
    """How far a flow may run ahead of its rate; at least 3,000 bytes. Applies to flows added from now on."""
    exit_dscp: int | None = None
    """The DSCP of untunnelled PCN packets as they leave. None keeps their class's entry of `dscp`."""
    tunnel_address: Address | None = None
    """This node's end of the IP-in-IP tunnels, which carry IPv4 and IPv6 alike. None turns them off."""
    tunnel_mtu: int | None = None
    """The largest outer packet, if that is less than the inside interface and ICMP from the path allow."""
    learnt_dscps: tuple[int, ...] = ()
    learnt_ports: tuple[range, ...] = ()
    newcomers_bps: int = 0
    """What flows that may be learnt can send in the class, all together, until each is decided."""


class IngressFlow(NamedTuple):
    """A flow that this node sends into the domain."""

    peer: str
    """Empty in a listing if the peer is no longer configured. Such a flow is treated as unadmitted."""
    rate_bps: int
    ecn: bool = False
    """Both edges agreed to carry end-to-end ECN. It matters only to 3-in-2-full without a tunnel."""
    terminated: bool = False
    id: int = 0
    """While this stays the same, so do the flow's counts and what its policer remembers."""
    burst_bytes: int | None = None
    """None follows from its rate, and is what a listing gives."""
    is_learnt: bool = False


class Stray(NamedTuple):
    """A stream of packets that belongs to no flow."""

    key: FlowKey
    dscp: int
    is_candidate: bool
    """It is one to learn."""
    age_ns: int
    rate: float
    packets_per_second: float


class FlowTraffic(NamedTuple):
    """What the ingress has matched to one flow."""

    packets: int = 0
    bytes: int = 0
    policed: int = 0
    """Packets over the flow's rate. They are among the others."""
    last_ns: int = 0
    """By the monotonic clock; 0 if it has not sent."""


class EgressFlow(NamedTuple):
    """How one untunnelled flow leaves the domain here. Flows that want neither option need no entry."""

    ecn: bool = False
    """Restore end-to-end ECN (3-in-2-full)."""
    dscp: int | None = None
    """Restore this DSCP, in place of `exit_dscp`."""


class Count(NamedTuple):
    packets: int = 0
    bytes: int = 0


class PeerCounters(NamedTuple):
    """Cumulative. They survive restarts and changes of settings for as long as the peer keeps its name."""

    sent: Count = Count()
    """Admitted, coloured and sent towards the peer."""
    dropped: Count = Count()
    """Of admitted flows, and kept out of the PCN class: over their rate, arriving as CE, or too big."""
    not_marked: Count = Count()
    threshold_marked: Count = Count()
    excess_marked: Count = Count()


class ProbeArrival(NamedTuple):
    peer: str
    probe_id: int
    marked: bool


ALARMS: dict[AlarmKind, str] = {
    "lookalike": "packets of no admitted flow arrived at the ingress looking like PCN packets",
    "terminated_flow": "a terminated flow is still sending",
    "over_rate": "an admitted flow sent more than its rate",
    "ce_dropped": "admitted packets arrived as CE, which the domain cannot carry without a tunnel",
    "unknown_ingress": "PCN packets reached the egress from an address of no peer",
    "unexpected_codepoint": "PCN packets reached the egress with a codepoint that this domain does not use",
    "tunnel_ecn_dangerous": "tunnelled packets had inner and outer ECN fields that RFC 6040 calls dangerous",
    "tunnel_ecn_suspect": "tunnelled packets had ECT(1) inside and ECT(0) outside",
    "tunnel_too_big": "packets did not fit the tunnel, and their senders were told by ICMP",
    "tunnel_bypassed": "packets could not be tunnelled, and crossed without their own DSCP and ECN",
    "tunnel_malformed": "packets from a peer's tunnel could not be decapsulated, and were dropped",
    "forged": "packets from outside posed as probes or as the tunnel's own, and were dropped",
}
"""The names of the alarm counters, in the kernel's order, and what a rise in each means."""

ALARM_NUMBERS = {name: number for number, name in enumerate(ALARMS, start=1)}
