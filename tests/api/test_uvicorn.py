"""pcnd extends uvicorn's HTTP protocol, which is no public API. So no untried uvicorn may be installed."""

import tomllib
from importlib.metadata import version
from pathlib import Path

from packaging.requirements import Requirement
from packaging.version import Version


def test_the_newest_uvicorn_allowed_is_the_one_under_test():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (allowed,) = (
        each.specifier for each in map(Requirement, project["dependencies"]) if each.name == "uvicorn"
    )
    tested = Version(version("uvicorn"))
    assert tested in allowed
    assert f"{tested.major}.{tested.minor + 1}" not in allowed
