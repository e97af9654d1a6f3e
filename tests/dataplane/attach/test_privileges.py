import sys

import pytest

from pcn._dataplane.privileges import NEEDED

pytestmark = pytest.mark.dataplane

SCRIPT = """
import pathlib, sys
from pcn._dataplane import attach, interfaces, layout, loader, pins
from pcn._errors import PcnError
try:
    held = pins.Pins.of_this_namespace(pathlib.Path(sys.argv[1]))
    loaded, _ = held.load(loader.LoadRequest("marker"), 1)
    attachments = attach.Attachments(held.directory)
    for hook, name in 2 * list(layout.PROGRAM_NAMES.items()):
        attachments.attach("marker", loaded.programs[name], hook, interfaces.find_device("wan"))
    print(len(attachments.points("marker")), "attached")
    attachments.keep_only("marker", ())
except PcnError as error:
    print(error)
"""


def only(*capabilities):
    names = "".join(f",+{name.removeprefix('CAP_').lower()}" for name in capabilities)
    return ["setpriv", f"--bounding-set=-all{names}", "--inh-caps=-all"]


def outcome(rig, *wrapper, pin_dir=None):
    return rig.here.run(*wrapper, sys.executable, "-c", SCRIPT, pin_dir or rig.lab.pin_dir()).stdout


def test_the_needed_capabilities_are_enough_with_no_locked_memory(rig, tc_mode):
    assert outcome(rig, "prlimit", "--memlock=0", *only(*NEEDED)) == "3 attached\n"


@pytest.mark.parametrize("missing", NEEDED)
def test_a_missing_capability_is_named(rig, missing):
    message = outcome(rig, *only(*set(NEEDED) - {missing}))
    assert f"lacks the privileges {missing};" in message


def test_root_in_a_user_namespace_is_told_why_that_is_not_enough(rig):
    assert "root only in a user namespace" in outcome(rig, "unshare", "--map-root-user")


def test_a_mount_that_is_not_allowed_gives_the_command(rig, tmp_path):
    assert f"run: sudo mount -t bpf bpf {tmp_path}" in outcome(rig, *only(*NEEDED), pin_dir=tmp_path)
