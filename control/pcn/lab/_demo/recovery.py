"""The last act: a link fails, its calls crowd onto another, and the edges end just enough of them."""

from rich.console import Console
from rich.table import Table
from rich.text import Text

from pcn.lab._scenario import runner
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.result import Result

SCENARIO = {"based_on": "link-failure", "duration": "6s", "events": [{"at": "3s", "fail": "direct"}]}
LINK = "backup"
# Tenths of a second from the failure.
STEPS_SHOWN = (-1, 0, 1, 2, 3, 4, 6, 8, 10, 20)
CALL_BPS = 80_000
BAR_COLUMNS = 40

INTRODUCTION = """\
[bold]A link fails, and the edges end just enough calls to save the rest[/]

  west ----------- direct (fails) ----------- east
      \\                                      /
  south --- core ---------- backup ---------
"""


def play(console: Console) -> Result:
    console.print(INTRODUCTION)
    result = runner.play(parse_scenario(SCENARIO), "link-failure", console)
    console.print(_load_table(result))
    console.print(f"\n{_verdict(result)}")
    for warning in result.warnings:
        console.print(Text(f"Warning: {warning}.", "yellow"))
    return result


def _load_table(result: Result) -> Table:
    link, failure_step = result.links[LINK], round(result.phases[-1].start / result.step_seconds)
    supportable_bps, bps_per_column = link.supportable or 0, max(*link.sent, 1) / BAR_COLUMNS
    table = Table(box=None, pad_edge=False)
    for title in ("Seconds", "Calls", "Mbit/s"):
        table.add_column(title, justify="right")
    table.add_column(f"Load on {LINK}, which supports {supportable_bps / 1e6:g} Mbit/s")
    for offset in STEPS_SHOWN:
        load_bps = link.sent[failure_step + offset]
        within = round(min(load_bps, supportable_bps) / bps_per_column)
        beyond = max(round((load_bps - supportable_bps) / bps_per_column), load_bps > supportable_bps)
        table.add_row(
            f"{offset * result.step_seconds:+.1f}",
            str(round(load_bps / CALL_BPS)),
            f"{load_bps / 1e6:.1f}",
            Text.assemble(("=" * within, "green"), ("#" * beyond, "red")),
        )
    return table


def _verdict(result: Result) -> str:
    phase = result.phases[-1]
    load = phase.links[LINK]
    if not load.overloaded:
        return "Too few calls were set up in time to overload the link. This machine is busy."
    ended, admitted = result.timeline.terminated[-1], result.timeline.admitted[-1]
    if load.recovery_seconds is None:
        return f"{ended} of {admitted} calls were ended, and the link was still overloaded."
    return (
        f"The overload was over in {load.recovery_seconds:g} s. {ended} of {admitted} calls were ended.\n"
        f"The rest then lost {phase.survivors_lost_packets:,} of {phase.survivors_sent_packets:,} packets. "
        "To compare: pcn lab run pcn-off"
    )
