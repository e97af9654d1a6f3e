"""Each start loads new programs, so a restart is an upgrade. Other versions are played by their stamps."""

import sqlite3
import struct
from contextlib import closing

import pytest

from pcn._dataplane import layout
from pcn._dataplane.bpf import ARRAY, Map, MapShape
from tests.dataplane.attach.test_privileges import only
from tests.operations.rig import BURST, NOT_MARKED, ROOMY

pytestmark = pytest.mark.kernel

SERVICE = only("CAP_BPF", "CAP_NET_ADMIN", "CAP_PERFMON")


def pinned(router, name):
    (path,) = router.daemon.pin_dir.glob(f"net-*/{name}")
    return path


def stamp(router, role, pin_format):
    """Gives the format that was there."""
    with closing(Map.from_pin(pinned(router, f"{role}/format"))) as held:
        (before,) = struct.unpack("I", held.get(0))
        held.set(0, struct.pack("I", pin_format))
    return before


def test_programs_and_older_maps_are_replaced_with_no_packet_unmetered(stopped):
    router, hooks = stopped, {"wan": "tc-egress", "in": "tc-ingress", "xdp": "xdp"}
    router.start()
    links = {name: ROOMY | {"hook": hook, "interface": "lan"} for name, hook in hooks.items()}
    router.client.put_config({"links": links | {"wan": ROOMY}})

    with router.traffic() as arrived:
        first = router.programs()
        router.daemon.stop()
        stamp(router, "marker", layout.PIN_FORMAT - 1)
        router.start()
        assert f"have format {layout.PIN_FORMAT - 1}, not {layout.PIN_FORMAT}" in router.daemon.log
        assert router.client.status().warnings == []
        second = router.programs()

        router.daemon.stop()
        (path := pinned(router, "marker/far_links")).unlink()
        with closing(Map.create("far_links", MapShape(ARRAY, 4, 64, 1))) as of_another_size:
            of_another_size.pin(path)
        router.start()
        (note,) = router.client.status().warnings
        assert "far_links has another size; the counters were carried over" in note

    assert len({*first, *second, *router.programs()}) == 3
    assert {name: router.counted(name) for name in hooks} == dict.fromkeys(hooks, arrived[NOT_MARKED])
    assert stamp(router, "marker", layout.PIN_FORMAT) == layout.PIN_FORMAT


def test_what_a_newer_version_left_is_refused_untouched(stopped):
    router = stopped
    router.start()
    router.client.put_config(router.edge_settings())
    router.daemon.stop()
    programs = router.programs()

    for role in ("marker", "edge"):
        current = stamp(router, role, 99)
        assert f"{role} has pin format 99" in router.refusal()
        assert stamp(router, role, current) == 99

    with closing(sqlite3.connect(router.state_file)) as database:
        database.execute("PRAGMA user_version = 99")
    newer = router.state_file.read_bytes()
    assert "has format 99" in router.refusal()
    assert router.state_file.read_bytes() == newer
    assert router.programs() == programs


def test_hidden_pins_never_cause_double_metering(stopped):
    router, elsewhere = stopped, ("--pin-dir", stopped.lab.pin_dir())
    router.start()
    router.client.put_link("wan", ROOMY)
    router.daemon.kill()
    programs = router.programs()

    if router.programs() != ["pcn_tc_egress"]:  # A filter can be recognised with no more privileges.
        assert "still runs on wan, but its pins are not in" in router.refusal(*elsewhere, wrapper=SERVICE)
        assert router.programs() == programs

    router.start(*elsewhere)
    assert len(router.programs()) == 1
    assert router.metered() == BURST
