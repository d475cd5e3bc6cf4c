"""What the user may tell the reader, and how the reader answers back."""

from dataclasses import dataclass, field, replace

from fl_energy.config.data_settings import DataSettings, FileFormat
from fl_energy.config.values import DateOrder


@dataclass(frozen=True)
class Dialect:
    """How a site's file was written before. It settles a fresh file that is too short to tell."""

    date_order: DateOrder | None = None
    decimal: str | None = None


@dataclass(frozen=True)
class ReadOptions:
    format: FileFormat = field(default_factory=FileFormat)
    timezone: str | None = None
    dialect: Dialect = Dialect()
    weather: bool = False
    # `timezone` is the file's own word, and not the user's.
    zone_is_stated: bool = False
    # The target is `y`, so that a column `unique_id` names sites, and not the columns to choose from.
    is_long: bool = False

    @classmethod
    def of_readings(cls, data: DataSettings, zone: str | None, dialect: Dialect) -> "ReadOptions":
        return cls(data.format, zone, dialect, is_long=data.target == "y")

    def key(self, name: str) -> str:
        """The experiment key behind a format setting, for messages."""
        return f"data.weather_format.{name}" if self.weather else f"data.format.{name}"

    def expecting(self, order: DateOrder | None) -> "ReadOptions":
        """That order of day and month then decides where the dates themselves do not."""
        return replace(self, dialect=replace(self.dialect, date_order=order)) if order else self

    @property
    def zone_flag(self) -> str:
        return "--weather-timezone" if self.weather else "--timezone"


class FormatError(Exception):
    """A fault in a file, perhaps at a row. `explained` adds the file's name."""

    def __init__(self, problem: str, row: int | None = None) -> None:
        super().__init__(f": {problem}" if row is None else f", row {row}: {problem}")
