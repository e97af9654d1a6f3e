import os
import sysconfig

import pytest

from pcn.lab import Lab
from tests.api.dashboard.site import Site


@pytest.fixture(scope="module")
def site():
    with Lab() as lab:
        site = Site(lab)
        site.west.run("ip", "link", "add", "eth1", "type", "bridge")
        yield site


@pytest.fixture
def bash(site, tmp_path):
    """Runs a script on the west edge, in an empty home directory, and gives its output."""

    def run(script, **variables):
        path = f"{sysconfig.get_path('scripts')}:{os.environ['PATH']}"
        env = {"PATH": path, "HOME": str(tmp_path), "no_proxy": "*"} | variables
        return site.west.run("bash", "-ec", f"cd\n{script}", env=env, timeout_seconds=240).stdout

    return run
