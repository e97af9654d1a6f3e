"""Sixty calls and a bulk transfer on a 4 Mbit/s line: with `pcn protect`, and beside it without."""

import time
from typing import NamedTuple

from pcn.lab import Lab
from pcn.lab._one_router.outcome import OneRouter, Record, measure
from pcn.lab._one_router.site import CAPACITY, MODEM_QUEUE_SECONDS, Site
from pcn.lab._scenario.outcome import Narrator

DESCRIPTION = "Sixty calls and an upload fill one router's line, with `pcn protect` and without"
CALLS, CALLS_THAT_STAY = 60, 10
LOWERED_CAPACITY = CAPACITY // 2

_START_SECONDS, _FIRST_CALL_SECONDS, _LOOK_SECONDS = 0.3, 0.5, 0.1


class Script(NamedTuple):
    """In seconds. After `hang_up_at` only the first calls go on."""

    between_calls: float
    end: float
    hang_up_at: float
    lower_at: float | None = None


WHOLE = Script(between_calls=0.2, lower_at=15, hang_up_at=18, end=20)
SHORT = Script(between_calls=0.1, hang_up_at=8, end=9)


def play(narrator: Narrator, script: Script = WHOLE) -> OneRouter:
    narrator.progress("Starting two sites, and pcnd on one router")
    calls = [
        (
            _FIRST_CALL_SECONDS + n * script.between_calls,
            script.end if n < CALLS_THAT_STAY else script.hang_up_at,
        )
        for n in range(CALLS)
    ]
    with Lab() as lab:
        site, plain = Site(lab, "with"), Site(lab, "without")
        site.start_pcnd()
        protection, lowered = site.protect(), None
        origin, wall_origin = time.monotonic() + _START_SECONDS, time.time() + _START_SECONDS
        for each in (site, plain):
            each.place(origin, calls)
        time.sleep(max(0, origin - time.monotonic()))
        answers, full_until = [], script.hang_up_at
        while (now := time.monotonic() - origin) < script.end + 3 * MODEM_QUEUE_SECONDS:
            if script.lower_at and now >= script.lower_at and not lowered:
                full_until, lowered = now, site.protect(LOWERED_CAPACITY)
            answers.append((now, site.admits()))
            active = sum(start <= now < end for start, end in calls)
            new_calls = "let in" if answers[-1][1] else "busy"
            narrator.progress(f"{now:4.1f} of {script.end:g} s: {active} calls, new ones are {new_calls}")
            time.sleep(_LOOK_SECONDS)
        alarms = [f"alarm {alarm.kind}: {alarm.message}" for alarm in site.daemon.client.status().alarms]
        record = Record(wall_origin, calls, full_until, answers, site.collect(), plain.collect())
    return measure(record, protection, lowered, alarms)
