"""The truth that attacks are scored against, and the fleet's usual day, which any attacker may know."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from fl_energy.data.quality.cleaning import minutes_of_day
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.data.windows.windows import Windows

# With fewer, any two stretches of readings correlate.
FEWEST_STEPS = 4


def readings_in(windows: Windows) -> np.ndarray:
    """By window: the scaled target at its past steps, and then at its leads."""
    return np.concatenate([windows.inputs(slice(None))[0][..., 0], windows.targets(slice(None))], axis=1)


def steps_of(site: PreparedSite, windows: Windows) -> np.ndarray:
    """The positions of `readings_in` on the site's clock."""
    timing = site.features.timing(windows.origins)
    past = timing.newest[:, None] + np.arange(1 - windows.window, 1)
    return np.concatenate([past.clip(0), timing.positions(windows.horizon)], axis=1)


def minutes_in(site: PreparedSite, windows: Windows) -> np.ndarray:
    """The times of day of `readings_in`."""
    return minutes_of_day(site.features.series)[steps_of(site, windows)]


def by_time_of_day(values: np.ndarray, minutes: np.ndarray) -> pd.Series:
    return pd.Series(values.ravel()).groupby(minutes.ravel()).mean().dropna()


def routine_of(site: PreparedSite) -> pd.Series:
    """Its mean scaled reading in training, by minute of the day."""
    series, stop = site.features.series, site.split.train.stop
    return by_time_of_day(site.features.profile.target.scale(series.measured[:stop]), minutes_of_day(series)[:stop])


def usual_day_of(sites: Iterable[PreparedSite]) -> np.ndarray:
    """By minute of the day."""
    return np.asarray(np.mean([at_every_minute(routine_of(site)) for site in sites], axis=0))


def at_every_minute(day: pd.Series) -> np.ndarray:
    return np.asarray(np.interp(np.arange(1440), day.index, day, period=1440))


def hours_in(site: PreparedSite, steps: np.ndarray) -> np.ndarray:
    """From the first of them."""
    return np.asarray((steps - steps[0]) * (site.features.series.step / pd.Timedelta(hours=1)))
