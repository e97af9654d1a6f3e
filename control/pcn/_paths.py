"""Where pcnd keeps its files and listens, unless told otherwise."""

from pathlib import Path

DEFAULT_SOCKET = Path("/run/pcn/pcnd.sock")
DEFAULT_STATE_DIR = Path("/var/lib/pcn")
DEFAULT_PORT = 5670

PLOTLY_JS = Path(__file__).with_name("_plotly") / "plotly.min.js"  # The build puts it there.
