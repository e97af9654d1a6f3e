import os
from contextlib import closing

import pytest

from pcn._dataplane.bpf_link import has_tcx
from pcn._dataplane.layout import PROGRAM_NAMES
from pcn._dataplane.loader import LoadRequest, load

pytestmark = pytest.mark.dataplane

PROGRAMS = {
    "marker": set(PROGRAM_NAMES.values()),
    "edge": {"pcn_edge_enter", "pcn_edge_leave", "pcn_edge_inject"},
}


def test_this_is_the_oldest_supported_kernel():
    assert os.uname().release.startswith("6.1.")
    assert not has_tcx()


@pytest.mark.parametrize("is_injected", [0, 1])
@pytest.mark.parametrize("name", PROGRAMS)
def test_the_verifier_accepts_every_program(name, is_injected):
    with closing(load(LoadRequest(name, {"is_injected": is_injected}))) as loaded:
        assert loaded.programs.keys() >= PROGRAMS[name]
