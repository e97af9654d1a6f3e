"""Put the compiled data plane, its source for the bcc loader, and plotly.js into the wheel."""

import subprocess
import sys
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class BpfBuildHook(BuildHookInterface):  # type: ignore[misc]
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        for step in ("compile_bpf.py", "copy_plotly.py"):
            subprocess.run([sys.executable, str(Path(self.root, "scripts", step))], check=True)
        if version != "editable":
            build_data["force_include"]["bpf"] = "pcn/_dataplane/bpf"
            build_data["force_include"]["examples/kamailio"] = "pcn/lab/_sip/kamailio"
