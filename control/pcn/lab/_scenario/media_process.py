"""The process that sends and receives every call's packets, on sockets that `Media` hands to it.

Each packet carries its call's number and the step in which it was due, as RTP carries a timestamp. So the
receiver can tell load and loss step by step, whatever the jitter and the queues did to the packet.

Its argument is the path at which to listen. The first message gives the clock's origin, its step and a seed.
An order is one message, a JSON list with any socket attached, so reading it never waits for its sender.
"""

import contextlib
import heapq
import json
import os
import pickle
import random
import resource
import runpy
import select
import socket
import struct
import sys
import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

STAMP = struct.Struct("!II")
READY = "ready"
# Waking for each packet would cost more than sending it.
_TICK_SECONDS = 0.001
_RECEIVE_EVERY_SECONDS = 0.01
# Under a load beyond the machine, orders are still read this often.
_LONGEST_RUN = 2000


@dataclass
class Tally:
    """One call's packets by step."""

    sent: Counter[int] = field(default_factory=Counter)
    received: Counter[int] = field(default_factory=Counter)


@dataclass
class _Stream:
    sender: socket.socket
    padding: bytes
    bursts: Iterator[tuple[float, int]]
    jitter_seconds: float
    due: float
    packets: int


def _adopt(descriptor: int) -> socket.socket:
    adopted = socket.socket(fileno=descriptor)
    adopted.setblocking(False)
    return adopted


class _Player:
    def __init__(self, orders: socket.socket, origin: float, steps_per_second: int, seed: int) -> None:
        self._orders, self._origin, self._steps_per_second = orders, origin, steps_per_second
        self._chance = random.Random(seed)
        self._bursts = runpy.run_path(str(Path(__file__).with_name("sources.py")))["bursts"]
        self._receivers: list[socket.socket] = []
        self._streams: dict[int, _Stream] = {}
        self._tallies: dict[int, Tally] = {}
        self._queue: list[tuple[float, int]] = []
        self._longest_delay_seconds = 0.0

    def run(self) -> None:
        poller = select.poll()
        poller.register(self._orders, select.POLLIN)
        received_at = 0.0
        while True:
            has_order = poller.poll(1000 * _TICK_SECONDS)
            now = time.monotonic() - self._origin
            self._send(now)
            if has_order or now - received_at > _RECEIVE_EVERY_SECONDS:
                self._receive()
                received_at = now
            if has_order:
                message, descriptors, _, _ = socket.recv_fds(self._orders, 4096, 1)
                if not message:
                    return
                order, *arguments = json.loads(message)
                getattr(self, order)(*map(_adopt, descriptors), *arguments)

    def listen(self, receiver: socket.socket) -> None:
        self._receivers.append(receiver)

    def start(
        self,
        sender: socket.socket,
        call: int,
        source: list[object],
        payload_bytes: int,
        jitter_seconds: float,
        delay_seconds: float,
    ) -> None:
        bursts = self._bursts(*source, self._chance)
        wait_seconds, packets = next(bursts)
        due = time.monotonic() - self._origin + delay_seconds + wait_seconds
        padding = bytes(payload_bytes - STAMP.size)
        self._streams[call] = _Stream(sender, padding, bursts, jitter_seconds, due, packets)
        self._tallies[call] = Tally()
        heapq.heappush(self._queue, (due, call))

    def stop(self, call: int) -> None:
        self._streams.pop(call).sender.close()

    def report(self, path: str) -> None:
        tallies = {call: (tally.sent, tally.received) for call, tally in self._tallies.items()}
        Path(path).write_bytes(pickle.dumps((tallies, self._longest_delay_seconds)))
        self._orders.send(b"written")

    def _send(self, now: float) -> None:
        queue, chance = self._queue, self._chance.random
        if queue:
            self._longest_delay_seconds = max(self._longest_delay_seconds, now - queue[0][0])
        for _ in range(_LONGEST_RUN):
            if not queue or queue[0][0] > now:
                return
            call = queue[0][1]
            if (stream := self._streams.get(call)) is None:
                heapq.heappop(queue)
                continue
            step = int(stream.due * self._steps_per_second)
            self._tallies[call].sent[step] += stream.packets
            for _ in range(stream.packets):
                try:  # noqa: SIM105 (suppress() would cost a fifth of the loop)
                    stream.sender.send(STAMP.pack(call, step) + stream.padding)
                except OSError:  # No route, or a full queue: the packet is lost, as it would be further on.
                    pass
            wait_seconds, stream.packets = next(stream.bursts)
            stream.due += wait_seconds
            heapq.heapreplace(queue, (stream.due + chance() * stream.jitter_seconds, call))

    def _receive(self) -> None:
        for receiver in self._receivers:
            with contextlib.suppress(BlockingIOError):
                while True:
                    call, step = STAMP.unpack(receiver.recv(STAMP.size))
                    self._tallies[call].received[step] += 1


def main() -> None:
    _, most_files = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    # Real phones do not all pause together whenever a router is busy.
    with contextlib.suppress(PermissionError):
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(sys.argv[1])
        listener.listen()
        print(READY, flush=True)
        orders, _ = listener.accept()
    _Player(orders, *json.loads(orders.recv(4096))).run()


if __name__ == "__main__":
    main()
