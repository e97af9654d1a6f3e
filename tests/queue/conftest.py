import shlex

import pytest

from pcn import Node
from pcn.lab import Lab


class Rig:
    """A router whose node runs in this process."""

    def __init__(self, lab):
        self.lab, self.line = lab, lab.line()
        self.places = {"state_dir": lab.directory / "state", "pin_dir": lab.pin_dir()}
        self.node = None

    def start(self, settings=None):
        self.stop()
        self.node = Node(settings, **self.places)
        return self.node

    def stop(self):
        if self.node:
            self.node.close()
            self.node = None

    def run(self, *commands):
        return "".join(self.line.router.run(*shlex.split(command)).stdout for command in commands)

    def alarms(self):
        return {alarm.kind: alarm.message for alarm in self.node.alarms()}

    def warnings(self):
        return self.node.link_stats("wan").warnings


@pytest.fixture
def rig():
    with Lab() as lab:
        rig = Rig(lab)
        with rig.line.router.enter():
            yield rig
            rig.stop()
