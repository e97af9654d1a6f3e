"""The soak's rig, caller - west - east - callee, and one round of everything that users do to it."""

from collections import deque
from contextlib import suppress

import httpx

from pcn import BlockedError, Flow
from pcn.lab import Lab, LabError, wait_until

_PORT = 5670
_STEADY_FLOWS, _STEADY_BPS = 10, 200_000
_PASSING_FLOWS = 500
_SWING_STEPS = 200


class Churn:
    def __init__(self, lab: Lab, seconds: float, round_trip_seconds: float = 0) -> None:
        caller, callee = lab.host("caller"), lab.host("callee")
        west, east = lab.host("west", forwarding=True), lab.host("east", forwarding=True)
        lans = {"west": lab.connect(west, caller, names=("lan", "eth0"))}
        lans["east"] = lab.connect(east, callee, names=("lan", "eth0"))
        wan = lab.connect(west, east, names=("wan", "wan"), delay_seconds=round_trip_seconds / 2)
        lab.route()
        places = {"west": f"{wan.a.ipv4}:{_PORT}", "east": f"{wan.b.ipv4}:{_PORT}"}
        token = ("--peer-token-file", lab.directory / "peer.token")
        self.daemons = {
            name: lab.hosts[name].start_pcnd("--listen", at, *token) for name, at in places.items()
        }
        prefixes = {name: str(lan.a.addresses[0].network) for name, lan in lans.items()}
        for name, far in (("west", "east"), ("east", "west")):
            edge = {"name": name, "inside": "wan", "prefixes": prefixes[name], "syslog": "off"}
            peers = {far: {"url": f"http://{places[far]}", "prefixes": prefixes[far]}}
            self.daemons[name].client.put_config({"links": {"wan": {}}, "edge": edge, "peers": peers})
        self._west, self._ends = self.daemons["west"].client, (lans["west"].b.ipv4, lans["east"].b.ipv4)
        self.admitted = self.rate_changes = 0
        self._passing: deque[Flow] = deque()
        self._sink = callee.receive_udp()
        wait_until(lambda: self._west.aggregate("east").state == "admit", "the first report")
        ports = range(1, _STEADY_FLOWS + 1)
        for port in ports:
            self._admit(port, 10 * _STEADY_BPS, ttl=None)  # Room for a sender that catches up after a pause.
        self._senders = [
            caller.send_udp(
                self._ends[1], self._sink.port, rate_bps=_STEADY_BPS, source_port=port, seconds=seconds + 60
            )
            for port in ports
        ]

    def _admit(self, port: int, rate: int, ttl: float | None) -> Flow:
        flow = self._west.add_flow(*self._ends, src_port=port, dst_port=self._sink.port, rate=rate, ttl=ttl)
        self.admitted += 1
        return flow

    def step(self) -> None:
        number = self.rate_changes
        is_marking = number % _SWING_STEPS >= 0.8 * _SWING_STEPS
        rate = (_STEADY_FLOWS * _STEADY_BPS // 2 if is_marking else 10**9) + number % 1000
        self._west.patch_link("wan", {"threshold": {"rate": rate}})
        self.rate_changes += 1
        with suppress(BlockedError):
            flow = self._admit(1024 + number % 60_000, 80_000, ttl=1 if number % 2 else None)
            if flow.ttl is None:
                self._passing.append(flow)
        if len(self._passing) > _PASSING_FLOWS:
            self._west.delete_flow(self._passing.popleft().id)
        if number % 100 == 0:
            self._west.put_link("lan", {"hook": "tc-ingress"})
        elif number % 100 == 50:
            self._west.delete_link("lan")
        if number % 20 == 0:
            self._visit()

    def _visit(self) -> None:
        for daemon in self.daemons.values():
            transport = httpx.HTTPTransport(uds=str(daemon.socket_path), verify=False)
            with httpx.Client(transport=transport, base_url="http://pcnd", timeout=60) as visitor:
                for path in ("/v1/status", "/metrics"):
                    visitor.get(path).raise_for_status()
                with visitor.stream("GET", "/v1/events?recent=1") as events:
                    next(line for line in events.iter_lines() if line.startswith("data:"))

    def stop_traffic(self) -> int:
        """Returns how many packets were lost."""
        sent = sum(sender.stop().packets for sender in self._senders)
        with suppress(LabError):
            self._sink.wait_for(sent, timeout_seconds=2)
        return sent - self._sink.total().packets
