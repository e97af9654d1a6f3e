"""What `pcn lab run` needs of anything that it runs."""

from abc import abstractmethod

from pydantic import BaseModel
from rich.console import Console

from pcn._report import Page


class Outcome(BaseModel):
    """Its fields are what `--json` prints."""

    warnings: list[str] = []

    @abstractmethod
    def show(self, console: Console) -> None:
        """Print the summary."""

    @abstractmethod
    def page(self) -> Page:
        """What `--report` writes."""
