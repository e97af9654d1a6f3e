import itertools
from contextlib import ExitStack, closing

import pytest

from pcn._dataplane.loader import LoadRequest, load
from pcn.lab import Lab
from tests.dataplane.attach.rig import KERNEL_HAS_TCX, TC_HOOKS, Rig

_serial = itertools.count()


@pytest.fixture(scope="session")
def generations():
    """Two loads of the marker that share their maps, as before and after a restart."""
    with (
        closing(load(LoadRequest("marker"))) as first,
        closing(load(LoadRequest("marker", reuse=first.maps))) as second,
    ):
        yield first, second


@pytest.fixture(scope="module")
def lab():
    with Lab() as lab:
        yield lab


@pytest.fixture
def rig(lab, generations, monkeypatch):
    monkeypatch.delenv("PCN_FORCE_CLSACT", raising=False)
    with ExitStack() as cleanup:
        yield Rig(lab, f"rig{next(_serial)}", generations, cleanup)


@pytest.fixture
def tc_mode(request, rig, monkeypatch):
    if request.param == "clsact" and KERNEL_HAS_TCX:
        monkeypatch.setenv("PCN_FORCE_CLSACT", "1")
    return request.param


def pytest_generate_tests(metafunc):
    """`tc_mode` runs a test with each means that the kernel has, and `hook` on each hook."""
    modes = ["tcx", "clsact"] if KERNEL_HAS_TCX else ["clsact"]
    if "hook" in metafunc.fixturenames:
        cases = [*itertools.product(TC_HOOKS, modes), ("xdp", modes[0])]
        metafunc.parametrize(("hook", "tc_mode"), cases, indirect=["tc_mode"])
    elif "tc_mode" in metafunc.fixturenames:
        metafunc.parametrize("tc_mode", modes, indirect=True)
