"""What a replay found, and the tables that the terminal and the report both show."""

from pydantic import BaseModel, Field

from pcn._captures.engine_name import EngineName
from pcn._captures.suggestion import Suggestion
from pcn._captures.timeline import Interval
from pcn._captures.wording import rough_span
from pcn._rules.counters import COUNTER_NAMES, Counters, Oddities
from pcn._rules.domain import DomainSettings
from pcn._rules.text import counted
from pcn._rules.units import format_bytes

COUNTER_LABELS = {name: name.replace("_", "-") for name in COUNTER_NAMES}
TOTALS_COLUMNS = ("outcome", "packets", "bytes", "share of bytes")


class ReplayResult(BaseModel):
    """Dumped as JSON, this is the output of `pcn replay --json`."""

    capture: str
    link: str
    engine: EngineName
    as_pcn: bool
    packets: int
    seconds: float
    counters: Counters
    oddities: Oddities
    timeline: list[Interval]
    suggestions: list[Suggestion]
    warnings: list[str]
    domain: DomainSettings = Field(exclude=True)
    rates: dict[str, int] = Field(exclude=True)
    meters_competing: bool = Field(exclude=True)
    short_timeline: list[Interval] = Field(exclude=True)

    def headline(self) -> str:
        engine = "the kernel program" if self.engine is EngineName.KERNEL else "the Python model"
        return (
            f"{counted(self.packets, 'packet')} over {rough_span(self.seconds)}"
            f"{', as PCN traffic,' if self.as_pcn else ''} through link {self.link} "
            f"({self.domain.encoding}, {self.domain.marking} marking), run by {engine}."
        )

    def totals(self) -> list[tuple[str, ...]]:
        all_bytes = sum(count.bytes for _, count in self.counters) or 1
        return [
            (
                COUNTER_LABELS[name],
                f"{count.packets:,}",
                format_bytes(count.bytes),
                f"{count.bytes / all_bytes:.1%}",
            )
            for name, count in self.counters
        ]
