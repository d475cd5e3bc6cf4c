"""One site's forecast: the model's, the model's on repaired inputs, or the usual day."""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pandas as pd

from fl_energy.data.features.fresh_series import every_origin
from fl_energy.data.features.site_features import SiteFeatures, site_features
from fl_energy.data.level.notes import level_notes
from fl_energy.data.quality.site_warnings import on_broken_bounds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import Timetable, delay_of, over_by
from fl_energy.data.weather.public import PublicWeather
from fl_energy.evaluation.predictions import prediction_columns
from fl_energy.forecasting.checks import Checks, local_text
from fl_energy.forecasting.feeds import Feed, FeedReader, Trouble
from fl_energy.forecasting.origins import span_seen
from fl_energy.forecasting.repairs import repaired
from fl_energy.forecasting.totals import OK
from fl_energy.models.baselines.usual_day import departures, usual_days
from fl_energy.workflows.fresh.saved_models import SavedModels

_REMEDIES = {
    "repaired": "The model forecasts from repaired inputs.",
    "usual-day": "Its usual day stands in.",
    "kept": "The model's forecast is kept.",
    "alone": "Its model without the neighbours forecasts.",
}
_NO_NEIGHBOURS = Trouble(
    "no-neighbours", "The neighbours' mean is lacking at its newest step: too few have a reading, or it was not summed."
)


@dataclass
class SiteForecast:
    models: SavedModels
    label: str
    reader: FeedReader
    feed: Feed
    # All that was read, and the origins on `clock`.
    series: SiteSeries
    clock: pd.DatetimeIndex
    timing: Timetable
    # By origin: too much of what it forecasts is over.
    old: np.ndarray
    # The moment, if it is before the origin.
    early: pd.Timestamp | None
    # A sentence for each thing that was wrong, and for what else the user should know.
    troubles: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def table(self, public: PublicWeather) -> pd.DataFrame:
        layout, preparation = self.reader.layout, self.reader.preparation
        tested = site_features(self.series, self.feed.profile, layout, preparation, public, (self.clock, self.timing))
        series, profile, features = tested.series, tested.profile, tested
        if (series.readings.stuck_from < series.length).any():
            features = tested.mended(series.without_flat_lines(), preparation, public, self.timing)
        last = self.feed.series.last_stamp if self.feed.series else None
        if last is not None and self.early is not None:
            last = min(last, self._last_over_by(self.early))
        looks_back = (
            bool(layout.history or layout.pretrained) or not self.models.store.fitted(self.label).task.method.scheme
        )
        checks = partial(Checks, features, series.readings, last, window=preparation.window, looks_back=looks_back)
        tables = [self._answer(tested, checks(self.timing[np.array([row])]), old) for row, old in enumerate(self.old)]
        span = span_seen(layout)
        if span and self.feed.series and self.timing.issued[0] - self.series.times[0] < span:
            self.notes.append(
                f"{self.feed.site.file} has under {span.days} days of readings, so its forecast differs from "
                "one with all that the model can use."
            )
        if layout.neighbours and _begins_too_late(series, self.timing, preparation.window):
            self.notes.append(
                "The neighbours' readings do not reach back beyond the window, so the forecast differs from one with "
                "all that the model can use."
            )
        if self.feed.series and self.models.store.fitted(self.label).task.method.scheme:
            told = level_notes(features, series.length - 1)
            told += on_broken_bounds(features, pd.Timestamp(profile.last_stamp) + series.step)
            self.notes += [f"Site {series.site.name!r} {text}" for text in told]
        return pd.concat(tables) if len(tables) > 1 else tables[0]

    @cached_property
    def _kind(self) -> str | None:
        return self.reader.preparation.data.kind

    def _last_over_by(self, moment: pd.Timestamp) -> pd.Timestamp:
        return self.clock[over_by(pd.DatetimeIndex([moment]), self.clock, self.feed.profile.findings.convention)[0]]

    def _of_readings(self, checks: Checks) -> list[Trouble]:
        """A feed is not stale for lacking readings that are not due yet."""
        found, last = checks.of_readings(), checks.last_stamp
        if self.early is None or last < self._last_over_by(self.early - delay_of(self.reader.preparation.delay)):
            return found
        due = local_text(self.series, self.clock[checks.newest])
        early = Trouble("early", f"The issue is still to come, and so is the reading of {due}.")
        return [early if trouble.word == "stale" else trouble for trouble in found]

    def _answer(self, tested: SiteFeatures, checks: Checks, old: bool) -> pd.DataFrame:
        """`tested` are the inputs that a backtest has."""
        features, lost = checks.features, self.feed.trouble
        of_readings = [] if self.feed.series is None else self._of_readings(checks)
        of_weather = [lost] if lost and self.feed.series else checks.of_weather()
        unread = [lost] if lost and self.feed.series is None else []
        holes, doubts = (
            unread + of_readings + of_weather,
            checks.of_context() + checks.of_weathers_age() + checks.of_range() + checks.of_weathers_range(),
        )
        if old:
            issue = local_text(self.series, checks.timing.issued[0])
            doubts.append(Trouble("old-issue", f"Much of what the issue of {issue} forecasts is over. Check --now."))
        remedy, forecast = "kept", None
        if not (of_readings or of_weather or (unread and checks.window)):
            forecast = self._of_the_model(tested, checks.timing)
        elif mended := repaired(checks, self._expected(features)[:, 0], self.reader.preparation):
            remedy, features = "repaired", mended.features
            forecast = self._of_the_model(features, checks.timing)
            if mended.doubt or mended.loss:
                usual = self._expected(checks.features)[checks.timing.positions(features.windows.horizon)[0]]
                wider = mended.widened(forecast[0], usual, self.reader.preparation.quantiles)[None]
                forecast[..., 1:] = features.within_bounds(wider, _origin(features, checks.timing))[..., 1:]
        if forecast is not None and not np.isfinite(forecast).all():
            holes, forecast = [*holes, Trouble("impossible", "The model gives no finite forecast.")], None
        if forecast is None:
            remedy, features = "usual-day", every_origin(checks.features, self.reader.preparation)
            origin = _origin(features, checks.timing)
            forecast = features.within_bounds(self._expected(checks.features)[features.lead_positions(origin)], origin)
        elif self.reader.layout.neighbours and features.lacks_neighbours(_origin(features, checks.timing))[0]:
            holes, remedy = [*holes, _NO_NEIGHBOURS], "alone" if remedy == "kept" else remedy
        status, found = OK, holes + doubts
        if found:
            status = f"{found[0].word}-{remedy}"
            told = " ".join(trouble.text for trouble in found)
            self.troubles.append(f"Site {self.feed.site.name!r} is {status}: {told} {_REMEDIES[remedy]}")
        levels = self.reader.preparation.quantiles
        rows = prediction_columns(self.label, features, _origin(features, checks.timing), forecast, levels)
        del rows["actual"]
        return pd.DataFrame(rows | {"status": status})

    def _of_the_model(self, features: SiteFeatures, timing: Timetable) -> np.ndarray:
        return self.models.predict(self.label, features, _origin(features, timing))

    def _expected(self, features: SiteFeatures) -> np.ndarray:
        """By step and output: the usual day, moved towards the latest reading."""
        series, levels = features.series, self.reader.preparation.quantiles
        stored = self.models.usual_table(series, features.profile, levels, self._kind)
        factors = features.factors_known_at(series.length - 1)
        usual = usual_days(series, features.readings / factors, stored, levels, self._kind) * factors[:, None]
        expected = usual + departures(features.readings, usual[:, 0], series.step, self._kind)[:, None]
        lowest = min(features.profile.seen.low, features.profile.seen.low * factors[-1])
        return np.clip(expected, np.nanmin(features.readings, initial=lowest), None)


def _origin(features: SiteFeatures, timing: Timetable) -> np.ndarray:
    (rows,) = np.nonzero(features.timetable.issued == timing.issued[0])
    return features.windows.origins[rows]


def _begins_too_late(series: SiteSeries, timing: Timetable, window: int) -> bool:
    known, newest = np.flatnonzero(~np.isnan(series.neighbour_means()[0])), int(timing.newest[0])
    return bool(known.size and newest - window < known[0] <= newest)
