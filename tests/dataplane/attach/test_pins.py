import subprocess
import sys
from contextlib import closing

import pytest

from pcn._dataplane.attach import Attachments
from pcn._dataplane.bpffs import ensure_bpffs
from pcn._dataplane.loader import LoadRequest
from pcn._dataplane.pins import Pins
from pcn._errors import ConflictError, StateError

pytestmark = pytest.mark.dataplane

MAPS_ONLY = LoadRequest("marker", programs=())
KEY, VALUE = bytes(8), b"kept"


@pytest.fixture
def pins(lab):
    """With the marker's maps pinned as format 2, and an entry in one."""
    with closing(Pins.of_this_namespace(lab.pin_dir())) as pins:
        loaded, superseded = pins.load(MAPS_ONLY, 2)
        assert superseded is None
        loaded.maps["far_links"].set(KEY, VALUE)
        loaded.close()
        yield pins


def reload(pins, pin_format, request=MAPS_ONLY):
    loaded, superseded = pins.load(request, pin_format)
    with closing(loaded):
        return loaded.maps["far_links"].get(KEY), superseded


def test_maps_outlive_the_process(pins):
    assert reload(pins, 2) == (VALUE, None)


@pytest.mark.parametrize(
    ("pin_format", "entries", "reason"),
    [(3, {}, "they have format 2, not 3"), (2, {"far_links": 7}, "the map far_links has another size")],
)
def test_maps_that_do_not_fit_stay_until_they_are_replaced(pins, pin_format, entries, reason):
    request = LoadRequest("marker", programs=(), entries=entries)
    loaded, superseded = pins.load(request, pin_format)
    assert (superseded.pin_format, superseded.reason) == (2, reason)
    assert superseded.maps["far_links"].get(KEY) == VALUE
    assert reload(pins, 2) == (VALUE, None)

    pins.replace("marker", pin_format, loaded)
    assert reload(pins, pin_format, request) == (None, None)
    assert [path.name for path in pins.directory.iterdir()] == ["marker"]
    loaded.close()


def test_a_newer_format_is_refused_untouched(pins):
    with pytest.raises(StateError, match="has pin format 2, and this version knows formats up to 1"):
        reload(pins, 1)
    assert reload(pins, 2) == (VALUE, None)


def test_a_crash_between_the_renames_of_an_upgrade_starts_afresh(pins):
    (pins.directory / "marker").rename(pins.directory / "marker-old")
    (pins.directory / "marker-new").mkdir()
    assert reload(pins, 2) == (None, None)
    assert [path.name for path in pins.directory.iterdir()] == ["marker"]


def test_an_unknown_kind_of_attachment_is_refused(pins):
    (pins.directory / "hooks" / "marker_netkit_2").mkdir(parents=True)
    with pytest.raises(StateError, match="marker_netkit_2 is not a pin that this version knows"):
        Attachments(pins.directory)


def test_a_second_user_is_refused(pins):
    with pytest.raises(ConflictError, match="a running pcnd is using"):
        Pins.of_this_namespace(pins.directory.parent)


def test_no_mount_hides_files(tmp_path):
    (tmp_path / "precious").touch()
    with pytest.raises(StateError, match="holds files that a mount would hide"):
        ensure_bpffs(tmp_path)


def test_a_dot_in_the_name_is_explained(lab):
    with pytest.raises(StateError, match="allows no dot"):
        ensure_bpffs(lab.pin_dir() / "pcn.d" / "pins")


def test_a_mount_that_goes_with_the_process_is_known_to_be_fleeting(tmp_path):
    """As under `ip netns exec`, which gives each command mounts of its own."""
    script = (
        "import pathlib, sys; from pcn._dataplane.pins import Pins;"
        "print(Pins.of_this_namespace(pathlib.Path(sys.argv[1])).is_fleeting)"
    )
    command = ["unshare", "--mount", "--net", sys.executable, "-c", script, tmp_path / "pins"]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "True\n"
