"""Copy plotly.js out of the plotly package. The charts need that one file, and none of its other 60 MB."""

import os
from importlib.metadata import PackageNotFoundError, distribution
from pathlib import Path

TARGET = Path(__file__).resolve().parent.parent / "control" / "pcn" / "_plotly"


def copy_script_and_licence() -> None:
    try:
        files = distribution("plotly").files or []
    except PackageNotFoundError:
        raise SystemExit("The plotly package is missing. Run scripts/setup.") from None
    TARGET.mkdir(exist_ok=True)
    for name in ("plotly.min.js", "LICENSE.txt"):
        content, target = next(file for file in files if file.name == name).read_binary(), TARGET / name
        if not target.exists() or target.read_bytes() != content:
            partial = target.with_name(f".{os.getpid()}.{name}")
            partial.write_bytes(content)
            partial.replace(target)


if __name__ == "__main__":
    copy_script_and_licence()
