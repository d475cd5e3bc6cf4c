"""A finished method at one site. Forecasts are in the data's unit, by origin, lead and output."""

from abc import ABC, abstractmethod
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.config.experiment import CLIMATOLOGY, Method
from fl_energy.config.schemes import CHRONOS
from fl_energy.data.features.contexts import at_leads, context_windows
from fl_energy.data.features.pretrained_inputs import levels_as_inputs
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.windows.prepared import PreparedSite
from fl_energy.forecasting.calibration import apply_shifts, blend_weights, fit_shifts
from fl_energy.models.baselines.climatology import climatology, fit_climatology
from fl_energy.models.baselines.naive import baseline_forecast
from fl_energy.models.forecaster import Forecaster
from fl_energy.models.levels import keeping_the_point
from fl_energy.models.pretrained.forecasts import fill_in, pretrained_forecasts
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.stored_models import FittedMethod, ModelStore, fit_paths, load_weights, save_weights
from fl_energy.storage import read_json, write_json
from fl_energy.training.task import BEFORE, Task

_DAYS_OF_EARLIER = 21
# A pretrained model's quantiles hold their levels about as well as this many days can tell.
_DAYS_OF_PRETRAINED = 90


class SitePredictor(ABC):
    """Of one fit. Networks are scratch space, so finish with one predictor before making the next of its task."""

    model: Forecaster | None = None

    def __init__(self, task: Task, features: SiteFeatures, paths: RunPaths) -> None:
        self._task, self._features, self._paths = task, features, fit_paths(task, paths)
        self._levels, self._site = task.preparation.quantiles, features.series.site.name
        self._calibration = self._paths.calibration(task.method.label, self._site)

    @abstractmethod
    def calibrate(self, site: PreparedSite) -> np.ndarray:
        """Fit and store what the site adds to the method, and return the forecasts of its validation period."""

    @abstractmethod
    def predict(self, origins: np.ndarray) -> np.ndarray: ...

    def _level(self, origins: np.ndarray) -> np.ndarray:
        """A model, and the shifts of its quantiles, know the site at the level that it had in training."""
        return self._features.level_at(origins)[:, None, None]

    def _unscaled(self, forecasts: np.ndarray, origins: np.ndarray) -> np.ndarray:
        return self._features.profile.target.unscale(forecasts.astype(float)) * self._level(origins)

    def _keep_first_calibration(self) -> None:
        write_json(self._calibration, read_json(self._paths.of_fit(0).calibration(self._task.method.label, self._site)))

    def _days_of(self, origins: np.ndarray) -> float:
        issued = self._features.timing(origins).issued
        return float((issued[-1] - issued[0]) / pd.Timedelta(days=1))

    def _drawn_to_earlier(self, key: str, found: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """An update validates on a few days, which must not undo what was known before."""
        file = self._paths.of_fit(BEFORE).calibration(self._task.method.label, self._site)
        if not file.exists():
            return found
        stored, days = read_json(file)[key], self._days_of(origins) + 1
        earlier = np.array([stored.get(one, 0) for one in self._task.method.members] if key == "weights" else stored)
        return earlier + (found - earlier) * days / (days + _DAYS_OF_EARLIER)


class Calibrated(SitePredictor):
    """A model or a simple baseline, whose quantiles are corrected on the validation period."""

    def __init__(self, task: Task, features: SiteFeatures, paths: RunPaths, model: Forecaster | None) -> None:
        super().__init__(task, features, paths)
        self.model = model

    def calibrate(self, site: PreparedSite) -> np.ndarray:
        origins, features = site.validation.origins, self._features
        raw = self._raw(origins)
        if self._levels and self._task.learns_all_readings:
            self._keep_first_calibration()
        elif self._levels and not self._task.holds_out:
            # Days that the model has trained on say nothing about its coverage.
            write_json(self._calibration, {"shifts": np.zeros((2, 1, len(self._levels))).tolist()})
        elif self._levels:
            actual, by_day = features.actual_at(origins), features.daylight[features.lead_positions(origins)]
            # A lead has one row a day here: too few to correct a model, which has learnt how its leads differ.
            by_lead = self.model is None or not self._task.preparation.issue
            level = self._level(origins)
            shifts = fit_shifts(actual / level[..., 0], raw[..., 1:] / level, by_day, self._levels, by_lead)
            if self.model is not None and (self.model.shape.pretrained or self._task.method.model == CHRONOS):
                shifts *= 1 - _DAYS_OF_PRETRAINED / (self._days_of(origins) + 1 + _DAYS_OF_PRETRAINED)
            shifts = self._drawn_to_earlier("shifts", shifts, origins)
            write_json(
                self._calibration, {"shifts": (shifts[:, :1] if (shifts == shifts[:, :1]).all() else shifts).tolist()}
            )
        return self._finished(raw, origins)

    def predict(self, origins: np.ndarray) -> np.ndarray:
        return self._finished(self._raw(origins), origins)

    def _raw(self, origins: np.ndarray) -> np.ndarray:
        features = self._features
        if self.model is not None and self._task.method.model == CHRONOS:
            by_step = self.model.predict(context_windows(features, origins))
            return self._unscaled(at_leads(by_step, features, origins), origins)
        if self.model is not None:
            fill_in(features, origins, self._levels)
            return self._unscaled(self.model.predict(features.windows_for(self._task.layout).at(origins)), origins)
        # A baseline's quantiles are its point forecast, which calibration then spreads.
        point = baseline_forecast(self._task.method.model, features, origins, self._task.preparation.data.kind)
        return np.repeat(point[..., None], 1 + len(self._levels), axis=2)

    def _finished(self, raw: np.ndarray, origins: np.ndarray) -> np.ndarray:
        forecasts = raw.copy()
        if self._levels:
            by_day = self._features.daylight[self._features.lead_positions(origins)]
            shifts, level = np.array(read_json(self._calibration)["shifts"]), self._level(origins)
            forecasts[..., 1:] = apply_shifts(raw[..., 1:] / level, by_day, shifts) * level
        bounded = self._features.within_bounds(forecasts, origins)
        if self.model is None:
            bounded[..., 0] = raw[..., 0]
        return bounded


class WithFallback(Calibrated):
    """A model that sees the neighbours. At an origin without their mean, the site's model without them forecasts."""

    def __init__(
        self, task: Task, features: SiteFeatures, store: ModelStore, client: str, model: Forecaster | None
    ) -> None:
        super().__init__(task, features, store.paths, model)
        self._store, self._client = store, client

    def _finished(self, raw: np.ndarray, origins: np.ndarray) -> np.ndarray:
        forecasts, lacking = super()._finished(raw, origins), self._features.lacks_neighbours(origins)
        if lacking.any():
            fitted = self._store.fitted(str(self._task.method.fallback), self._task.fit)
            alone = stored_predictor(fitted, self._features, self._store, self._client)
            forecasts[lacking] = alone.predict(origins[lacking])
        return forecasts


class ZeroShot(SitePredictor):
    """The pretrained model as it is, within the site's bounds."""

    def calibrate(self, site: PreparedSite) -> np.ndarray:
        return self.predict(site.validation.origins)

    def predict(self, origins: np.ndarray) -> np.ndarray:
        to_outputs = keeping_the_point(levels_as_inputs(self._levels), tuple(self._levels))
        scaled = pretrained_forecasts(self._features, origins, self._levels) @ to_outputs
        return self._features.within_bounds(self._unscaled(scaled, origins), origins)


class Climatology(SitePredictor):
    def calibrate(self, site: PreparedSite) -> np.ndarray:
        features, before = self._features, self._own_table(self._paths.of_fit(BEFORE))
        stop = site.split.validation.stop if self._task.learns_all_readings else site.split.train.stop
        earlier = load_weights(before)["table"] if before.exists() else None
        kind = self._task.preparation.data.kind
        table = fit_climatology(features.series, features.levelled_before(stop), self._levels, kind, earlier)
        save_weights(self._own_table(self._paths), {"table": table})
        return self.predict(site.validation.origins)

    def predict(self, origins: np.ndarray) -> np.ndarray:
        table = load_weights(self._own_table(self._paths))["table"]
        usual = climatology(table, self._features, origins, self._task.preparation.data.kind)
        return self._features.within_bounds(usual, origins)

    def _own_table(self, paths: RunPaths) -> Path:
        return paths.personal_model(self._task.method.label, self._site)


class Ensemble(SitePredictor):
    """A weighted mean of its members' forecasts, quantile by quantile."""

    def __init__(self, task: Task, features: SiteFeatures, store: ModelStore, client: str) -> None:
        super().__init__(task, features, store.paths)
        members = [store.fitted(label, task.fit) for label in task.method.members]
        self._members = [stored_predictor(fitted, features, store, client) for fitted in members]
        self._favoured = _favoured(task, [fitted.task.method for fitted in members])
        self._held_out = all(fitted.task.holds_out for fitted in members)

    def weights(self) -> dict[str, float]:
        return dict(read_json(self._calibration)["weights"])

    def calibrate(self, site: PreparedSite) -> np.ndarray:
        """Each half of the period is forecast with the other's weights, or the ensemble would always seem best."""
        origins = site.validation.origins
        if not self._held_out:
            # A member that has trained on these days would win them.
            self._keep_first_calibration()
            return self.predict(origins)
        members, actual = self._of_members(origins), self._features.actual_at(origins)
        days = self._days_of(origins)

        def weights_on(rows: np.ndarray) -> np.ndarray:
            cells = ~np.isnan(actual) & rows[:, None]
            found = blend_weights(members[:, :, 0][cells], actual[cells], days * rows.mean(), self._favoured)
            drawn = self._drawn_to_earlier("weights", found, origins)
            # A member may have dropped out since.
            return drawn if drawn is found else drawn / drawn.sum()

        early = np.arange(len(origins)) < len(origins) // 2
        weights = dict(zip(self._task.method.members, weights_on(early | ~early).tolist(), strict=True))
        write_json(self._calibration, {"weights": weights})
        return np.concatenate([members[half] @ weights_on(~half) for half in (early, ~early)])

    def predict(self, origins: np.ndarray) -> np.ndarray:
        return self._of_members(origins) @ np.array(list(self.weights().values()))

    def _of_members(self, origins: np.ndarray) -> np.ndarray:
        return np.stack([member.predict(origins) for member in self._members], axis=-1)


def _favoured(task: Task, members: list[Method]) -> list[bool]:
    """A shared correction has far more days behind it than a site's own. For load, it is hardly better than none."""
    if not (task.layout.pretrained_width and any(one.sends for one in members)):
        return []
    by_weather = task.preparation.data.kind in ("pv", "wind")
    return [bool(one.sends) or (one.is_zero_shot and not by_weather) for one in members]


def site_predictor(
    task: Task, model: Forecaster | None, features: SiteFeatures, store: ModelStore, client: str
) -> SitePredictor:
    if task.method.members:
        return Ensemble(task, features, store, client)
    if task.method.is_zero_shot:
        return ZeroShot(task, features, store.paths)
    if task.method.scheme is None and task.method.model == CLIMATOLOGY:
        return Climatology(task, features, store.paths)
    if task.method.fallback:
        return WithFallback(task, features, store, client, model)
    return Calibrated(task, features, store.paths, model)


def stored_predictor(fitted: FittedMethod, features: SiteFeatures, store: ModelStore, client: str) -> SitePredictor:
    return site_predictor(fitted.task, store.model(fitted, features.series.site.name, client), features, store, client)
