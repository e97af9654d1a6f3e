"""Which marks survive which tunnels inside the domain (RFC 6627, section 3)."""

from collections.abc import Sequence
from typing import Annotated, Literal

from pydantic import Field

from pcn._rules.section import AnyCase, Section

_ANY_MARKING = ("dual", "excess", "threshold")
_MARKINGS_BY_ENCODING = {
    "3-in-1": _ANY_MARKING,
    "baseline": ("excess", "threshold"),
    "3-in-2": _ANY_MARKING,
    "3-in-2-full": _ANY_MARKING,
    "psdm": _ANY_MARKING,
}


class InnerTunnel(Section):
    kind: Annotated[Literal["limited", "full-functionality", "ipsec", "rfc6040"], AnyCase] = Field(
        description="How the tunnel treats the ECN field"
    )
    model: Annotated[Literal["uniform", "pipe"], AnyCase] = Field(
        "uniform", description="Whether decapsulation copies the outer DSCP (uniform) or ignores it (pipe)"
    )


def tunnel_objection(encoding: str, marking: str, tunnels: Sequence[InnerTunnel]) -> str | None:
    """Why these tunnels would lose the encoding's marks, and what would work. None if nothing is lost."""
    losses = _losses(encoding, marking, tunnels)
    if not losses:
        return None
    reasons = "; ".join(losses)
    return f"{encoding} with {marking} marking cannot cross domain.tunnels: {reasons}. {_advice(tunnels)}"


def linux_ipsec_warning(encoding: str, marking: str, tunnels: Sequence[InnerTunnel]) -> str | None:
    """The kind `ipsec` is that of RFC 4301, which Linux does not follow."""
    as_linux = [
        InnerTunnel(kind="full-functionality", model=each.model) for each in tunnels if each.kind == "ipsec"
    ]
    if losses := _losses(encoding, marking, as_linux):
        return (
            f"if the IPsec is Linux's own, it is of the kind full-functionality, and {'; '.join(losses)}. "
            "Meter on its xfrm device, and on no link beneath it"
        )
    return None


def _losses(encoding: str, marking: str, tunnels: Sequence[InnerTunnel]) -> list[str]:
    kinds = {tunnel.kind for tunnel in tunnels}
    if "limited" in kinds:
        return ["a limited tunnel sets the outer ECN field to 00, so every mark is hidden or lost"]
    losses = []
    copying_ce_only = sorted(kinds - {"rfc6040"})
    if copying_ce_only and encoding == "3-in-1" and marking != "excess":
        names = " and ".join(copying_ce_only)
        losses.append(f"{names} tunnels copy only ECN 11 on decapsulation, so threshold marks (01) are lost")
    if "full-functionality" in kinds and marking != "threshold":
        losses.append(
            "a full-functionality tunnel shows ECN 11 as 10 in the outer header, "
            "so excess meters would count packets that are already marked"
        )
    if encoding.startswith("3-in-2") and any(tunnel.model == "pipe" for tunnel in tunnels):
        losses.append("a pipe tunnel discards the outer DSCP, which carries part of the mark")
    return losses


def _advice(tunnels: Sequence[InnerTunnel]) -> str:
    choices = []
    for encoding, markings in _MARKINGS_BY_ENCODING.items():
        safe = [marking for marking in markings if not _losses(encoding, marking, tunnels)]
        if safe:
            choices.append(encoding if len(safe) == len(markings) else f"{encoding} ({' or '.join(safe)})")
    if not choices:
        return "No encoding would work; change the tunnel to rfc6040, or route PCN traffic around it"
    return f"These would work: {', '.join(choices)}"
