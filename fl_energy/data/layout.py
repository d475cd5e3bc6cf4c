"""What each site can offer, and the inputs that all of them then share."""

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import CalendarTerm, Section
from fl_energy.data.clock import describe_step
from fl_energy.data.series import SiteSeries
from fl_energy.data.split import Cuts, Extent, split_series
from fl_energy.errors import InputError, listing

_MIN_COVERAGE = 0.8
_COPY_OF_TARGET = 0.999


class Offer(Section):
    """What a site tells the server about its data. It holds no readings."""

    fingerprint: str
    target: str
    step_seconds: float
    training_days: float
    zoned: bool
    located: bool
    covariates: list[str]
    angles: list[str]
    extent: Extent


class Layout(Section):
    """The inputs of every model in a run, and its calendar."""

    step_seconds: float
    past_only: list[str]
    known_ahead: list[str]
    # Covariates that enter as a sine and a cosine.
    angles: list[str]
    calendar: list[CalendarTerm]
    holidays: str | None
    solar: bool
    # None where each site splits its own series.
    cuts: Cuts | None = None

    @property
    def ahead_width(self) -> int:
        return self._width(self.known_ahead) + 2 * len(self.calendar) + bool(self.holidays) + 3 * self.solar

    @property
    def past_width(self) -> int:
        return 1 + self._width(self.past_only) + self.ahead_width

    def input_groups(self) -> dict[str, list[int]]:
        """The columns of a window that belong together, by a name for people."""
        widths = [
            ("the target's past", 1),
            *((name, self._width([name])) for name in self.past_only + self.known_ahead),
        ]
        widths += [(f"calendar: {term}", 2) for term in self.calendar]
        widths += [("holidays", int(bool(self.holidays))), ("the sun", 3 * self.solar)]
        ends = np.cumsum([width for _, width in widths])
        return {name: list(range(end - width, end)) for (name, width), end in zip(widths, ends, strict=True) if width}

    def _width(self, covariates: list[str]) -> int:
        return sum(2 if name in self.angles else 1 for name in covariates)


def make_offer(series: SiteSeries, preparation: Preparation, cuts: Cuts | None = None) -> Offer:
    train = split_series(series, preparation.split, cuts).train
    target = series.measured[: train.stop]
    return Offer(
        fingerprint=series.fingerprint(),
        target=series.target_name,
        step_seconds=series.step.total_seconds(),
        training_days=len(train) * series.step / pd.Timedelta(days=1),
        zoned=series.times.tz is not None,
        angles=series.angles,
        extent=Extent.of(series),
        located=series.site.latitude is not None,
        covariates=[name for name, values in series.covariates.items() if _informative(values[: train.stop], target)],
    )


def _informative(covariate: np.ndarray, target: np.ndarray) -> bool:
    """Mostly there, not constant, and not the target in another unit."""
    measured = ~np.isnan(target)
    both = measured & ~np.isnan(covariate)
    if both.sum() <= _MIN_COVERAGE * measured.sum() or np.ptp(covariate[both]) == 0 or np.ptp(target[both]) == 0:
        return False
    return abs(np.corrcoef(covariate[both], target[both])[0, 1]) < _COPY_OF_TARGET


def agree_on_layout(offers: dict[str, Offer], preparation: Preparation) -> tuple[Layout, list[str]]:
    """The shared inputs, and notes on what had to be left out."""
    _check_same_clock(offers)
    features, notes = preparation.features, []
    first = next(iter(offers.values()))

    covariates = features.covariates
    if covariates is None:
        offered = [set(offer.covariates) - set(features.known_ahead) for offer in offers.values()]
        covariates = sorted(set.intersection(*offered))
        if partial := sorted(set.union(*offered) - set(covariates)):
            notes.append(f"Not every site has {listing(partial)}, so none uses it.")

    unlocated = [name for name, offer in offers.items() if not offer.located]
    wants_sun = preparation.data.kind == "pv" and not unlocated
    if preparation.data.kind == "pv" and 0 < len(unlocated) < len(offers):
        notes.append(f"No coordinates for {listing(unlocated)}, so there are no solar features or clear-sky baseline.")
    if wants_sun and not first.zoned:
        raise InputError(
            "The sites have coordinates but their stamps have no time zone, so the sun's position is unknown. "
            "Give --timezone, or a timezone column in sites.csv."
        )

    calendar = features.calendar
    if calendar is None:
        calendar = ["hour"] if preparation.data.kind in ("pv", "wind") else ["hour", "weekday"]
        # With under a year to learn from, the day of the year only helps a model to memorise.
        if min(offer.training_days for offer in offers.values()) >= 365:
            calendar.append("season")
    layout = Layout(
        step_seconds=first.step_seconds,
        past_only=[name for name in covariates if name not in features.known_ahead],
        known_ahead=features.known_ahead,
        angles=sorted(
            {name for offer in offers.values() for name in offer.angles} & {*covariates, *features.known_ahead}
        ),
        calendar=calendar,
        holidays=features.holidays,
        solar=wants_sun and features.solar,
    )
    return layout, notes


def fitting_layout(needed: Layout, available: Layout) -> Layout:
    if needed.step_seconds != available.step_seconds:
        steps = [describe_step(pd.Timedelta(seconds=one.step_seconds)) for one in (needed, available)]
        raise InputError(f"The model needs a reading every {steps[0]}, not every {steps[1]}. Give --resample.")
    if needed.solar and not available.solar:
        raise InputError("The model needs the sun's position. Give each site's latitude and longitude in a sites.csv.")
    return needed


def _check_same_clock(offers: dict[str, Offer]) -> None:
    (first_name, first), *others = offers.items()
    for name, offer in others:
        if offer.step_seconds != first.step_seconds:
            steps = [describe_step(pd.Timedelta(seconds=one.step_seconds)) for one in (first, offer)]
            raise InputError(
                f"Site {first_name!r} has a reading every {steps[0]} and site {name!r} every {steps[1]}. "
                "Bring them to one step with --resample."
            )
        if offer.zoned != first.zoned:
            raise InputError(
                f"Site {name if first.zoned else first_name!r} has no time zone, unlike others. "
                "Give --timezone, or a timezone column in sites.csv."
            )
