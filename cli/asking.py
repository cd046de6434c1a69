"""The granules that a command is asked for: those of its lists, or of a search."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

from hlsvi.cli import common as c

if TYPE_CHECKING:
    from hlsvi.tasks.granules.keys import Keys
    from hlsvi.tasks.granules.search import Search
    from hlsvi.tasks.settings import Settings


@dataclass(frozen=True)
class Asked:
    lists: list[str]
    search: "Search"  # with lists, only its selection counts
    yes: bool
    skip_invalid: bool = False

    def __post_init__(self) -> None:
        if self.lists:
            self.search.check_fits_a_list()

    def granules(self, settings: "Settings") -> "Keys":
        """Read the lists, or search, and say what came of it."""
        if self.lists:
            return c.read_granules(self.lists, self.skip_invalid).keys
        return c.search_catalogue(self.search, settings, self.yes).keys
