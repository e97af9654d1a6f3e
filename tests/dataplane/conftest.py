import os
from contextlib import ExitStack, closing

import pytest

from pcn._dataplane.offline import OfflineMarker
from pcn._rules.settings import parse_settings


@pytest.fixture(scope="module")
def kernel_marker():
    """Gives the real program, fresh, with the settings' link `wan`. It is loaded once for each hook."""
    cpus = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cpus)})  # A share belongs to one real CPU.
    markers = {}
    with ExitStack() as loaded:

        def fresh(table, hook="xdp"):
            settings = parse_settings(table)
            if hook not in markers:
                markers[hook] = loaded.enter_context(closing(OfflineMarker(settings, "wan", hook)))
            markers[hook].reset(settings, "wan")
            return markers[hook]

        yield fresh
    os.sched_setaffinity(0, cpus)
