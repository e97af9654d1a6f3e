"""The real boundary programs and the real marker on a chain of namespaces, with no daemon."""

from dataclasses import replace
from ipaddress import ip_address

from scapy.layers.l2 import Ether

from pcn._dataplane import layout
from pcn._dataplane.attach import Attachments
from pcn._dataplane.edge.flow_key import FlowKey
from pcn._dataplane.edge.interface import IngressFlow, PeerConfig
from pcn._dataplane.edge.programs import EdgePrograms
from pcn._dataplane.interfaces import find_device
from pcn._dataplane.loader import LoadRequest, load
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._dataplane.pins import Pins
from pcn._dataplane.stacks import Stacks
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import parse_settings
from tests.dataplane.edge.offline_edge import config
from tests.node.edge.chain import Chain, prefixes

# So slow and shallow that all but the first few packets are marked.
TINY_METER = {"rate": "8kbit", "depth": 1500}


class Router:
    """What a pcnd would hold on one host."""

    def __init__(self, host, pin_dir):
        self.host, self._pin_dir = host, pin_dir
        self._markers = []
        self._open()

    def _open(self):
        with self.host.enter():
            self.pins = Pins.of_this_namespace(self._pin_dir)
        self.attachments = Attachments(self.pins.directory)
        self.programs, self.plane = EdgePrograms(self.pins, self.attachments), None

    def configure(self, settings):
        with self.host.enter():
            self.programs.prepare(settings)
            if settings and self.plane is None:
                self.plane = self.programs.open_maps()
                list(self.plane.adopt())
            elif settings:
                self.plane.follow(settings)
            self.programs.commit()
        self.settings = settings

    def close(self):
        if self.plane:
            self.plane.close()
        self.plane = None
        self.programs.close()
        self.pins.close()
        while self._markers:
            self._markers.pop().close()

    def restart(self):
        self.close()
        self._open()
        self.configure(self.settings)

    def mark(self, interface, domain=None, hook="tc-egress", **meters):
        """Attach a marker. Gives a function that reads its counters."""
        settings = parse_settings({"domain": domain or {}, "links": {interface: meters}})
        name = layout.PROGRAM_NAMES[hook]
        self._markers.append(loaded := load(LoadRequest("marker", programs=[name])))
        maps = MarkerMaps(loaded.maps)
        with self.host.enter():
            Stacks().write_ifbs(loaded.maps["ifbs"])
            device = find_device(interface)
            plan = plan_link(settings, interface)
            maps.put_in_force({interface: Placed(plan, hook, device)})
            self.attachments.attach("marker", loaded.programs[name], hook, device)
        return lambda: maps.tallies.read(interface)[0]

    def faults(self):
        with self.host.enter():
            return self.programs.faults()

    def alarms(self):
        return {name: packets for name, packets in self.plane.alarm_counts().items() if packets}


class LiveDomain(Chain):
    def __init__(self, lab, **shape):
        super().__init__(lab, **shape)
        pin_dir = lab.pin_dir()
        self.routers = [Router(host, pin_dir) for host in (self.west, self.core, self.east)]
        self.ingress, self.interior, self.egress = self.routers

    def configure(self, *scheme, tunnel=None, **options):
        """`tunnel` is the outer IP version. `options` are fields of EdgeConfig."""
        west = (self.ingress, "west", self.west_lan, self.west_wan)
        east = (self.egress, "east", self.east_lan, self.east_wan)
        for (router, _, lan, wan), (_, peer, far_lan, far_wan) in ((west, east), (east, west)):
            near_end, far_end = (ip_address(w.a.address(tunnel)) if tunnel else None for w in (wan, far_wan))
            settings = replace(
                config(*scheme),
                inside=("inside",),
                prefixes=prefixes(lan),
                peers={peer: PeerConfig(prefixes(far_lan), far_end)},
                tunnel_address=near_end,
            )
            router.configure(replace(settings, **options))
        return self

    def admit(self, call, rate_bps=10**10, ecn=False):
        self.ingress.plane.set_flow(key_of(call), IngressFlow("east", rate_bps, ecn))
        return call

    def terminate(self, call):
        self.ingress.plane.set_flow(key_of(call), IngressFlow("east", 80_000, terminated=True))

    def at_ingress(self):
        return self.ingress.plane.counters()["east"]

    def at_egress(self):
        return self.egress.plane.counters()["west"]


def key_of(call):
    return FlowKey(ip_address(call.src), ip_address(call.dst), 17, call.src_port, call.dst_port)


def ip_packets(tap):
    return [Ether(frame).payload for frame in tap.frames()]


def ds_of(packet):
    return packet.tos if packet.version == 4 else packet.tc


def ds_bytes(tap):
    return [ds_of(packet) for packet in ip_packets(tap)]
