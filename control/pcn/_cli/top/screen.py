"""The full-screen view. However it ends, the terminal is left as it was found."""

import os
import select
import signal
import sys
import termios
import time
import tty
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from rich.console import Console, Group
from rich.live import Live

from pcn._cli.top.feed import Feed
from pcn._cli.top.view import frame
from pcn._client.client import Client
from pcn._rules.status import Status

_LOOK_SECONDS = 0.1
_KEYBOARD = 0


def watch(client: Client, first: Status, console: Console, interval_seconds: float) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with (
        suppress(KeyboardInterrupt),
        Feed(client, first, interval_seconds) as feed,
        _keys_without_enter(),
        Live(console=console, screen=True, auto_refresh=False) as live,
    ):
        drawn = None
        while not _wants_to_leave():
            if (current := (feed.status, feed.events, feed.trouble(), console.size)) != drawn:
                drawn = status, events, trouble, size = current
                live.update(
                    Group(*frame(status, console.options, size.height, events, trouble)), refresh=True
                )


@contextmanager
def _keys_without_enter() -> Iterator[None]:
    if not os.isatty(_KEYBOARD):
        yield
        return
    found = termios.tcgetattr(_KEYBOARD)
    try:
        tty.setcbreak(_KEYBOARD)
        yield
    finally:
        termios.tcsetattr(_KEYBOARD, termios.TCSADRAIN, found)


def _wants_to_leave() -> bool:
    if not os.isatty(_KEYBOARD):
        time.sleep(_LOOK_SECONDS)
        return not sys.stdout.isatty()  # It has hung up.
    ready, _, _ = select.select([_KEYBOARD], [], [], _LOOK_SECONDS)
    return bool(ready) and os.read(_KEYBOARD, 1) in (b"q", b"Q", b"")
