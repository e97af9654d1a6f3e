"""The marker attached to a lab's interfaces, with no daemon."""

from contextlib import closing, contextmanager

from pcn._dataplane import layout
from pcn._dataplane.attach import Attachments
from pcn._dataplane.interfaces import find_device
from pcn._dataplane.loader import LoadRequest, load
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import parse_settings

HOOKS = ["tc-egress", "tc-ingress", "xdp"]

MARK_ALL = {"threshold": {"rate": 8000, "depth": 1500, "mark_below": 1499}}
"""Even a full bucket is below the threshold after one packet, so the result never depends on the time."""
MARK_LARGE = {"excess": {"rate": 8000, "depth": 1500, "algorithm": "classic"}, "overhead": 1024}
"""No bucket of this depth covers a packet of 500 bytes and its overhead."""


class LiveMarker:
    def __init__(self, lab, loaded):
        self._loaded = loaded
        self._maps = MarkerMaps(loaded.maps)
        self._attachments = Attachments(lab.pin_dir())

    @contextmanager
    def links(self, host, links, domain=None):
        """Meters `links`, given as in the settings, on `host`. Their counts start at 0."""
        settings = parse_settings({"domain": domain or {}, "links": links})
        try:
            with host.enter():
                placed = {
                    name: Placed(plan_link(settings, name), link.hook, find_device(link.interface))
                    for name, link in settings.links.items()
                }
                self._maps.put_in_force(placed)
                for _, hook, device in placed.values():
                    program = self._loaded.programs[layout.PROGRAM_NAMES[hook]]
                    self._attachments.attach("marker", program, hook, device)
            yield self
        finally:
            with host.enter():
                self._attachments.keep_only("marker", [])
            self._maps.put_in_force({})

    def marking_all(self, host, interface, hook):
        return self.links(host, {"link": {"interface": interface, "hook": hook, **MARK_ALL}})

    def counters(self, name="link"):
        return self._maps.tallies.read(name)[0]

    def oddities(self, name="link"):
        return self._maps.tallies.read(name)[1]


def loaded_marker(**constants):
    return closing(load(LoadRequest("marker", constants)))


def counts(counters):
    """Packets and bytes, for each counter that is not 0."""
    return {name: (count.packets, count.bytes) for name, count in counters if count.packets}


def add_device(host, name, kind, *options, parent=None):
    """Adds a device and brings it up. False if this kernel has no such kind."""
    on_parent = ["link", parent] if parent else []
    added = host.run("ip", "link", "add", *on_parent, "name", name, "type", kind, *options, check=False)
    if "Unknown device type" in added.stderr:
        return False
    assert added.returncode == 0, added.stderr
    host.run("ip", "link", "set", name, "up")
    return True


def add_addresses(host, name, number):
    """Host `number` of 198.19.9.0/24 and 2001:db8:99::/64."""
    host.run("ip", "address", "add", f"198.19.9.{number}/24", "dev", name)
    host.run("ip", "address", "add", f"2001:db8:99::{number}/64", "dev", name, "nodad")


def added_address(version, number):
    return f"198.19.9.{number}" if version == 4 else f"2001:db8:99::{number}"
