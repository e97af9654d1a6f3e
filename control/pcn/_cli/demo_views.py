"""`pcn demo` on a terminal: a router protects calls, a link marks, and a domain recovers from a failure."""

import json
from collections.abc import Sequence
from functools import partial

from pydantic import BaseModel
from rich import box
from rich.console import Console
from rich.live import Live
from rich.table import Table
from rich.text import Text

from pcn._cli.lab_views import narrated, show_summary
from pcn.lab import Lab
from pcn.lab._demo.marking import STEPS, MarkingReport, MarkingRig, Split, StepResult
from pcn.lab._demo.web import cycle_calls, dashboard
from pcn.lab._one_router import scenario as one_router
from pcn.lab._one_router.outcome import OneRouter
from pcn.lab._one_router.site import CAPACITY
from pcn.lab._scenario import runner
from pcn.lab._scenario.catalogue import parse_scenario
from pcn.lab._scenario.result import Result

STYLES = {"not_marked": "green", "threshold_marked": "yellow", "excess_marked": "red"}
# The edges act on a share of marks, not on a stray one.
NOTICEABLE_SHARE = 0.05

_ONE_ROUTER = """\
[bold]One command on one router keeps calls intact on a full line[/]

  phones ---> router (NAT) ---> modem --- 4 Mbit/s ---> provider
              pcn protect wan --capacity 4Mbit
"""

_MARKING = """\
[bold]A link warns that it is filling up, before any queue builds[/]

  sender ---> router (eBPF marker, set over REST) ---> receiver

Above the [yellow]threshold rate[/] the router marks every packet. Above the [red]excess rate[/]
it gives the excess a second mark. In the last row the rates are raised.

Mbit/s as the receiver sees them, with what RFC 5670 predicts in brackets:
"""


SCENARIO = {"based_on": "link-failure", "duration": "6s", "events": [{"at": "3s", "fail": "direct"}]}
LINK = "backup"
# Tenths of a second from the failure.
STEPS_SHOWN = (-1, 0, 1, 2, 3, 4, 6, 8, 10, 20)
CALL_BPS = 80_000
BAR_COLUMNS = 40

_RECOVERY = """\
[bold]A link fails, and the edges end just enough calls to save the rest[/]

  west ----------- direct (fails) ----------- east
      \\                                      /
  south --- core ---------- backup ---------
"""


def play_all(console: Console) -> dict[str, BaseModel]:
    """Each act builds its own lab, and gives what it measured."""
    reports: dict[str, BaseModel] = {}
    acts = {"one_router": _play_one_router, "marking": _play_marking, "recovery": _play_recovery}
    for name, play in acts.items():
        reports[name] = play(console)
        console.print()
    console.print("All of it is removed again. For a real interface, see: pcn protect --help")
    return reports


def serve(console: Console, port: int, minutes: float, as_json: bool) -> None:
    console.print("Starting four hosts and pcnd")
    with dashboard(port) as (site, url):
        if as_json:
            print(json.dumps({"url": url, "minutes": minutes}), flush=True)
        console.print(f"The router's dashboard:\n\n  {url}\n", soft_wrap=True)
        console.print(
            f"Up to {one_router.CALLS} calls come and go on its line of {CAPACITY / 1e6:g} Mbit/s. "
            "Lower the link's rates there, and watch the newest calls give way.\n"
            f"It stops after {minutes:g} min, or on Ctrl-C."
        )
        cycle_calls(site, 60 * minutes)


def _play_one_router(console: Console) -> OneRouter:
    console.print(_ONE_ROUTER)
    outcome = narrated(partial(one_router.play, script=one_router.SHORT), console)
    show_summary(outcome, console)
    for warning in outcome.warnings:
        console.print(Text(f"Warning: {warning}.", "yellow"))
    return outcome


def _play_marking(console: Console) -> MarkingReport:
    results: list[StepResult] = []
    with Lab() as lab:
        with console.status("Starting three hosts and pcnd"):
            rig = MarkingRig(lab)
        console.print(_MARKING)
        with Live(marking_table([]), console=console, auto_refresh=False, transient=True) as live:
            for step in STEPS:
                for result in rig.run(step):
                    live.update(marking_table([*results, result]), refresh=True)
                results.append(result)
        received = rig.received_packets()
    console.print(marking_table(results))
    console.print(f"\n{rig.sent_packets:,} packets sent, {rig.sent_packets - received:,} lost.")
    return MarkingReport(steps=results, sent_packets=rig.sent_packets, received_packets=received)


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


def _play_recovery(console: Console) -> Result:
    console.print(_RECOVERY)
    result = narrated(partial(runner.play, parse_scenario(SCENARIO), "link-failure"), console)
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
