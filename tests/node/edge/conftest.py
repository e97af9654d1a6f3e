import pytest

from pcn.lab import Lab
from tests.node.edge.daemons import Pair


@pytest.fixture(scope="module")
def pair():
    with Lab() as lab:
        yield Pair(lab)
