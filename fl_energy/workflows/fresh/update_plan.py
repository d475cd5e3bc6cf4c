"""Which sites take part in an update, on which days it trains and is tested, and the models that it goes on from."""

from dataclasses import dataclass, field, replace
from datetime import datetime
from statistics import median_high

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.fresh_series import require_clock
from fl_energy.data.features.layout import site_digest
from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.series.clock import microseconds, steps_within
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import reach_of
from fl_energy.data.sites.catalog import Site
from fl_energy.data.weather.public import public_among
from fl_energy.data.windows.prepared import prepare_site
from fl_energy.data.windows.schedule import Schedule, UpdatePeriod
from fl_energy.data.windows.split import Cuts, Extent
from fl_energy.data.windows.young import may_be_young, much_shorter, require_signs_of_life
from fl_energy.errors import InputError, listing
from fl_energy.forecasting.origins import ends_astray
from fl_energy.runs.inherited import Inherited
from fl_energy.runs.paths import RunPaths
from fl_energy.runs.record import RunRecord
from fl_energy.runs.stored_models import FittedMethod, load_weights, save_profile, save_weights
from fl_energy.storage import copy_file
from fl_energy.training.task import BEFORE
from fl_energy.workflows.fresh.saved_models import SavedModels

_DAY = pd.Timedelta(days=1)
# Of the new days: the last are the test, and as many before them validate.
_TEST_SHARE = 0.25
_MOST_TEST_DAYS = 14
_MOST_WITHOUT_WEATHER = 0.5
_NOTABLY_WITHOUT_WEATHER = 0.05


@dataclass
class UpdatePlan:
    before: RunRecord
    inherited: Inherited
    preparation: Preparation
    series: dict[str, SiteSeries] = field(default_factory=dict)
    # By site: why it cannot take part.
    problems: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def read(self, site: Site, zoned: bool) -> None:
        try:
            series = self.inherited.series(site, self.preparation)
            require_clock(series, self.inherited.layout, zoned)
            if self.inherited.layout.solar and series.site.latitude is None:
                raise InputError("The models need the sun's position. Give its latitude and longitude in sites.csv.")
            self.series[site.name] = series
        except InputError as error:
            self.problems[site.name] = str(error)

    def settled(self) -> Schedule:
        """The update's schedule. Sites that it leaves no room for go to `problems`."""
        old = self.inherited.layout
        known = self.before.sites_with_models.keys() - self.before.young
        if lacking := [name for name in old.public_sources if name not in self.series]:
            why = self.problems.get(lacking[0], "Give their files too.")
            raise InputError(f"The models also see the public columns of {listing(lacking)}. {why}")
        schedule = self._with_periods()
        public = public_among(self.series.values(), old, self.preparation.features.public)
        assert schedule.cuts is not None and schedule.update is not None
        extents = {name: Extent.of(series) for name, series in self.series.items()}
        young = [name for name in much_shorter(extents, self.preparation) if old.pretrained and name not in known]
        for name, series in self.series.items():
            if name in young:
                continue
            try:
                if series.last_stamp < schedule.cuts.test:
                    raise InputError(f"Its readings end at {series.last_stamp}, before the newest days.")
                site = prepare_site(series, old, self.preparation, schedule, public, self.inherited.profile(name))
                self._check_weather(site.features, schedule.update.since, schedule.cuts.test)
            except InputError as error:
                if old.pretrained and name not in known and may_be_young(extents[name], self.preparation):
                    young.append(name)
                else:
                    self.problems[name] = _on_too_few(str(error), series, schedule.cuts, self._reach)
        for name in young:
            try:
                require_signs_of_life(self.series[name])
            except InputError as error:
                self.problems[name] = str(error)
        if not (joining := [name for name in self.series if name not in (*self.problems, *young)]):
            raise InputError(next(iter(self.problems.values()), "No site has enough days for an update."))
        update = schedule.update.but(has_newcomers=any(name not in known for name in joining))
        return schedule.but(update=update, young=sorted(map(site_digest, young - self.problems.keys())))

    def _check_weather(self, features: SiteFeatures, since: datetime, test: datetime) -> None:
        """Without it, the models would learn that the weather says nothing, and be judged on that."""
        series, of_new_days = features.series, _shares_without_weather(features, since)
        for shares, days in ((of_new_days, "new"), (_shares_without_weather(features, test), "newest")):
            if lacking := [name for name, share in shares.items() if share > _MOST_WITHOUT_WEATHER]:
                raise InputError(
                    f"{series.site.weather or series.site.file} lacks {listing(lacking)} for "
                    f"{max(shares.values()):.0%} of the {days} days. An update needs the weather of every day since "
                    f"{since:%Y-%m-%d}: give it with --weather."
                )
        if lacking := [name for name, share in of_new_days.items() if share > _NOTABLY_WITHOUT_WEATHER]:
            self.notes.append(
                f"Site {series.site.name!r} lacks {listing(lacking)} for {max(of_new_days.values()):.0%} of the new "
                "days; the training mean stands in."
            )

    @property
    def _reach(self) -> pd.Timedelta:
        step = pd.Timedelta(seconds=self.before.step_seconds)
        return (reach_of(self.preparation, step) + 1) * step

    def _with_periods(self) -> Schedule:
        old, since = self.before.schedule, _learnt_until(self.before)
        # A day's last origin is to have the model that has learnt everything, and so cannot be tested.
        untested = _DAY * int(bool(self.preparation.issue))
        fewest = steps_within(self._reach + untested, _DAY) * _DAY
        fresh = [one for one in self.series.values() if one.last_stamp + one.step >= since + fewest]
        if not self.series:
            raise InputError(next(iter(self.problems.values())))
        if not fresh:
            raise InputError(
                f"The models have learnt the readings before {since}, and an update needs {fewest.days} day(s) more. "
                f"These end at {max(one.last_stamp for one in self.series.values())}. Give newer ones."
            )
        trusted = [one for one in fresh if not ends_astray(one)] or fresh
        end = median_high(one.last_stamp + one.step for one in trusted)
        new = end - max(since, min(one.times[0] for one in trusted))
        held_out = max(min(steps_within(new * _TEST_SHARE, _DAY), _MOST_TEST_DAYS) * _DAY, fewest)
        cuts = Cuts(validation=(end - 2 * held_out).to_pydatetime(), test=(end - held_out).to_pydatetime())
        update = UpdatePeriod(
            number=old.update.number + 1 if old.update else 1, since=since.to_pydatetime(), has_newcomers=False
        )
        return Schedule(cuts=cuts, refits=[(end - untested).to_pydatetime()], update=update)


def _shares_without_weather(features: SiteFeatures, start: datetime) -> dict[str, float]:
    """By column, of the readings from `start` on that are forecast."""
    series, layout = features.series, features.weather.layout
    timing = features.timetable[np.asarray(series.times[features.timetable.last] >= start)]
    leads = timing.positions(features.windows.horizon)
    weather = features.weather.at(leads, microseconds(timing.issued)[:, None])
    measured = ~np.isnan(features.actual[leads])
    columns = {name: values[measured] for name, values in weather.items() if name not in layout.derived}
    columns |= {name: series.covariates[name][timing.newest] for name in layout.past_only}
    needed = {name: values for name, values in columns.items() if values.size and name not in features.profile.patchy}
    return {name: float(np.isnan(values).mean()) for name, values in needed.items()}


def _learnt_until(record: RunRecord) -> pd.Timestamp:
    """The first stamp that no model of the run has trained, stopped or calibrated on."""
    schedule, step = record.schedule, pd.Timedelta(seconds=record.step_seconds)
    if schedule.refits and not schedule.update:
        return pd.Timestamp(schedule.refits[-1].isoformat())
    ends = [
        pd.Timestamp(site.periods["test" if schedule.update else "validation"][1]) for site in record.sites.values()
    ]
    return (median_high(ends) if schedule.update else max(ends)) + step


def _on_too_few(problem: str, series: SiteSeries, cuts: Cuts, reach: pd.Timedelta) -> str:
    """A run's advice on its periods does not apply."""
    if "is too short" not in problem:
        return problem
    start = pd.Timestamp(cuts.validation) - reach - _DAY
    needs = f"An update needs them from {start:%Y-%m-%d} or earlier to the newest day."
    return f"{series.site.file} has too few sound readings. {needs}"


@dataclass(frozen=True)
class Handover:
    old: SavedModels
    new: RunPaths
    labels: list[str]

    def of_profiles(self, sites: list[str]) -> None:
        for site in sites:
            save_profile(self.new.inherited_profile(site), site, self.old.profile(site))
            copy_file(self.old.paths.usual_days(site), self.new.usual_days(site))

    def of_models(self, schedule: Schedule, sites: list[str]) -> None:
        old, before = self.old.paths, self.new.of_fit(BEFORE)
        for label in self.labels:
            fitted = self.old.store.fitted(label)
            asked = self.old.store.task_as_asked(label).but(schedule=schedule, fit=BEFORE)
            shared = load_weights(old.shared_model(label)) if old.shared_model(label).exists() else {}
            replace(fitted, task=asked).save(self.new, shared)
            for site in sites:
                self._copy(label, site, before)

    def of_resting(self, sites: list[str]) -> None:
        """They forecast as they did."""
        for site in sites:
            save_profile(self.new.profile(site), site, self.old.profile(site))
            copy_file(self.old.paths.usual_days(site), self.new.usual_days(site))
            self.new.inherited_profile(site).unlink(missing_ok=True)
            for label in self.labels:
                self._copy(label, site, self.new)
                fitted: FittedMethod = self.old.store.fitted(label)
                if fitted.task.method.is_trained:
                    weights = fitted.weights_for(self.old.paths, site, self.old.client_of[site])
                    save_weights(self.new.personal_model(label, site), weights)

    def _copy(self, label: str, site: str, to: RunPaths) -> None:
        copy_file(self.old.paths.personal_model(label, site), to.personal_model(label, site))
        copy_file(self.old.paths.calibration(label, site), to.calibration(label, site))
