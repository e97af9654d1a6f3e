import re

import pytest

from pcn import load_settings
from pcn.lab import Lab
from pcn.lab._sip.trunk import Trunk
from tests.sip.dialogs import Phone


class Office(Trunk):
    """The trunk, with two phones that a test works by hand."""

    def __init__(self, lab):
        super().__init__(lab)
        self.start_daemons()
        self.kamailio = self.start_kamailio()
        self.phones = [Phone(end, self.proxy_address) for end in (self.caller, self.callee)]

    def configure(self, name, **edge):
        """The example's settings with these changes, and patient enough for a busy machine."""
        tables = load_settings(self.folder / f"{name}.toml").to_dict()
        tables["edge"] |= {"peer_timeout": "10s"} | edge
        self.daemons[name].client.put_config(tables)

    def flows(self):
        """Source and destination ports, at west and at east."""
        return [[(flow.src_port, flow.dst_port) for flow in edge.flows()] for edge in self.edges]


@pytest.fixture(scope="module")
def running_office():
    with Lab() as lab:
        yield Office(lab)


@pytest.fixture
def office(running_office):
    office = running_office
    for name, edge in zip(("west", "east"), office.edges, strict=True):
        office.configure(name)
        for flow in list(edge.flows()):
            edge.delete_flow(flow.id)
    office.wait_until_admitting()
    logged = len(office.kamailio.log)
    yield office
    log = office.kamailio.log[logged:]
    print(log)
    assert not re.search(r"Traceback|ERROR: (?!.*PCN: )", log)
