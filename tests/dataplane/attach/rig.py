"""Two hosts, the real marker on one of them, and other projects' programs to put beside it."""

import os
import re
import struct
from contextlib import closing

import pytest

from pcn._dataplane.attach import Attachments, AttachPoint
from pcn._dataplane.bpf import ARRAY, Map, MapShape, Program
from pcn._dataplane.bpf_link import BpfLink
from pcn._dataplane.interfaces import find_device
from pcn._dataplane.layout import PROGRAM_NAMES
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._dataplane.pins import Pins
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import parse_settings

CONTINUE, END_CHAIN, XDP_PASS = -1, 0, 2
TC_HOOKS = ["tc-egress", "tc-ingress"]
KERNEL_HAS_TCX = tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (6, 6)
BURST = 5
PCN_DS = 0xBA

needs_tcx = pytest.mark.skipif(not KERNEL_HAS_TCX, reason="tcx came with Linux 6.6")

_SETTINGS = parse_settings({"links": {"wan": {"excess": {"rate": "100Gbit"}}}})
_PLAN = plan_link(_SETTINGS, "wan")


class Neighbour:
    """A program that counts packets."""

    def __init__(self, name, verdict, is_xdp):
        self._count = Map.create("count", MapShape(ARRAY, 4, 8, 1))
        instructions = [
            (0x18, 0x21, 0, self._count.fd),  # r1 = the map's value
            (0, 0, 0, 0),
            (0xB7, 0x02, 0, 1),  # r2 = 1
            (0xDB, 0x21, 0, 0),  # lock *r1 += r2
            (0xB7, 0x00, 0, verdict),
            (0x95, 0, 0, 0),
        ]
        code = b"".join(struct.pack("BBhi", *instruction) for instruction in instructions)
        self.program = Program.from_instructions(name, code, is_xdp)

    @property
    def packets(self):
        return int.from_bytes(self._count.get(0), "little")

    def close(self):
        self.program.close()
        self._count.close()


class Rig:
    """The test's thread is on `here`, whose `wan` leads to `there`."""

    def __init__(self, lab, name, generations, cleanup):
        self.lab, self.name, self.cleanup, self.generations = lab, name, cleanup, generations
        self.here, self.there = lab.host(f"{name}-here"), lab.host(f"{name}-there")
        self.connect()
        self.pin_dir = lab.pin_dir()
        self.maps = MarkerMaps(generations[0].maps)
        self.pins = None
        cleanup.enter_context(self.here.enter())
        cleanup.callback(lambda: self.pins.close())
        self.restart()
        # Unlike a node's, these programs serve many namespaces, so none may keep a link to them.
        cleanup.callback(lambda: self.attachments.keep_only("marker", ()))

    def connect(self):
        self.link = self.lab.connect(self.here, self.there, names=("wan", "eth0"), subnets=["198.18.1.0/24"])

    def restart(self, pin_dir=None):
        """Forget all that a process would."""
        if self.pins:
            self.pins.close()
        self.pins = Pins.of_this_namespace(pin_dir or self.pin_dir)
        self.attachments = Attachments(self.pins.directory)

    def program(self, hook, generation=0):
        return self.generations[generation].programs[PROGRAM_NAMES[hook]]

    def point(self, hook, interface="wan"):
        return AttachPoint(hook, find_device(interface).ifindex)

    def attach(self, hook, generation=0, interface="wan"):
        device = find_device(interface)
        self.maps.put_in_force({"wan": Placed(_PLAN, hook, device)})
        return self.attachments.attach("marker", self.program(hook, generation), hook, device)

    def ahead(self, hook, generation=0):
        return self.attachments.ahead("marker", self.program(hook, generation), self.point(hook))

    def ends(self, hook):
        """The sending and the receiving interface of traffic that crosses the hook."""
        return (self.link.a, self.link.b) if hook == "tc-egress" else (self.link.b, self.link.a)

    def count(self):
        return self.maps.tallies.read("wan")[0].unchanged.packets

    def metered(self, hook):
        """How often the marker meters the packets of one burst, all of which must arrive."""
        before, (source, target) = self.count(), self.ends(hook)
        with closing(target.host.receive_udp()) as sink:
            source.host.send_udp(target.ipv4, sink.port, ds=PCN_DS, packets=BURST).wait()
            sink.wait_for(BURST)
        return self.count() - before

    def neighbour(self, name, verdict=CONTINUE, is_xdp=False):
        return self.cleanup.enter_context(closing(Neighbour(name, verdict, is_xdp)))

    def add_link(self, neighbour, hook, flags=0):
        self.cleanup.callback(BpfLink.create(neighbour.program, *self.point(hook), flags).close)
        return neighbour

    def add_filter(self, neighbour, hook, priority, handle=1):
        """By pyroute2, so that the code under test does not check itself."""
        ifindex, parent = self.point(hook).ifindex, "ffff:fff3" if hook == "tc-egress" else "ffff:fff2"
        with self.here.netlink() as route:
            if "clsact" not in self.tc("qdisc", "show"):
                route.tc("add", "clsact", ifindex)
            program = {"fd": neighbour.program.fd, "name": neighbour.program.name, "direct_action": True}
            route.tc("add-filter", "bpf", ifindex, handle, parent=parent, prio=priority, **program)
        return neighbour

    def tc(self, kind, verb, *rest):
        return self.here.run("tc", kind, verb, "dev", "wan", *rest).stdout

    def ip_link(self, *words):
        self.here.run("ip", "link", *words)
