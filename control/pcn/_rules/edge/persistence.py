"""Marking that goes on for too long (RFC 5559 section 5.5)."""

from pcn._rules.units import NS_PER_SECOND

# Termination should end an overload within a second or two; a full link may block new calls for longer.
PERSISTENT_SECONDS = {"excess_marked": 5, "threshold_marked": 60}


class MarkingWatch:
    """Follows the counts of marked bytes of one link, or of one aggregate at its egress."""

    def __init__(self) -> None:
        self._latest: dict[str, tuple[int, int]] = {}
        """For each mark, its count and when that last stood still."""

    def take(self, now_ns: int, marked_bytes: dict[str, int], behaviour: str) -> str | None:
        """What has persisted and for how long, in words. Call it about once a second."""
        findings = []
        for mark, count in marked_bytes.items():
            before, since_ns = self._latest.get(mark, (count, now_ns))
            if count <= before:
                since_ns = now_ns
            self._latest[mark] = (count, since_ns)
            # Under Single Marking, an excess mark says no more than that the link is full.
            limit = PERSISTENT_SECONDS["threshold_marked" if behaviour == "sm" else mark]
            if (seconds := (now_ns - since_ns) // NS_PER_SECOND) >= limit:
                findings.append(f"{mark.replace('_', '-')} for {seconds} s")
        return " and ".join(findings) or None
