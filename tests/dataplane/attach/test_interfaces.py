import errno
import select
from contextlib import closing

import pytest

from pcn._dataplane.attach import Attachments
from pcn._dataplane.bpf_link import programs_on
from pcn._dataplane.interfaces import Device, InterfaceWatch, find_device
from pcn._dataplane.pins import Pins
from pcn._errors import ConflictError, KernelError
from tests.dataplane.attach.rig import BURST, PCN_DS

pytestmark = pytest.mark.dataplane


def test_a_recreated_interface_is_attached_once(rig, hook, tc_mode):
    rig.attach(hook)
    old = rig.point(hook)
    rig.ip_link("del", "wan")
    assert rig.attachments.ahead("marker", rig.program(hook), old) is None
    rig.connect()
    rig.attach(hook)
    rig.attachments.keep_only("marker", [rig.point(hook)])
    assert rig.metered(hook) == BURST
    assert len(list((rig.pins.directory / "hooks").iterdir())) == 1


def test_a_renamed_interface_is_not_taken_for_a_second_one(rig, hook, tc_mode):
    rig.attach(hook)
    rig.link.down()
    rig.ip_link("set", "wan", "name", "uplink")
    rig.link.up()
    rig.attach(hook, interface="uplink")
    assert rig.metered(hook) == BURST


def test_a_moved_interface_is_let_go_and_the_heir_to_its_index_is_attached(rig, hook, tc_mode):
    rig.attach(hook)
    point, elsewhere = rig.point(hook), rig.lab.host(f"{rig.name}-elsewhere")
    rig.ip_link("set", "wan", "netns", elsewhere.namespace_path)
    rig.ip_link("add", "wan", "index", point.ifindex, "type", "veth", "peer", "index", 99)
    assert rig.ahead(hook) is None
    rig.attach(hook)
    assert rig.ahead(hook) == []
    with elsewhere.enter():
        assert programs_on(*rig.point(hook)) == []
        assert "pcn" not in elsewhere.run("tc", "filter", "show", "dev", "wan", "egress").stdout


def test_an_interface_that_has_just_gone_leaves_nothing_behind(rig, hook, tc_mode):
    with pytest.raises(KernelError) as refusal:
        rig.attachments.attach("marker", rig.program(hook), hook, Device("gone", 999, True))
    assert refusal.value.errno == errno.ENODEV
    assert not list(rig.pins.directory.glob("*/*"))


def test_two_namespaces_with_the_same_index_share_a_pin_directory(rig, hook, tc_mode):
    rig.attach(hook)
    twin, point = rig.lab.host(f"{rig.name}-twin"), rig.point(hook)
    twin.run("ip", "link", "add", "wan", "index", point.ifindex, "type", "veth", "peer", "index", 99)
    with twin.enter(), closing(Pins.of_this_namespace(rig.pin_dir)) as pins:
        theirs = Attachments(pins.directory)
        assert not theirs.points("marker")
        theirs.attach("marker", rig.program(hook, 1), hook, find_device("wan"))
        assert theirs.ahead("marker", rig.program(hook, 1), point) == []
        theirs.keep_only("marker", ())
    assert rig.ahead(hook) == []
    assert rig.metered(hook) == BURST


def test_xdp_is_generic_where_the_driver_has_none(rig):
    assert rig.attach("xdp", interface="lo") == "xdp-generic"
    assert rig.attach("xdp", generation=1, interface="lo") == "xdp-generic"
    before, sink = rig.count(), rig.here.receive_udp()
    rig.here.send_udp("127.0.0.1", sink.port, ds=PCN_DS, packets=BURST).wait()
    sink.wait_for(BURST)
    assert rig.count() - before == BURST


def test_xdp_is_refused_without_ethernet(rig):
    rig.here.run("ip", "tuntap", "add", "tun0", "mode", "tun")
    with pytest.raises(ConflictError, match="XDP needs an Ethernet header"):
        rig.attach("xdp", interface="tun0")


def test_the_watch_wakes_when_an_interface_changes(rig):
    with closing(InterfaceWatch()) as watch:
        rig.ip_link("add", "new", "type", "bridge")
        assert select.select([watch], [], [], 30)[0]
        watch.drain()
        assert not select.select([watch], [], [], 0)[0]
