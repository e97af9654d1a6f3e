import pytest

from pcn._dataplane import detach
from pcn._dataplane.detach import detach_all
from pcn._dataplane.pins import Pins
from pcn._errors import ConflictError, KernelError
from tests.dataplane.attach.rig import BURST, TC_HOOKS, XDP_PASS

pytestmark = pytest.mark.dataplane

HOOKS = [*TC_HOOKS, "xdp"]


@pytest.fixture
def others(rig, tc_mode):
    """Beside the marker on every hook of `wan`, and its pinned maps."""
    others = [rig.add_filter(rig.neighbour("other"), hook, 1) for hook in TC_HOOKS]
    rig.neighbour("stranger", XDP_PASS, is_xdp=True).program.pin(rig.pin_dir / "stranger")
    rig.pins.replace("marker", 1, rig.generations[0])
    for hook in HOOKS:
        rig.attach(hook)
    return others


def assert_only_others_remain(rig, others):
    assert [rig.ahead(hook) for hook in HOOKS] == [None] * 3
    assert [rig.metered(hook) for hook in TC_HOOKS] == [0, 0]
    assert [other.packets for other in others] == [BURST, BURST]


def test_removes_all_that_is_ours_and_nothing_else(rig, others):
    rig.pins.close()
    assert detach_all(rig.pin_dir) == 3
    assert_only_others_remain(rig, others)
    assert [path.name for path in rig.pin_dir.iterdir() if path.suffix != ".debug"] == ["stranger"]
    assert detach_all(rig.pin_dir) == 0


def test_without_a_directory_it_finds_programs_whose_pins_are_hidden(rig, others, monkeypatch):
    monkeypatch.setattr(detach, "DEFAULT_PIN_DIR", rig.lab.pin_dir())
    assert detach_all(None) == 3
    assert_only_others_remain(rig, others)


def test_is_refused_while_a_daemon_runs(rig):
    rig.attach("tc-egress")
    with pytest.raises(ConflictError, match="stop it first"):
        detach_all(rig.pin_dir)
    assert rig.metered("tc-egress") == BURST


def test_leaves_other_namespaces_alone(rig, tc_mode):
    rig.attach("tc-egress")
    rig.pins.close()
    with rig.there.enter():
        Pins.of_this_namespace(rig.pin_dir).close()
        assert detach_all(rig.pin_dir) == 0
    assert rig.metered("tc-egress") == BURST


def test_the_machines_own_namespace_reaches_links_in_others_but_not_filters(rig, tc_mode, monkeypatch):
    monkeypatch.setattr(detach, "shares_namespace_with_init", lambda kind: True)
    rig.attach("tc-egress")
    rig.pins.close()
    with rig.there.enter():
        if tc_mode == "tcx":
            assert detach_all(rig.pin_dir) == 1
        else:
            with pytest.raises(KernelError, match="run this command there"):
                detach_all(rig.pin_dir)
    assert rig.metered("tc-egress") == (0 if tc_mode == "tcx" else BURST)


def test_a_directory_of_ordinary_files_is_left_alone(rig, tmp_path):
    (tmp_path / rig.pins.directory.name).mkdir()
    assert detach_all(tmp_path) == 0
    assert (tmp_path / rig.pins.directory.name).exists()
