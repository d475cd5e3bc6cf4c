"""What one site adds to the total, row by row. It always has a value: a sum without it would give it away."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.special import ndtri

from fl_energy.config.data_settings import Preparation
from fl_energy.evaluation.predictions import quantile_column
from fl_energy.forecasting.community.prices import cost_of
from fl_energy.forecasting.community.total_clock import DAY, ROW
from fl_energy.forecasting.totals import OK
from fl_energy.models.baselines.climatology import places_in_the_year
from fl_energy.models.baselines.usual_day import stored_levels

# What is summed of each row, and then of each method. `alone` is the cost of the site's own bid.
OF_READINGS = ["actual", "missing"]
OF_A_METHOD = ["forecast", "variance", "doubtful", "silent", "alone"]
_DAYS_TO_DRAW_FROM = 14


@dataclass(frozen=True)
class SitePast:
    # By time.
    readings: pd.Series
    # Rows as `forecast` gives them, of any methods. Those of a replay have no status.
    forecasts: pd.DataFrame
    # Its climatology, and the zone of its days.
    usual: np.ndarray
    zone: str | None


@dataclass(frozen=True)
class SiteTerms:
    # By row: OF_READINGS.
    readings: np.ndarray
    # By method and row: OF_A_METHOD, but with the site's bid in place of its cost.
    forecasts: np.ndarray
    newest: pd.Timestamp | None

    @classmethod
    def of(
        cls, past: SitePast, rows: pd.DataFrame, labels: Sequence[str], preparation: Preparation, step: pd.Timedelta
    ) -> Self:
        levels, times, readings = preparation.quantiles, pd.DatetimeIndex(rows["time"]), past.readings.dropna()
        local = times.tz_convert(past.zone) if past.zone and preparation.data.kind not in ("pv", "wind") else times
        usual = past.usual[places_in_the_year(local, step)].astype(float)
        stand_in, is_silent = _summarised(usual, stored_levels(levels), rows), _is_silent(readings, rows)
        days_back = np.ceil((rows["time"] - rows["newest"]) / DAY).to_numpy()
        stand_in[0], share = _drawn(readings, times, days_back, usual[:, 0])
        stand_in[1] *= 1 + share
        forecasts = []
        for label in labels:
            given = past.forecasts[past.forecasts["method"] == label].drop_duplicates(ROW)
            own = rows[ROW].merge(given, "left", ROW) if len(given) else rows[ROW]
            outputs = own.reindex(columns=["forecast", *map(quantile_column, levels)]).to_numpy(float)
            status, lacking = own.get("status", pd.Series(OK, own.index)).fillna(OK), np.isnan(outputs).any(axis=1)
            point, variance, bid = np.where(lacking, stand_in, _summarised(outputs, levels, rows))
            doubtful = lacking | (status != OK).to_numpy()
            silent = lacking | status.str.endswith("usual-day").to_numpy(bool) | (doubtful & is_silent)
            forecasts.append(np.column_stack([point, variance, doubtful, silent, bid]))
        newest = readings.index[-1] if len(readings) else None
        actual = readings.reindex(times).to_numpy(float, copy=True) if len(readings) else np.full(len(times), np.nan)
        missing = np.isnan(actual)
        actual[missing] = _drawn(readings, times[missing], np.ones(missing.sum()), usual[missing, 0])[0]
        return cls(np.column_stack([actual, missing]), np.stack(forecasts), newest)

    def take(self, picks: np.ndarray) -> Self:
        return type(self)(self.readings[picks], self.forecasts[:, picks], self.newest)

    def to_sum(self, rows: pd.DataFrame, until: pd.Timestamp) -> np.ndarray:
        """By row: OF_READINGS, and OF_A_METHOD for each method. Readings after `until` stay out."""
        due, columns = (rows["time"] <= until).to_numpy(), []
        for own in self.forecasts:
            alone = np.nan_to_num(cost_of(own[:, -1], self.readings[:, 0], rows))
            columns += [own[:, :-1], alone * due]
        return np.column_stack([self.readings * due[:, None], *columns])


def quantile_at(quantiles: np.ndarray, levels: Sequence[float], wanted: np.ndarray) -> np.ndarray:
    """For each row its own level, between or beyond the others as for a normal distribution."""
    scores, score, every = ndtri(levels), ndtri(wanted), np.arange(len(quantiles))
    upper = np.clip(np.searchsorted(scores, score), 1, len(scores) - 1)
    low, high = quantiles[every, upper - 1], quantiles[every, upper]
    return np.asarray(low + (high - low) * (score - scores[upper - 1]) / (scores[upper] - scores[upper - 1]))


def _summarised(outputs: np.ndarray, levels: Sequence[float], rows: pd.DataFrame) -> np.ndarray:
    """The point forecast, the variance that its interval implies, and the bid."""
    deviation = (outputs[:, -1] - outputs[:, 1]) / (ndtri(levels[-1]) - ndtri(levels[0]))
    bid = quantile_at(outputs[:, 1:], levels, rows["level"].fillna(0.5).to_numpy())
    return np.array([outputs[:, 0], deviation**2, bid])


def _is_silent(readings: pd.Series, rows: pd.DataFrame) -> np.ndarray:
    """It has no reading in the day up to the newest that is due."""
    if readings.empty:
        return np.ones(len(rows), bool)
    before, since = (readings.index.searchsorted(rows["newest"] - span, "right") for span in (DAY, 0 * DAY))
    return np.asarray(before == since)


def _drawn(readings: pd.Series, times: pd.DatetimeIndex, days_back: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """For each time: a reading of that time of day, at least so many days before, and a number from 0 to 1.

    Only the site knows which. A value that others could guess would leave the sum with one site fewer to hide among.
    """
    if readings.empty:
        return np.array([usual, np.full(len(times), 0.5)])
    spans = (pd.to_timedelta(days_back + more, "D") for more in range(_DAYS_TO_DRAW_FROM))
    earlier = np.sort([readings.reindex(times - span).to_numpy(float) for span in spans], axis=0)
    secret = np.rint(np.abs(np.nansum(earlier, axis=0)) * 1e3).astype(np.int64) + times.day_of_year.to_numpy()
    drawn = earlier[secret % np.maximum((~np.isnan(earlier)).sum(axis=0), 1), np.arange(len(times))]
    return np.array([np.where(np.isnan(drawn), usual, drawn), secret % 101 / 100])
