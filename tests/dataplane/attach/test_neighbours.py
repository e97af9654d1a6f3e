import pytest

from pcn._dataplane.bpf_link import TCX_BEFORE, XDP_GENERIC, XDP_NATIVE
from pcn._errors import ConflictError
from tests.dataplane.attach.rig import BURST, END_CHAIN, TC_HOOKS, XDP_PASS, needs_tcx

pytestmark = pytest.mark.dataplane


@pytest.mark.parametrize("tc_hook", TC_HOOKS)
def test_filters_survive_start_reload_and_stop_and_see_every_packet(rig, tc_mode, tc_hook):
    # Among them, the handle and the priority that this project would like for itself.
    places = [(1, 1), (20, 0x5670), (100, 1)]
    others = [rig.add_filter(rig.neighbour(f"other{p}"), tc_hook, p, handle) for p, handle in places]
    for generation in (0, 1):
        rig.attach(tc_hook, generation)
        assert rig.metered(tc_hook) == BURST
    expected = ["other1 (tc priority 1)"] if tc_mode == "clsact" else []
    assert rig.ahead(tc_hook, generation=1) == expected

    rig.attachments.keep_only("marker", ())
    assert rig.metered(tc_hook) == 0
    assert [other.packets for other in others] == [3 * BURST] * 3


def test_a_qdisc_that_another_has_come_to_use_stays(rig, tc_mode):
    rig.attach("tc-egress")
    other = rig.add_filter(rig.neighbour("other"), "tc-ingress", 1)
    rig.attachments.keep_only("marker", ())
    assert rig.metered("tc-ingress") == 0
    assert other.packets == BURST


def test_an_empty_qdisc_that_another_added_stays(rig, tc_mode):
    rig.tc("qdisc", "add", "clsact")
    rig.attach("tc-egress")
    rig.attachments.keep_only("marker", ())
    assert "clsact" in rig.tc("qdisc", "show")


@needs_tcx
def test_runs_before_a_tcx_program_that_ends_the_chain_and_names_one_that_jumps_it(rig):
    ender = rig.add_link(rig.neighbour("ender", END_CHAIN), "tc-egress")
    rig.attach("tc-egress")
    jumper = rig.add_link(rig.neighbour("jumper"), "tc-egress", TCX_BEFORE)
    assert rig.metered("tc-egress") == ender.packets == jumper.packets == BURST
    assert rig.ahead("tc-egress") == [f"jumper (id {jumper.program.id})"]
    rig.attachments.keep_only("marker", ())
    assert rig.metered("tc-egress") == 0
    assert ender.packets == jumper.packets == 2 * BURST


@needs_tcx
def test_a_filter_names_the_tcx_programs_that_run_before_it(rig, monkeypatch):
    monkeypatch.setenv("PCN_FORCE_CLSACT", "1")
    rig.attach("tc-egress")
    other = rig.add_link(rig.neighbour("other"), "tc-egress")
    assert rig.ahead("tc-egress") == [f"other (id {other.program.id})"]


def test_notices_that_its_filter_was_removed_and_puts_it_back(rig, monkeypatch):
    monkeypatch.setenv("PCN_FORCE_CLSACT", "1")
    rig.attach("tc-egress")
    rig.tc("qdisc", "del", "clsact")
    assert rig.ahead("tc-egress") is None
    rig.attach("tc-egress")
    assert rig.metered("tc-egress") == BURST


def test_an_ingress_qdisc_serves_for_ingress_alone(rig, monkeypatch):
    monkeypatch.setenv("PCN_FORCE_CLSACT", "1")
    rig.tc("qdisc", "add", "ingress")
    with pytest.raises(ConflictError, match="ingress qdisc has no egress hook"):
        rig.attach("tc-egress")
    rig.attach("tc-ingress")
    assert rig.metered("tc-ingress") == BURST
    rig.attachments.keep_only("marker", ())
    assert "ingress" in rig.tc("qdisc", "show")


@pytest.mark.parametrize("mode", [XDP_NATIVE, XDP_GENERIC])
def test_says_who_has_taken_xdp(rig, mode):
    other = rig.add_link(rig.neighbour("firewall", XDP_PASS, is_xdp=True), "xdp", mode)
    with pytest.raises(ConflictError, match=rf"taken by firewall \(id {other.program.id}\)"):
        rig.attach("xdp")
    assert rig.metered("xdp") == 0
    assert other.packets == BURST
    assert not rig.attachments.points("marker")
