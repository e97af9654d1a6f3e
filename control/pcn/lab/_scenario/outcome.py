"""What `pcn lab run` needs of anything that it runs. The lab prints nothing itself."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from pydantic import BaseModel

from pcn._report import Page


class Narrator:
    """Hears how a run is going. This one passes nothing on."""

    def progress(self, text: str) -> None:
        """Takes the place of the last."""

    def event(self, text: str, style: str = "") -> None:
        """`style` is `bold` or a colour."""


class Passage(NamedTuple):
    """Part of a summary: a heading, a table and a remark, of which any may be empty."""

    heading: str
    columns: Sequence[str]
    rows: Sequence[Sequence[object]]
    remark: str = ""


class Outcome(BaseModel):
    """Its fields are what `--json` prints."""

    warnings: list[str] = []

    @abstractmethod
    def passages(self) -> list[Passage]:
        """The summary for a terminal."""

    @abstractmethod
    def page(self) -> Page:
        """What `--report` writes."""
