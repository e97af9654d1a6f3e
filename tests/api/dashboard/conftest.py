import pytest

from pcn.lab import Lab
from tests.api.dashboard.site import Site


@pytest.fixture(scope="module")
def site():
    with Lab() as lab:
        yield Site(lab)
