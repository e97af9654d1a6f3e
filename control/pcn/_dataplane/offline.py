"""The real kernel program with an injected clock, fed by test runs: deterministic, and attached nowhere."""

import ctypes
import socket

from pcn._dataplane import layout
from pcn._dataplane.interfaces import Device
from pcn._dataplane.libbpf import TestRunOptions, checked, libbpf
from pcn._dataplane.loader import LoaderName, LoadRequest, load
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._rules.counters import Counters, Oddities
from pcn._rules.link import Hook
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import Settings, find_link

_NAME = "offline"
_HEADERS_BYTES = 128
_DROP_VERDICTS: dict[Hook, int] = {"tc-egress": 2, "tc-ingress": 2, "xdp": 1}


class OfflineMarker:
    """One link. With batching on, keep the calling thread on one CPU: each real CPU has its own share."""

    def __init__(
        self, settings: Settings, link_name: str, hook: Hook = "xdp", loader: LoaderName | None = None
    ) -> None:
        find_link(settings, link_name)
        name = layout.PROGRAM_NAMES[hook]
        self._loaded = load(LoadRequest("marker", {"is_injected": 1}, programs=[name]), loader)
        self.program, self.maps = self._loaded.programs[name], self._loaded.maps
        self._hook = hook
        self._cpus_used = 1
        self._links = MarkerMaps(self.maps)
        self.injected = self.maps["injection"].view(layout.Injected)
        self._output = ctypes.create_string_buffer(_HEADERS_BYTES)
        self._options = TestRunOptions(
            sz=ctypes.sizeof(TestRunOptions), data_out=ctypes.addressof(self._output)
        )
        self._options_pointer = ctypes.byref(self._options)
        self._run = libbpf().bpf_prog_test_run_opts
        self._drop_verdict = _DROP_VERDICTS[hook]
        self.configure(settings, link_name)

    def configure(self, settings: Settings, link_name: str) -> None:
        """Change the settings, keeping the buckets and the counters."""
        self._plan = plan_link(settings, link_name)
        # A test run claims to be on the loopback device.
        device = Device("lo", socket.if_nametoindex("lo"), has_ethernet=True)
        self._links.put_in_force({_NAME: Placed(self._plan, self._hook, device)})

    def reset(self, settings: Settings, link_name: str) -> None:
        """Start again with full buckets and no counts, much faster than loading again."""
        slot = self._links.tallies.slot_of(_NAME)
        self.maps["buckets"].set(slot, b"")
        for cpu in range(self._cpus_used):
            self.maps["lanes"].set(slot + cpu, b"")
        self.configure(settings, link_name)

    def process(
        self, frame: bytes, now_ns: int, wire_length: int | None = None, cpu: int = 0
    ) -> bytes | None:
        """The frame as it leaves, or None if it is dropped. Only its headers go through the kernel.

        `cpu` is the one that the program pretends to run on.
        """
        injected, options = self.injected, self._options
        injected.now_ns = now_ns
        injected.frame_length = wire_length or len(frame)
        injected.lane_offset = cpu
        if cpu >= self._cpus_used:
            self._cpus_used = cpu + 1
        headers = options.data_in = frame[:_HEADERS_BYTES]
        options.data_size_in = options.data_size_out = len(headers)
        if result := self._run(self.program.fd, self._options_pointer):
            checked(result, f"test-run a frame of {len(frame)} bytes")
        if options.retval == self._drop_verdict:
            return None
        return self._output.raw[: len(headers)] + frame[_HEADERS_BYTES:]

    def counters(self) -> Counters:
        return self._links.tallies.read(_NAME, self._cpus_used)[0]

    def oddities(self) -> Oddities:
        return self._links.tallies.read(_NAME, self._cpus_used)[1]

    def fills_bytes(self, now_ns: int) -> dict[str, int]:
        return self._links.fills_bytes(_NAME, self._plan, now_ns)

    def close(self) -> None:
        self._loaded.close()
