"""The programs at the two ends of the line. They run by their path, and need only the standard library.

    traffic.py send ADDRESS PLAN    G.711 calls, as PLAN says, beside one TCP transfer
    traffic.py receive [FILE]       until SIGTERM; FILE then holds every packet of the calls

Each packet carries its number and when it was sent, and the kernel notes when it arrives.
The hosts share a clock.
"""

import heapq
import json
import os
import random
import signal
import socket
import struct
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path

READY = "ready"
PORT = 5004
EF = 0xB8
GAP_SECONDS = 0.02
ARRIVAL = struct.Struct("IIddB")  # call, its packet's number, when it was sent, its delay, its DS byte

_STAMP = struct.Struct("IId")
_PAYLOAD_BYTES = 172
_SO_TIMESTAMPNS, _SO_RCVBUFFORCE = 35, 33


def _transfer(address: str) -> None:
    with suppress(OSError), socket.socket() as connection:
        # The machine's own choice may be one that avoids queues, which most senders do not.
        with suppress(OSError):
            connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        connection.connect((address, PORT))
        while True:
            connection.sendall(bytes(65_536))


def send(address: str, origin: float, calls: list[tuple[float, float]]) -> None:
    """Each call has a start and an end, in seconds from `origin`."""
    threading.Thread(target=_transfer, args=(address,), daemon=True).start()
    with suppress(PermissionError):  # Real phones do not all pause whenever a router is busy.
        os.sched_setscheduler(0, os.SCHED_FIFO, os.sched_param(10))
    chance, sent = random.Random(0), [0] * len(calls)
    due = sorted((origin + start + chance.random() * GAP_SECONDS, n) for n, (start, _) in enumerate(calls))
    phones: dict[int, socket.socket] = {}
    while due:
        at, call = heapq.heappop(due)
        if (wait := at - time.monotonic()) > 0:
            time.sleep(wait)
        if call not in phones:
            phones[call] = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
            phones[call].setsockopt(socket.IPPROTO_IP, socket.IP_TOS, EF)
        phones[call].sendto(
            _STAMP.pack(call, sent[call], time.time()).ljust(_PAYLOAD_BYTES, b"\0"), (address, PORT)
        )
        sent[call] += 1
        if at + GAP_SECONDS < origin + calls[call][1]:
            heapq.heappush(due, (at + GAP_SECONDS, call))
        else:
            phones.pop(call).close()


def receive(path: str | None = None) -> None:
    """Prints the rate of the transfer, in bit/s."""
    stopping, arrivals, rates = threading.Event(), bytearray(), [0]
    signal.signal(signal.SIGTERM, lambda *_: stopping.set())
    listener = socket.create_server(("", PORT))
    media = socket.socket(socket.AF_INET, socket.SOCK_DGRAM | socket.SOCK_NONBLOCK)
    media.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMPNS, 1)
    media.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, 1 << 24)
    media.setsockopt(socket.IPPROTO_IP, socket.IP_RECVTOS, 1)
    media.bind(("", PORT))

    def download() -> None:
        connection, _ = listener.accept()
        began, total_bytes = time.monotonic(), 0
        with suppress(OSError):
            while piece := connection.recv(1 << 20):
                total_bytes += len(piece)
                rates[0] = round(8 * total_bytes / (time.monotonic() - began))

    threading.Thread(target=download, daemon=True).start()
    print(READY, flush=True)
    is_last = False
    while not is_last:
        is_last = stopping.wait(0.05)
        with suppress(BlockingIOError):
            while True:
                data, ((_, _, stamp), (_, _, ds)), _, _ = media.recvmsg(_STAMP.size, 64)
                call, number, sent_at = _STAMP.unpack(data)
                seconds, nanoseconds = struct.unpack("qq", stamp)
                if path:
                    arrivals += ARRIVAL.pack(
                        call, number, sent_at, seconds + nanoseconds / 1e9 - sent_at, ds[0]
                    )
    if path:
        Path(path).write_bytes(arrivals)
    print(rates[0])


if __name__ == "__main__":
    if sys.argv[1] == "send":
        send(sys.argv[2], *json.loads(Path(sys.argv[3]).read_text()))
    else:
        receive(*sys.argv[2:])
