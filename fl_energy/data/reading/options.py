"""What the user may tell the reader, and how the reader complains."""

from dataclasses import dataclass

from fl_energy.config import DateOrder


@dataclass(frozen=True)
class ReadOptions:
    timezone: str | None = None
    date_order: DateOrder | None = None
    # How this site wrote dates before: settles a file too short to tell.
    usual_date_order: DateOrder | None = None
    weather: bool = False

    def key(self, name: str) -> str:
        """The experiment key behind an option, for messages."""
        return f"data.weather_{name}" if self.weather else f"data.{name}"

    @property
    def zone_flag(self) -> str:
        return "--weather-timezone" if self.weather else "--timezone"


class RowError(Exception):
    """A fault at a row of the file. `read_table` adds the file's name."""

    def __init__(self, row: int, problem: str) -> None:
        super().__init__(f"row {row}: {problem}")
