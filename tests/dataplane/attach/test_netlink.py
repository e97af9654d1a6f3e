import asyncio
import errno

import pytest

from pcn._dataplane import tc
from pcn._dataplane.interfaces import addresses_by_ifindex, all_devices, device_details
from pcn._errors import KernelError

pytestmark = pytest.mark.dataplane


def test_a_device_tells_its_kind_master_lower_device_and_other_names(rig):
    rig.ip_link("add", "br0", "type", "bridge")
    rig.ip_link("add", "upper", "link", "br0", "type", "macvlan")
    rig.ip_link("set", "wan", "master", "br0", "mtu", 1400)
    rig.ip_link("property", "add", "dev", "wan", "altname", "uplink", "altname", "longer-than-a-name-can-be")
    wan, bridge, upper = map(device_details, ["wan", "br0", "upper"])
    assert (wan.kind, wan.master, wan.master_kind, wan.mtu) == ("veth", bridge.ifindex, "bridge", 1400)
    assert (wan.lower, upper.lower) == (0, bridge.ifindex)
    assert (wan.is_up, bridge.is_up) == (True, False)
    assert set(wan.altnames) == {"uplink", "longer-than-a-name-can-be"}
    assert [device_details(each) for each in (*wan.altnames, wan.ifindex)] == [wan] * 3
    assert [each for each in all_devices() if each.kind in ("veth", "bridge", "macvlan")] == [
        wan,
        bridge,
        upper,
    ]


@pytest.mark.parametrize("which", ["absent", "", "x" * 200, 0, 9999])
def test_there_is_no_such_device(rig, which):
    assert device_details(which) is None


def test_addresses_are_this_ends_and_can_be_read_inside_an_event_loop(rig):
    for address in (["198.18.9.1", "peer", "198.18.9.2"], ["2001:db8::1/64"], ["fe80::1/64"]):
        rig.here.run("ip", "address", "add", *address, "dev", "wan")

    async def read():
        return addresses_by_ifindex()[rig.link.a.index]

    assert set(map(str, asyncio.run(read()))) == {"198.18.1.1/24", "198.18.9.1/32", "2001:db8::1/64"}


def test_a_refusal_has_the_kernels_own_words(rig):
    with pytest.raises(KernelError, match="cannot add it: Specified qdisc kind is unknown") as refusal:
        tc.put(tc.Table.QDISC, rig.link.a.index, tc.Entry("nonesuch", 0x10000, tc.ROOT), "add it")
    assert refusal.value.errno == errno.ENOENT
