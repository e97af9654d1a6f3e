"""Every kind of alarm that a node raises. docs/troubleshooting.md has the cause and the cure of each."""

from typing import Literal

AlarmKind = Literal[
    "no_pcn_traffic",
    "sees_nothing",
    "link_waiting",
    "link_removed",
    "edge_removed",
    "gro_list",
    "shallow_buckets",
    "oversize_packets",
    "persistent_marking",
    "unexpected_codepoint",
    "rates_above_capacity",
    "queue_missing",
    "queue_overflow",
    "path_loss",
    "flows_unmatched",
    "unadmitted_traffic",
    "lookalike",
    "over_rate",
    "terminated_flow",
    "ce_dropped",
    "forged",
    "unknown_ingress",
    "peer_lost",
    "reports_undelivered",
    "peer_mismatch",
    "unknown_peer",
    "exit_not_agreed",
    "interface_missing",
    "inside_overlap",
    "edge_hidden",
    "probe_path",
    "syslog_failed",
    "edge_fault",
    "node_fault",
    "tunnel_needed",
    "tunnel_too_big",
    "tunnel_bypassed",
    "tunnel_ecn_dangerous",
    "tunnel_ecn_suspect",
    "tunnel_malformed",
]

Faults = dict[tuple[AlarmKind, str], str]
"""The messages of alarms, by kind and subject."""
