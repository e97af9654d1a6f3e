import os
import signal

import pytest
from hypothesis import HealthCheck, settings

from pcn._dataplane import loader

# Seeded and free of deadlines, so that a run never depends on luck or on the machine's load.
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--loader", choices=["libbpf", "bcc"], default="libbpf", help="for programs that tests load"
    )


def pytest_configure(config):
    loader.default_loader = config.getoption("--loader")
    # A shell's background job ignores SIGINT, and so would the programs that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_runtest_setup(item):
    if os.geteuid() != 0 and (item.get_closest_marker("kernel") or item.get_closest_marker("dataplane")):
        if os.environ.get("CI"):
            pytest.fail("kernel tests need root, and CI must run them", pytrace=False)
        pytest.skip("needs root: run sudo scripts/test")
