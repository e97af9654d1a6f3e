"""After a re-mark, the IPv4 header's checksum and the kernel's running sum are both right."""

import dataclasses
import struct
from contextlib import closing

import pytest
from scapy.layers.inet import IP, UDP
from scapy.layers.vxlan import VXLAN
from scapy.utils import checksum

from pcn._dataplane.interfaces import Device
from pcn._dataplane.marker import MarkerMaps, Placed
from pcn._rules.encodings import DsTable, Role
from pcn._rules.frames import find_ip, with_ds
from pcn._rules.link_plan import plan_link
from pcn._rules.settings import parse_settings
from tests.conformance.markers import NM, THM, ethernet, frame, ip
from tests.real_packets.live import MARK_ALL, add_addresses, add_device, added_address

ETHERNET = bytes(ethernet(type=0x0800))
OPTIONS = (b"", bytes.fromhex("94040000"))
LOOPBACK = Device("lo", 1, has_ethernet=True)
"""Where a test run claims to be."""


class Remarker:
    """Re-marks any DS byte to any other, which no encoding does, by the kernel program and by the model."""

    def __init__(self, loaded):
        settings = parse_settings({"links": {"wan": MARK_ALL}})
        self._plan = plan_link(settings, "wan")
        self._maps, self._program = MarkerMaps(loaded.maps), loaded.programs["pcn_xdp"]

    def write(self, ds):
        self._ds, marked = ds, bytes([ds]) * 256
        table = DsTable(bytes([Role.METERED | Role.THRESHOLD_MARKS]) * 256, marked, marked)
        self._maps.put_in_force(
            {"any": Placed(dataclasses.replace(self._plan, table=table), "xdp", LOOPBACK)}
        )

    def __call__(self, sent):
        left = self._program.test_run(sent).frame
        assert with_ds(sent, find_ip(sent), self._ds) == left
        return left

    def close(self):
        self._maps.put_in_force({})


@pytest.fixture
def remarker(production_marker):
    with closing(Remarker(production_marker)) as remarker:
        yield remarker


def ipv4_frame(ds, identification, options=b""):
    length = 20 + len(options)
    start = struct.pack("!BBHHHBB", 0x40 | length // 4, ds, length, identification, 0, 64, 253)
    rest = bytes([198, 18, 1, 1, 198, 18, 2, 2]) + options
    return ETHERNET + start + checksum(start + rest).to_bytes(2) + rest


@pytest.mark.kernel
def test_every_pair_of_ds_bytes_matches_a_full_recomputation(remarker):
    sent = {(old, options): ipv4_frame(old, 0x1234, options) for old in range(256) for options in OPTIONS}
    for new in range(256):
        remarker.write(new)
        for (old, options), before in sent.items():
            assert remarker(before) == sent[new, options], f"{old:#x} to {new:#x}"


@pytest.mark.dataplane
@pytest.mark.parametrize(("old", "new"), [(NM, THM), (THM, 0xBB), (0, 0xFF), (0xFF, 0)])
def test_sums_that_fold_to_zero(remarker, old, new):
    remarker.write(new)
    seen = set()
    for ds in (old, new):
        makes_zero = int.from_bytes(ipv4_frame(ds, 0)[24:26])
        for identification in range(makes_zero - 2, makes_zero + 3):
            left = remarker(ipv4_frame(old, identification))
            assert left == ipv4_frame(new, identification)
            seen.add(left[24:26])
    assert b"\0\0" in seen


@pytest.mark.dataplane
def test_ipv6_keeps_its_version_and_flow_label(remarker):
    for new in range(256):
        remarker.write(new)
        for old in (0, 0xFF, new ^ 0x5A):
            assert remarker(frame(old, version=6)) == frame(new, version=6)


@pytest.mark.dataplane
def test_a_wrong_checksum_is_not_repaired(remarker):
    def corrupt(good):
        return good[:22] + b"\x3f" + good[23:]

    remarker.write(THM)
    assert remarker(corrupt(ipv4_frame(NM, 1))) == corrupt(ipv4_frame(THM, 1))


@pytest.mark.dataplane
@pytest.mark.parametrize("version", [4, 6])
def test_the_running_sum_follows_a_mark_at_ingress(lab, live, version):
    """Checking a tunnel's UDP checksum leaves the inner packet CHECKSUM_COMPLETE, as many NICs would.

    The stack then believes that sum. Were it stale, a datagram damaged by the same amount would be accepted.
    """
    link = lab.connect(lab.host("a"), lab.host("b"))
    host, mac = link.b.host, "02:00:00:00:00:09"
    assert add_device(host, "tunnel", "vxlan", "id", "1", "dstport", "4789")
    host.run("ip", "link", "set", "tunnel", "address", mac)
    host.run("ethtool", "--offload", "tunnel", "gro", "off")  # GRO would check the datagram before the hook
    add_addresses(host, "tunnel", 2)
    sink = host.receive_udp()

    def tunnelled(damage, payload_bytes):
        network = ip(version, NM, src=added_address(version, 1), dst=added_address(version, 2))
        inner = bytes(ethernet(dst=mac) / network / UDP(dport=sink.port) / (b"\x40" * payload_bytes))
        outer = IP(src=link.a.ipv4, dst=link.b.ipv4) / UDP(sport=1, dport=4789) / VXLAN(flags=8, vni=1)
        return bytes(ethernet(dst=link.b.mac) / outer / (inner[:-2] + (0x4040 + damage).to_bytes(2)))

    with live.marking_all(host, "tunnel", "tc-ingress"):
        link.a.send_frames(*(tunnelled(damage, 200) for damage in (-16, -1, 1, 16)), tunnelled(0, 100))
        arrived = sink.wait_for(1)
        assert live.counters().threshold_marked.packets == 5
    assert {ds: count.bytes for ds, count in arrived.items()} == {THM: 128 if version == 4 else 148}
