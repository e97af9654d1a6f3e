"""The first act's results, and the table that shows them."""

from collections.abc import Sequence

from pydantic import BaseModel
from rich import box
from rich.table import Table
from rich.text import Text

from pcn.lab._demo.prediction import Split

STYLES = {"not_marked": "green", "threshold_marked": "yellow", "excess_marked": "red"}
# The edges act on a share of marks, not on a stray one.
NOTICEABLE_SHARE = 0.05


class StepResult(BaseModel):
    """Rates in bit/s."""

    threshold_rate: int
    excess_rate: int
    offered: int
    measured: Split
    predicted: Split


class MarkingReport(BaseModel):
    steps: list[StepResult]
    sent_packets: int
    received_packets: int


def _mbit(rate_bps: int) -> str:
    return f"{rate_bps / 1e6:.1f}"


def _meaning(seen: Split) -> Text:
    if seen.excess_marked > NOTICEABLE_SHARE * seen.total:
        return Text(f"end {seen.excess_marked / seen.total:.0%} of calls", STYLES["excess_marked"])
    if seen.threshold_marked > seen.not_marked:
        return Text("refuse new calls", STYLES["threshold_marked"])
    return Text("admit new calls", STYLES["not_marked"])


def marking_table(steps: Sequence[StepResult]) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False)
    table.add_column("Threshold\n/ excess", justify="right", min_width=9)
    table.add_column("Offered", justify="right")
    for title in ("Not\nmarked", "Threshold-\nmarked", "Excess-\nmarked"):
        table.add_column(title, justify="right", min_width=11)
    table.add_column("The edges would", min_width=16)
    for step in steps:
        cells = []
        for mark, style in STYLES.items():
            seen, predicted = _mbit(getattr(step.measured, mark)), _mbit(getattr(step.predicted, mark))
            cells.append(
                Text.assemble(
                    (seen, f"bold {style}" if float(seen) else ""), (f"({predicted})".rjust(7), "dim")
                )
            )
        rates = f"{step.threshold_rate / 1e6:g} / {step.excess_rate / 1e6:g}"
        table.add_row(rates, _mbit(step.offered), *cells, _meaning(step.measured))
    return table
