"""What a wrong bid costs, and the quantile that is the best bid."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import FileFormat, PriceSettings
from fl_energy.data.series.clock import usual_step
from fl_energy.errors import InputError
from fl_energy.forecasting.community.total_clock import DAY, TotalClock
from fl_energy.readers import open_file
from fl_energy.readers.options import ReadOptions

# Of a row: the price of a unit that the reading lies above the bid, and below it, and the bid's quantile.
PRICED = ["above", "below", "level"]
# Errors say little about quantiles further out.
OUTERMOST = 0.05
_SIDES = ["short", "long"]
_DAYS_KNOWN = 28


@dataclass(frozen=True)
class Prices:
    settings: PriceSettings
    clock: TotalClock

    def of(self, rows: pd.DataFrame) -> pd.DataFrame:
        """With the columns PRICED, which are NaN where there is no price, or none was known at the origin."""
        constant = np.array([self.settings.short, self.settings.long], float)
        paid = expected = np.tile(constant, (len(rows), 1))
        if self.settings.file:
            times = pd.DatetimeIndex(rows["time"])
            paid, expected = (np.where(np.isnan(one), constant, one) for one in (self._at(times), self._usual(rows)))
        # A plant is short when it delivers less than its bid, and a load when it takes more.
        order = slice(None, None, -1 if self.clock.preparation.data.kind in ("pv", "wind") else 1)
        above, below = np.maximum(expected, 0)[:, order].T
        level = np.divide(above, above + below, out=np.full(len(rows), 0.5), where=above + below != 0)
        return rows.assign(
            above=paid[:, order][:, 0], below=paid[:, order][:, 1], level=np.clip(level, OUTERMOST, 1 - OUTERMOST)
        )

    def _usual(self, rows: pd.DataFrame) -> np.ndarray:
        """The mean at that time of day, over the weeks whose readings had arrived by the origin."""
        times = pd.DatetimeIndex(rows["time"])
        first = np.maximum(np.ceil((rows["time"] - rows["newest"]) / DAY).to_numpy(), 1)
        local, earlier = times.tz_convert(self.clock.zone or "UTC").tz_localize(None) if times.tz else times, []
        for back in range(_DAYS_KNOWN):
            then = local - pd.to_timedelta(first + back, "D")
            if times.tz:
                then = then.tz_localize(self.clock.zone or "UTC", ambiguous="NaT", nonexistent="NaT").tz_convert("UTC")
            earlier.append(np.where(np.asarray(then <= rows["newest"])[:, None], self._at(then), np.nan))
        known = (~np.isnan(earlier)).sum(axis=0)
        return np.asarray(np.nansum(earlier, axis=0) / np.where(known, known, np.nan))

    def _at(self, times: pd.DatetimeIndex) -> np.ndarray:
        return np.asarray(self._by_step.reindex(times).to_numpy())

    @cached_property
    def _by_step(self) -> pd.DataFrame:
        """Its stamps mark the same end of their intervals as the readings' do, unless its headings say otherwise."""
        clock, file = self.clock, self.settings.file
        assert file is not None
        table = open_file(file, ReadOptions(FileFormat(), clock.zone)).table(file.stem)
        if lacking := [side for side in _SIDES if len(table.matching(side)) != 1]:
            raise InputError(f"{file} needs one column {lacking[0]!r}. Its headings are to be time, short and long.")
        prices = pd.DataFrame({side: table.column(side, "prices.file") for side in _SIDES})
        if len(prices) < 2 or (prices.index.tz is None) != (clock.tick.tz is None):
            raise InputError(f"{file} needs two rows or more, with a time zone only if the readings have one.")
        own = usual_step(prices.index)
        starts = prices.index - own * int((table.convention or clock.stamps) == "end")
        to_stamp = clock.step * int(clock.stamps == "end")
        ticks = (clock.tick + (starts - clock.tick) // clock.step * clock.step).as_unit("us")
        means = prices.set_axis(ticks).groupby(level=0).mean()
        steps = pd.date_range(ticks[0], ticks[-1] + own, freq=clock.step, inclusive="left", unit="us")
        filled = means.reindex(
            steps, method="ffill", tolerance=own - pd.Timedelta(1, "us") if own > clock.step else own * 0
        )
        return filled.set_axis(steps + to_stamp)


def cost_of(bid: np.ndarray, actual: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """By row. A negative price is a gain."""
    over = actual - bid
    return np.asarray(np.maximum(over, 0) * rows["above"].to_numpy() + np.maximum(-over, 0) * rows["below"].to_numpy())
