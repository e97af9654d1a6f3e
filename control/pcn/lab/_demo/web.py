"""`pcn demo --web`: the first act's load, over and over, behind the router's dashboard."""

import itertools
import json
import time

from rich.console import Console

from pcn.lab import Lab
from pcn.lab._demo.marking import MBIT, STEPS, MarkingRig
from pcn.lab._demo.relay import LOOPBACK, relay

ROUTER_PORT = 5670
LOADS_MBIT = (2, 5, 8, 10, 8, 5)
STEP_SECONDS = 6


def serve(console: Console, port: int, minutes: float, as_json: bool) -> None:
    with Lab() as lab:
        with console.status("Starting three hosts and pcnd"):
            rig = MarkingRig(lab, "--listen", f"{LOOPBACK}:{ROUTER_PORT}")
            rig.set_rates(STEPS[0])  # Only once, so that what the user sets in the dashboard stays.
        token = (rig.daemon.state_dir / "admin.token").read_text().strip()
        with relay(port, rig.line.router, ROUTER_PORT) as bound_port:
            url = f"http://{LOOPBACK}:{bound_port}/#token={token}"
            if as_json:
                print(json.dumps({"url": url, "minutes": minutes}), flush=True)
            console.print(f"The router's dashboard:\n\n  {url}\n", soft_wrap=True)
            console.print(
                f"The load cycles between {min(LOADS_MBIT)} and {max(LOADS_MBIT)} Mbit/s. "
                "Change the link's rates there, and watch the marks.\n"
                f"It stops after {minutes:g} min, or on Ctrl-C."
            )
            _cycle(rig, time.monotonic() + 60 * minutes)


def _cycle(rig: MarkingRig, deadline: float) -> None:
    for load_mbit in itertools.cycle(LOADS_MBIT):
        if (seconds_left := deadline - time.monotonic()) <= 0:
            return
        with rig.offering(load_mbit * MBIT):
            time.sleep(min(STEP_SECONDS, seconds_left))
