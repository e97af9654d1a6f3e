"""Finding Kamailio, SIPp and the example that configures them."""

import shutil
import subprocess
from pathlib import Path

from pcn._errors import PcnError

PACKAGES = "kamailio kamailio-python3-modules sip-tester"

_PACKAGED_EXAMPLE = Path(__file__).with_name("kamailio")


def example_folder() -> Path:
    """A wheel carries a copy of it."""
    return (
        _PACKAGED_EXAMPLE if _PACKAGED_EXAMPLE.is_dir() else Path(__file__).parents[4] / "examples/kamailio"
    )


def find_program(name: str) -> str:
    if path := shutil.which(name) or shutil.which(name, path="/usr/sbin"):
        return path
    raise missing(name)


def missing(what: str) -> PcnError:
    return PcnError(f"the SIP scenario needs {what}; on Debian, run: sudo apt install {PACKAGES}")


def version_line(program: str) -> str:
    printed = subprocess.run([program, "-v"], capture_output=True, text=True, errors="replace").stdout
    return next((line.strip() for line in printed.splitlines() if line.strip()), program)
