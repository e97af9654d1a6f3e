"""A slow wire: makes two tap devices, and hands each frame from one to the other after a delay.

It stands in for netem, which many kernels lack. Its arguments are the seconds and the two devices' names.
"""

import contextlib
import fcntl
import os
import select
import struct
import sys
import time
from collections import deque

READY = "ready"
_TUNSETIFF = 0x400454CA
_IFF_TAP, _IFF_NO_PI = 0x0002, 0x1000
_LARGEST_FRAME_BYTES = 66_000
# Beyond these, frames wait in the devices' own queues, which drop what does not fit.
_MOST_HELD, _MOST_AT_ONCE = 100_000, 64


def _make_tap(name: str) -> int:
    tap = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TAP | _IFF_NO_PI))
    return tap


def main() -> None:
    seconds, (a, b) = float(sys.argv[1]), map(_make_tap, sys.argv[2:])
    far_end, held = {a: b, b: a}, deque[tuple[float, int, bytes]]()
    # A real wire does not pause, and then deliver a burst, whenever a router is busy.
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    print(READY, flush=True)
    while True:
        wait_seconds = max(held[0][0] - time.monotonic(), 0) if held else None
        for tap in select.select([a, b] if len(held) < _MOST_HELD else [], [], [], wait_seconds)[0]:
            due = time.monotonic() + seconds
            with contextlib.suppress(BlockingIOError):
                for _ in range(_MOST_AT_ONCE):
                    held.append((due, far_end[tap], os.read(tap, _LARGEST_FRAME_BYTES)))
        while held and held[0][0] <= time.monotonic():
            with contextlib.suppress(OSError):  # The link is down.
                os.write(*held.popleft()[1:])


if __name__ == "__main__":
    main()
