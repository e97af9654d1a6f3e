from types import SimpleNamespace

import pytest

from pcn._dataplane import attach, bpf_link, clsact
from pcn._dataplane.attach import AttachPoint
from pcn._dataplane.bpf_link import program_name, programs_on
from pcn._dataplane.interfaces import find_device
from pcn._dataplane.loader import LoadRequest, load
from pcn.lab import wait_until
from tests.dataplane.attach.rig import BURST, PCN_DS, needs_tcx

pytestmark = pytest.mark.dataplane


def test_attaches_once_across_restarts_and_detaches_without_trace(rig, hook, tc_mode):
    qdiscs = rig.tc("qdisc", "show")
    for generation in (0, 0, 1):
        assert rig.attach(hook, generation) == ("xdp-native" if hook == "xdp" else tc_mode)
        rig.restart()
        assert rig.metered(hook) == BURST
        assert rig.ahead(hook, generation) == []
    assert rig.ahead(hook, generation=0) is None

    rig.attachments.keep_only("marker", ())
    assert rig.metered(hook) == 0
    assert rig.tc("qdisc", "show") == qdiscs
    assert not list(rig.pins.directory.glob("*/*"))


def test_replacing_the_program_under_traffic_misses_no_packet(rig, hook, tc_mode):
    rig.attach(hook)
    before, (source, target) = rig.count(), rig.ends(hook)
    sink = target.host.receive_udp()
    flow = source.host.send_udp(target.ipv4, sink.port, ds=PCN_DS, rate_bps=10_000_000, seconds=60)
    for swap in range(1, 41):
        sent = flow.sent.packets
        wait_until(lambda sent=sent: flow.sent.packets > sent, "more traffic")
        rig.attach(hook, generation=swap % 2)
    total = flow.stop().packets
    sink.wait_for(total)
    assert rig.count() - before == total


def test_hidden_pins_do_not_cause_double_metering(rig, hook, tc_mode, monkeypatch):
    mode = rig.attach(hook)
    monkeypatch.delenv("PCN_FORCE_CLSACT", raising=False)
    rig.restart(rig.lab.pin_dir())
    assert rig.attach(hook, generation=1) == mode
    assert rig.metered(hook) == BURST
    assert rig.ahead(hook, generation=1) == []
    rig.attachments.keep_only("marker", ())
    assert rig.metered(hook) == 0


def test_recovers_when_someone_removes_the_pin(rig, hook, tc_mode):
    rig.attach(hook)
    (pin,) = (rig.pins.directory / "hooks").iterdir()
    pin.unlink()
    rig.attach(hook)
    assert rig.metered(hook) == BURST
    rig.attachments.keep_only("marker", ())
    assert rig.metered(hook) == 0


def test_waits_for_a_link_that_the_kernel_is_still_releasing(rig, monkeypatch):
    """The real moment is too short to hit at will, so this link goes only once it has been waited for."""
    dying = bpf_link.BpfLink.create(rig.program("xdp"), *rig.point("xdp"), bpf_link.XDP_NATIVE)
    rig.cleanup.callback(dying.close)
    with monkeypatch.context() as patch:
        patch.setattr(bpf_link, "link_holding", lambda *_: None)
        patch.setattr(attach, "time", SimpleNamespace(monotonic=lambda: 0, sleep=lambda _: dying.detach()))
        assert rig.attach("xdp", generation=1) == "xdp-native"
    assert rig.metered("xdp") == BURST


def test_a_replaced_program_is_freed(rig, tc_mode):
    first = load(LoadRequest("marker", programs=["pcn_tc_egress"]))
    program = first.programs["pcn_tc_egress"]
    rig.attachments.attach("marker", program, "tc-egress", find_device("wan"))
    first.close()
    assert program_name(program.id) == "pcn_tc_egress"
    rig.attach("tc-egress")
    wait_until(lambda: program_name(program.id) is None, "the kernel to free the old program")


@needs_tcx
def test_many_interfaces_get_filters_once_tcx_has_its_share(rig, monkeypatch):
    monkeypatch.setattr(attach, "MAX_TCX_LINKS", 2)
    rig.ip_link("add", "one", "type", "veth", "peer", "name", "two")
    modes = [rig.attach("tc-egress", interface=name) for name in ("one", "two", "wan")]
    assert modes == ["tcx", "tcx", "clsact"]
    assert rig.metered("tc-egress") == BURST

    rig.restart()
    rig.attachments.keep_only("marker", [rig.point("tc-egress")])
    assert rig.attach("tc-egress") == "clsact"
    assert rig.metered("tc-egress") == BURST
    assert programs_on("tc-egress", find_device("one").ifindex) == []


def test_the_boundary_keeps_its_place_whichever_attaches_first(rig, tc_mode):
    def running_order(point):
        filters = [found.name for found in clsact.filters(*point) if found.handle]
        return [program_name(found) for found in programs_on(*point)] + filters

    edge, device = rig.neighbour("pcn_edge").program, find_device("wan")
    for hook, order in (("tc-egress", attach.BEFORE_MARKER), ("tc-ingress", attach.AFTER_MARKER)):
        programs = {"edge": (edge, order), "marker": (rig.program(hook), attach.MARKER_ORDER)}
        expected = [program.name for program, _ in sorted(programs.values(), key=lambda each: each[1])]
        for roles in (("edge", "marker"), ("marker", "edge")):
            for role in roles:
                rig.attachments.attach(role, programs[role][0], hook, device, programs[role][1])
            assert running_order(AttachPoint(hook, device.ifindex)) == expected
            assert rig.ahead(hook) == []
            for role in roles:
                rig.attachments.keep_only(role, ())
