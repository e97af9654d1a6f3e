"""The calls' packets, sent and counted by a process of their own so that nothing here delays them."""

import itertools
import json
import pickle
import socket
import sys
import time
from typing import NamedTuple

from pcn.lab import Lab, LabError
from pcn.lab._scenario import media_process
from pcn.lab._scenario.media_process import READY, Tally
from pcn.lab._scenario.network import PORTS_BY_LANE, Network
from pcn.lab._scenario.tables import STEPS_PER_SECOND, seconds
from pcn.lab._traffic import HEADER_BYTES, enlarge_receive_buffer


class Ends(NamedTuple):
    src: str
    src_port: int
    dst: str
    dst_port: int


class Counts(NamedTuple):
    tallies: dict[int, Tally]
    longest_delay_seconds: float
    """How late the sender ever was."""


class Media:
    """Time counts from this object's creation. Threads may share it."""

    def __init__(self, lab: Lab, network: Network) -> None:
        self._network = network
        self._report_path = lab._workspace.new_path("tallies")
        self._free_ports = [itertools.cycle(ports) for ports in PORTS_BY_LANE]
        path = lab._workspace.new_path("media.sock")
        host = next(iter(network.phones.values())).host
        self._process = host.spawn(sys.executable, "-I", "-S", media_process.__file__, path)
        self._process.wait_for_output(READY)
        self._orders = socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET)
        self._orders.connect(str(path))
        self.origin = time.monotonic()
        self._order(self.origin, STEPS_PER_SECOND, network.scenario.seed)
        self._receiving_ports = {group: self._listen(group) for group in network.scenario.calls}

    def close(self) -> None:
        self._orders.close()

    def now(self) -> float:
        return time.monotonic() - self.origin

    def open(self, group: str, lane: int) -> tuple[socket.socket, Ends]:
        """A socket for one call, which the caller closes."""
        calls = self._network.scenario.calls[group]
        source, target = self._network.phones[calls.source], self._network.phones[calls.target]
        with source.host.enter():
            sender = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
        sender.setsockopt(socket.IPPROTO_IP, socket.IP_TOS, self._network.scenario.domain.dscp[0] << 2)
        # Ports are taken in turn, since one that was just closed may still belong to a flow being released.
        for port in itertools.islice(self._free_ports[lane], len(PORTS_BY_LANE[lane])):
            try:
                sender.bind((source.ipv4, port))
            except OSError:
                continue
            ends = Ends(source.ipv4, port, target.ipv4, self._receiving_ports[group])
            sender.connect((ends.dst, ends.dst_port))
            return sender, ends
        sender.close()
        raise LabError(f"{calls.source} has no port left for another call; place fewer")

    def start(self, call: int, group: str, sender: socket.socket) -> None:
        calls = self._network.scenario.calls[group]
        source, payload_bytes = (calls.media, calls.rate, calls.packet), calls.packet - HEADER_BYTES[4]
        timing = (seconds(calls.jitter), seconds(calls.media_delay))
        self._order("start", call, source, payload_bytes, *timing, attached=sender)

    def stop(self, call: int) -> None:
        self._order("stop", call)

    def counts(self) -> Counts:
        """For one thread at a time. It holds up the packets, so it is best left until the end."""
        self._order("report", str(self._report_path))
        if not self._orders.recv(16):
            raise self._failure()
        tallies, longest_delay_seconds = pickle.loads(self._report_path.read_bytes())
        return Counts({call: Tally(*pair) for call, pair in tallies.items()}, longest_delay_seconds)

    def _listen(self, group: str) -> int:
        target = self._network.phones[self._network.scenario.calls[group].target]
        with target.host.socket() as receiver:
            enlarge_receive_buffer(receiver)
            receiver.bind((target.ipv4, 0))
            self._order("listen", attached=receiver)
            return int(receiver.getsockname()[1])

    def _order(self, *words: object, attached: socket.socket | None = None) -> None:
        try:
            socket.send_fds(
                self._orders, [json.dumps(words).encode()], [attached.fileno()] if attached else []
            )
        except OSError:
            raise self._failure() from None

    def _failure(self) -> LabError:
        return LabError(f"the process that sends the calls has ended\n{self._process.log}".rstrip())
