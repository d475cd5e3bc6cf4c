"""The settings of how files become windows."""

import re
from datetime import date, timedelta
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, NonNegativeInt, PositiveFloat, PositiveInt, model_validator

from fl_energy.config.periods import ColumnsOrPeriods
from fl_energy.config.values import (
    MONTHLY,
    Cadence,
    CalendarTerms,
    Convention,
    DateOrder,
    Delay,
    Duration,
    Encoding,
    Names,
    Quantiles,
    Quantity,
    Section,
    Separator,
    Span,
    Text,
    TimesOfDay,
    Zone,
    parse_day,
    parse_duration,
)

# From this many leads on, the latest readings matter less than the weather and the routine of a site.
FAR_HORIZON = 12
# A site's clock grows with these before its length can be checked, so a slip of the finger must end here.
_MOST_STEPS = 100_000
_YEAR = 366


def _at_most(days: int) -> AfterValidator:
    def checked(span: float | str | None) -> float | str | None:
        is_duration = isinstance(span, str) and span != MONTHLY and parse_day(span) is None
        if is_duration and parse_duration(str(span)) > timedelta(days=days):
            raise ValueError(f"expected a duration of at most {days}d")
        return span

    return AfterValidator(checked)


_WITHIN_A_YEAR, _WITHIN_A_CENTURY = _at_most(_YEAR), _at_most(100 * _YEAR)


class FileFormat(Section):
    """Overrides for what the reader otherwise finds out by itself."""

    encoding: Encoding | None = None
    separator: Separator | None = None
    decimal: Literal[".", ","] | None = None
    missing: Names | None = None
    sheet: Text | None = None
    header_row: PositiveInt | None = None
    time_columns: Annotated[Names, Field(min_length=1, max_length=5)] | None = None
    time_unit: Literal["s", "ms", "us", "ns", "excel"] | None = None
    date_order: DateOrder | None = None
    stated_zone: bool | Literal["heading"] = True
    row_per_day: bool | None = None
    site_column: Literal[False] | Text | None = None
    register_column: Literal[False] | Text | None = None
    issue_column: Literal[False] | Text | Annotated[list[Text], Field(min_length=1, max_length=2)] | None = None
    lead_column: Literal[False] | Text | None = None
    lead_unit: Literal["s", "min", "h", "d"] | None = None
    duplicates: Literal["refuse", "first", "last", "mean"] = "refuse"


class Derived(Section):
    add: Annotated[Names, Field(min_length=1)]
    subtract: Names = []


def as_formula(target: str) -> Derived | None:
    """Of a target such as `load - pv`. The signs need spaces round them, as many a heading has a hyphen."""
    first, *rest = re.split(r"\s+([+-])\s+", target.strip())
    terms = {sign: [name for own, name in zip(rest[::2], rest[1::2], strict=True) if own == sign] for sign in "+-"}
    return Derived(add=[first, *terms["+"]], subtract=terms["-"]) if rest else None


class DataSettings(Section):
    path: Path | None = None
    weather: Path | None = None
    simulate: PositiveInt | None = None
    exclude: Names = []
    clients: dict[Text, Names] = {}
    partitions: bool = True
    target: Text | None = None
    kind: Literal["pv", "wind", "load", "net"] | None = None
    timezone: Zone | None = None
    weather_timezone: Zone | None = None
    stamps: Convention | None = None
    weather_stamps: Convention | None = None
    weather_delay: Annotated[Delay, _WITHIN_A_YEAR] = None
    start: date | None = None
    end: date | None = None
    ignore: ColumnsOrPeriods = []
    step: Annotated[Duration | None, _WITHIN_A_YEAR] = None
    snap: Annotated[float, Field(ge=0, le=0.5)] = 0.2
    resample: Annotated[Duration | None, _WITHIN_A_YEAR] = None
    quantities: dict[Text, Quantity] = {}
    derived: dict[Text, Derived] = {}
    format: FileFormat = FileFormat()
    weather_format: FileFormat = FileFormat()

    @property
    def follows_the_sun(self) -> bool:
        return self.kind in ("pv", "net")


class CleaningSettings(Section):
    fill: Literal["forward", "neighbour-mean", "interpolate", "none"] = "forward"
    max_gap: NonNegativeInt = 3
    cap_sd: PositiveFloat | None = None
    score_capped: bool = False
    skip_nights: bool = False


class SplitSettings(Section):
    train: Annotated[Span, _WITHIN_A_CENTURY] = 0.7
    validation: Annotated[Span | None, _WITHIN_A_CENTURY] = None
    by: Literal["calendar", "site"] = "calendar"
    fold: tuple[PositiveInt, PositiveInt] | None = None
    refit: Annotated[Cadence | None, _WITHIN_A_CENTURY] = None
    same_rows: bool = True
    selection: Literal["all-rows", "mean-over-leads"] = "all-rows"

    @model_validator(mode="after")
    def _periods_exist(self) -> Self:
        if self.fold and self.fold[0] > self.fold[1]:
            raise ValueError("a fold is [which, of how many], such as [2, 3]")
        days = parse_day(self.train), parse_day(self.validation or "")
        if days[0] and days[1] and days[1] <= days[0]:
            raise ValueError("validation follows training, so its day must be the later one")
        if self.refit and self.by == "site":
            raise ValueError("all sites refit on the same days, which needs split.by: calendar")
        return self


class FeatureSettings(Section):
    covariates: Names | None = None
    known_ahead: Names = []
    calendar: CalendarTerms | None = None
    solar: bool = True
    holidays: Text | None = None
    # Whose weekday and holiday a reading has, where stamps mark the end.
    day_of: Literal["interval", "stamp"] = "interval"
    level: bool = True
    public: Names = []
    pretrained: bool = False
    neighbours: bool = False
    fewest_neighbours: Annotated[int, Field(ge=3)] = 5
    largest_region: PositiveInt = 50
    # None leaves these to `Preparation.looks_far`.
    weather: bool | None = None
    history: bool | None = None
    site: bool | None = None


class PriceSettings(Section):
    short: float | None = None
    long: float | None = None
    file: Path | None = None

    @model_validator(mode="after")
    def _come_in_pairs(self) -> Self:
        if (self.short is None) != (self.long is None):
            raise ValueError("a bid weighs prices.short against prices.long; give both")
        return self

    @property
    def are_given(self) -> bool:
        return self.short is not None or self.file is not None


class Preparation(Section):
    """What turns a site's files into windows. All methods share it, and so are scored on the same rows."""

    data: DataSettings = DataSettings()
    cleaning: CleaningSettings = CleaningSettings()
    split: SplitSettings = SplitSettings()
    features: FeatureSettings = FeatureSettings()
    window: Annotated[int, Field(ge=0, le=_MOST_STEPS)] = 24
    horizon: Annotated[int, Field(gt=0, le=_MOST_STEPS)] = 1
    issue: TimesOfDay = []
    deliver: Literal["tomorrow"] | None = None
    delay: Annotated[Delay, _WITHIN_A_YEAR] = None
    quantiles: Quantiles = []
    total: bool = False
    # None follows privacy. Clients are sent the outcome.
    discreet: bool | None = None

    @model_validator(mode="after")
    def _timing_fits(self) -> Self:
        if self.deliver and not self.issue:
            raise ValueError("deliver needs the time of day at which the forecast is made; give --issue, such as 10:00")
        if self.deliver and self.horizon > 1:
            raise ValueError("both deliver and horizon say which steps to forecast; keep one")
        if self.window == 0 and (self.features.history or self.features.covariates):
            key = "history" if self.features.history else "covariates"
            raise ValueError(f"a window of 0 uses nothing from the past, so features.{key} cannot be set; drop one")
        return self

    @model_validator(mode="after")
    def _neighbours_fit(self) -> Self:
        features = self.features
        if features.neighbours and self.window == 0:
            raise ValueError("a window of 0 uses no readings, not even the neighbours'; raise it, or drop --neighbours")
        if features.neighbours and features.largest_region < 2 * features.fewest_neighbours:
            raise ValueError("features.largest_region must be at least twice features.fewest_neighbours")
        return self

    @property
    def looks_far(self) -> bool:
        return bool(self.issue) or self.window == 0 or self.horizon >= FAR_HORIZON

    def wants(self, inputs: Literal["weather", "history", "site"]) -> bool:
        """As set, or else where they pay."""
        if (chosen := getattr(self.features, inputs)) is not None:
            return bool(chosen)
        # With a few weeks, a site's own weights in a shared model learn only its luck.
        if inputs == "site" and self.features.pretrained:
            return False
        has_routine = self.window > 0 and self.data.kind not in ("pv", "wind")
        return self.looks_far and (has_routine or inputs != "history")

    def with_data(self, **changes: Any) -> Self:
        return self.but(data=self.data.but(**changes))
