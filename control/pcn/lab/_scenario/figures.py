"""A run's figures. Rates are in bit/s, times in seconds from the start, and a list has a value a step."""

from pydantic import BaseModel, Field


class CallCounts(BaseModel):
    asked: int
    admitted: int
    refused: int
    terminated: int
    completed: int
    sent_packets: int
    lost_packets: int
    refusing_seconds: float = Field(0, description="For which their ingress was in the state block")


class CallTimeline(BaseModel):
    """`active` at the end of each step; the others are totals so far."""

    active: list[int]
    admitted: list[int]
    refused: list[int]
    terminated: list[int]


class LoadInPhase(BaseModel):
    peak: int = Field(description="The most that was sent in one step")
    settled: int = Field(description="The mean that was received in the second half of the phase")
    overloaded: bool = Field(description="Whether the load was ever above the supportable rate")
    recovery_seconds: float | None = Field(description="From the phase's start to the overload's end, if any")
    terminated: int = Field(description="The calls across it that were terminated in the phase")


class PhaseFigures(BaseModel):
    label: str
    start: float
    end: float
    links: dict[str, LoadInPhase]
    survivors_since: float = Field(description="When every link had recovered; else the phase's start")
    survivors_sent_packets: int = Field(description="Since then, of the calls that were never terminated")
    survivors_lost_packets: int


class Marks(BaseModel):
    """From the link's own counters: each rate holds from its time to the next."""

    times: list[float]
    rates: dict[str, list[int]]


class LinkFigures(BaseModel):
    source: str
    target: str
    admissible: int | None
    supportable: int | None
    capacity: int | None
    sent: list[int] = Field(description="By the callers whose path crosses the link")
    received: list[int] = Field(description="Of that, at the receivers")
    offered: list[int] = Field(description="As `sent`, but a call whose rate varies counts for its mean")
    marks: Marks | None
