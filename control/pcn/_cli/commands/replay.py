"""`pcn replay`: what these settings would do to captured traffic."""

import os
import sys
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pcn._captures import EngineName
from pcn._cli.output import AsJson, warn
from pcn._errors import PcnError

if TYPE_CHECKING:
    from pcn._rules.settings import Settings

_STREAM = Path("-")
_GZIPPED_BY_SUFFIX = {".gz": True, ".pcap": False, ".pcapng": False, ".cap": False}


def register(app: typer.Typer) -> None:
    app.command("replay")(replay_command)


def replay_command(
    capture_path: Annotated[
        Path,
        typer.Argument(metavar="IN", help="A pcap or pcapng file, gzipped or not; - for standard input."),
    ],
    config: Annotated[Path, typer.Option(metavar="FILE", help="The settings file.")],
    link: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which link, if there are several.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="OUT", help="Write the marked capture; - for standard output."
        ),
    ] = None,
    engine: Annotated[
        EngineName | None,
        typer.Option(case_sensitive=False, help="Default: kernel, or model where that cannot be loaded."),
    ] = None,
    as_pcn: Annotated[
        bool,
        typer.Option("--as-pcn", help="Make every IP packet a PCN packet, for a capture of calls alone."),
    ] = False,
    report: Annotated[Path | None, typer.Option(metavar="FILE.html", help="Write a page of charts.")] = None,
    as_json: AsJson = False,
) -> None:
    """Show what a link's settings would do to the traffic in a capture.

    Example: pcn replay calls.pcap --config pcn.toml --report calls.html
    """
    from rich.console import Console

    from pcn._captures.reader import open_capture
    from pcn._captures.replay import ReplayJob, replay
    from pcn._captures.writer import write_capture
    from pcn._cli.replay_views import print_summary, progress_bar, replay_page
    from pcn._report.signals import unwinding_on_signals
    from pcn._report.whole_file import whole_file
    from pcn._rules.settings_file import load_settings

    settings = load_settings(config)
    job = ReplayJob(settings, _choose_link(settings, link, config), engine, as_pcn)
    _check_outputs(capture_path, config, output, report)
    # Both outputs are opened before the work. The capture, which may replace the input, is kept last.
    with (
        unwinding_on_signals(),
        open_capture(capture_path) as capture,
        ExitStack() as reporting,
        ExitStack() as writing,
    ):
        report_file = reporting.enter_context(whole_file(report)) if report else None
        writer = None
        if output:
            gzipped = _should_gzip(output, capture_path, capture.source.gzipped)
            writer = writing.enter_context(write_capture(output, gzipped))
        with progress_bar(capture.stored_bytes, Console(stderr=True)) as advance_to:
            result = replay(capture, job, writer, advance_to)
        if report_file:
            with reporting.pop_all():
                report_file.write(replay_page(result).html().encode())
    console = Console(stderr=_STREAM in (output, report), highlight=False)
    try:
        if as_json:
            print(result.model_dump_json(indent=2), file=console.file)
        else:
            print_summary(result, console)
    finally:  # Even if `| head` has stopped reading.
        for warning in result.warnings:
            warn(warning)


def _choose_link(settings: "Settings", name: str | None, config: Path) -> str:
    from pcn._rules.settings import find_link

    if name is not None:
        find_link(settings, name)
        return name
    if not settings.links:
        raise PcnError(
            f'{config} has no link; add one, such as [links.wan] with excess = {{ rate = "90Mbit" }}'
        )
    if len(settings.links) > 1:
        raise PcnError(f"{config} has several links; choose with --link: {', '.join(settings.links):.300}")
    return next(iter(settings.links))


def _check_outputs(capture_path: Path, config: Path, output: Path | None, report: Path | None) -> None:
    _refuse_overwriting("--output", output, {"settings file": config})
    _refuse_overwriting(
        "--report", report, {"settings file": config, "capture": capture_path, "output": output}
    )
    if output == _STREAM and sys.stdout.isatty():
        raise PcnError("--output - would write a capture to the terminal; pipe it on, or name a file")


def _refuse_overwriting(flag: str, path: Path | None, in_use: dict[str, Path | None]) -> None:
    for role, other in in_use.items():
        is_input_stream = other == _STREAM and role != "output"
        if path and other and not is_input_stream and os.path.realpath(path) == os.path.realpath(other):
            raise PcnError(f"{flag} {path} would overwrite the {role}; choose another name")


def _should_gzip(output: Path, capture_path: Path, came_gzipped: bool) -> bool:
    """As the input was, unless a new name says otherwise: tcpdump cannot read a gzipped `out.pcap`."""
    if os.path.realpath(output) == os.path.realpath(capture_path):
        return came_gzipped
    return _GZIPPED_BY_SUFFIX.get(output.suffix.lower(), came_gzipped)
