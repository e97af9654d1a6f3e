import pytest

from pcn.lab import Lab
from tests.sip.office import Office


@pytest.fixture(scope="module")
def running_office(request):
    """A module's `prepare(office)` may change the files before anything starts."""
    with Lab() as lab:
        office = Office(lab)
        getattr(request.module, "prepare", lambda _: None)(office)
        yield office.open()


@pytest.fixture
def office(running_office):
    running_office.reset()
    logged = len(running_office.kamailio.log)
    yield running_office
    print(running_office.kamailio.log[logged:])
    running_office.assert_no_errors()
