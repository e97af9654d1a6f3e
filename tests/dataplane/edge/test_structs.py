import ctypes

import pytest

from pcn._dataplane.edge import structs
from pcn._dataplane.edge.flow_key import RECEIVED
from tests.dataplane.btf import assert_matches, struct_layout
from tests.dataplane.edge.offline_edge import key

MIRRORS = {
    "edge_flow": structs.EdgeFlow,
    "edge_stray": structs.EdgeStray,
    "edge_unawaited": structs.EdgeUnawaited,
    "edge_prefix": structs.EdgePrefix,
    "edge_device": structs.EdgeDevice,
    "edge_direct_devices": structs.EdgeDirectDevices,
    "edge_tally": structs.EdgeTally,
    "edge_peer": structs.EdgePeer,
    "edge_probe": structs.EdgeProbe,
    "edge_rule": structs.EdgeRule,
    "edge_settings": structs.EdgeSettings,
    "edge_clock": structs.EdgeClock,
}


@pytest.mark.parametrize("name", MIRRORS)
def test_each_mirror_matches_the_object(name):
    assert_matches("edge", name, MIRRORS[name])


def test_no_mirror_goes_unchecked():
    defined = {c for c in ctypes.Structure.__subclasses__() if c.__module__ == structs.__name__}
    assert defined == set(MIRRORS.values())


def test_a_mirror_with_two_members_swapped_is_caught():
    class Swapped(ctypes.Structure):
        _fields_ = structs.EdgeTally._fields_[::-1]

    with pytest.raises(AssertionError, match="edge_tally"):
        assert_matches("edge", "edge_tally", Swapped)


def test_a_packed_key_has_each_part_where_the_object_reads_it():
    flow = key(6)
    packed = flow.of_kind(RECEIVED)
    size, members = struct_layout("edge", "flow_key")
    assert len(packed) == size
    assert {name: packed[int(offset) :][:length] for name, offset, length in members} == {
        "src": flow.src.packed,
        "dst": flow.dst.packed,
        "ports": flow.src_port.to_bytes(2) + flow.dst_port.to_bytes(2),
        "protocol": bytes([flow.protocol]),
        "version": bytes([6]),
        "kind": bytes([RECEIVED]),
        "unused": bytes(1),
    }
