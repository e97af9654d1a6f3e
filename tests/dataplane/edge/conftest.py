from contextlib import ExitStack

import pytest

from pcn.lab import Lab
from tests.dataplane.edge.live_domain import LiveDomain
from tests.dataplane.edge.offline_edge import OfflineEdge, config


@pytest.fixture
def edge():
    """Call it with the options of `config`."""
    made = []

    def make(*encoding, **options):
        made.append(OfflineEdge(config(*encoding, **options)))
        return made[-1]

    yield make
    for node in made:
        node.close()
        node.loaded.close()


@pytest.fixture
def live():
    """Call it with the options of `Chain`."""
    with ExitStack() as cleanup:

        def make(**shape):
            domain = LiveDomain(cleanup.enter_context(Lab()), **shape)
            for router in domain.routers:
                cleanup.callback(router.close)
            return domain

        yield make


@pytest.fixture(params=[4, 6], ids=["ipv4", "ipv6"])
def version(request):
    return request.param


@pytest.fixture(params=[4, 6], ids=["in-ipv4", "in-ipv6"])
def outer(request):
    return request.param
