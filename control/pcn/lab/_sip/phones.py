"""SIPp at both ends of the trunk: one calls at a steady rate, the other answers, and both send G.711."""

import os
import signal
from contextlib import suppress
from pathlib import Path
from typing import Literal, NamedTuple, cast

from pcn.lab import Interface, Process
from pcn.lab._sip.programs import find_program
from pcn.lab._sip.sound import write_sound
from pcn.lab._sip.trunk import SIP_PORT, Trunk

CALLS_PER_SECOND = 4
MAX_CALLS = 600

_SOME_CALLS_FAILED = 1

Happening = Literal["connected", "refused", "hung_up", "completed"]


class Entry(NamedTuple):
    """A line of the caller's log."""

    what: Happening
    call_id: str
    callee_port: int | None


class Phones:
    def __init__(self, trunk: Trunk) -> None:
        self._trunk = trunk
        self._sound = trunk.lab.directory / "silence.pcap"
        write_sound(self._sound)
        self._log = trunk.lab.directory / "calls.log"
        self._log.touch()
        self._callee = self._start("callee", trunk.callee)
        sockets = Path(f"/proc/{self._callee.pid}/net/udp")
        self._callee.wait_until(lambda: f":{SIP_PORT:04X} " in sockets.read_text(), "SIPp to listen")
        self._caller = self._start(
            *("caller", trunk.caller, trunk.proxy_address[0], "-key", "callee", trunk.callee.ipv4),
            *(
                "-r",
                CALLS_PER_SECOND,
                "-m",
                MAX_CALLS,
                "-l",
                MAX_CALLS,
                "-trace_logs",
                "-log_file",
                self._log,
            ),
        )

    def entries(self) -> list[Entry]:
        """What the caller has seen so far. Raises LabError if either SIPp has failed."""
        for process in (self._caller, self._callee):
            if process.returncode not in (None, 0, _SOME_CALLS_FAILED):
                process.wait()
        lines = (line.split() for line in self._log.read_text().split("\n")[:-1])
        return [
            Entry(cast(Happening, what), call_id, int(port[0]) if port else None)
            for what, call_id, *port in lines
        ]

    def stop_calling(self) -> None:
        self._caller.send_signal(signal.SIGUSR1)

    @property
    def have_finished(self) -> bool:
        return self._caller.returncode is not None

    @property
    def warnings(self) -> list[str]:
        if self._caller.returncode != _SOME_CALLS_FAILED:
            return []
        return ["SIPp gave up on some calls, whose signalling got no answer; this machine may be too busy"]

    def hang_up(self, call_id: str) -> None:
        address = self._trunk.caller.ipv4
        lines = [f"INFO sip:{address} SIP/2.0", f"From: <sip:lab@{address}>;tag=1", f"To: <sip:{address}>"]
        lines += [f"Call-ID: {call_id}", "CSeq: 1 INFO", "Content-Length: 0", "", ""]
        with self._trunk.caller.host.socket() as messenger:
            messenger.sendto("\r\n".join(lines).encode(), (address, SIP_PORT))

    def _start(self, role: str, phone: Interface, *arguments: str | int | Path) -> Process:
        script = self._trunk.lab.directory / f"{role}.xml"
        template = Path(__file__).with_name(script.name).read_text()
        script.write_text(template.replace("SOUND_FILE", str(self._sound)))
        sipp = phone.host.spawn(
            *(find_program("sipp"), "-sf", script, "-i", phone.ipv4, "-p", SIP_PORT, "-nostdin"),
            # A CANCEL that crosses the answer must not make SIPp give up a call that a BYE is about to end.
            *("-default_behaviors", "none", *arguments),
        )
        # A phone keeps time whatever else this machine does. Bursts after a pause would be marked as load.
        with suppress(OSError):
            os.sched_setscheduler(sipp.pid, os.SCHED_RR, os.sched_param(1))
        return sipp
