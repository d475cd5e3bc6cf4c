"""What a run tells its user about a site before it trains. It goes to the server, and so quotes no reading."""

import numpy as np
import pandas as pd

from fl_energy.data.features.site_features import SiteFeatures
from fl_energy.data.level.notes import level_warnings
from fl_energy.data.quality.cleaning import minutes_of_day
from fl_energy.data.series.clock import microseconds
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.errors import listing

_NOTABLE_MISSING_SHARE = 0.05
# Times the 99.5th percentile.
_SPIKE = 20
_FAULTS = {
    "estimated": "readings that the file calls estimated",
    "counter_jumps": "jumps of its counter, as at a meter swap",
    "impossible": "impossible readings",
    "flat_line": "readings on a flat line",
}
_BREACHES = {
    "floor": "reads below zero from {day} on, and never did in training, as when a house gets panels",
    "ceiling": "reads above its capacity from {day} on",
    "night": "produces from {day} on at hours that were night in training",
}
_ALL_BUT_EQUAL = 0.99
_ROWS_PER_COVARIATE = 20


def site_warnings(
    features: SiteFeatures, training_steps: int, inherited: bool = False, discreet: bool = False
) -> list[str]:
    """With a profile that is `inherited`, the training period has decided nothing."""
    series = features.series
    found = [] if inherited else _on_training(features, training_steps)
    found += level_warnings(features, discreet) + patchy_covariates(features) + covariates_in_another_unit(features)
    found += ["logs its output as negative. It is read and forecast as positive."] * series.findings.negated
    leak = leak_warning(series, features.weather.layout.known_ahead, training_steps)
    return on_faults(series) + [f"Site {series.site.name!r} {text}" for text in found] + ([leak] if leak else [])


def patchy_covariates(features: SiteFeatures, start: int = 0) -> list[str]:
    covariates = _covariates(features, start).items()
    patchy = [name for name, values in covariates if values.size and np.isnan(values).mean() > _NOTABLE_MISSING_SHARE]
    lacks = f"lacks {listing(patchy)} for over {_NOTABLE_MISSING_SHARE:.0%} of its steps; the training mean stands in."
    return [lacks] * bool(patchy)


def covariates_in_another_unit(features: SiteFeatures, start: int = 0) -> list[str]:
    series, found = features.series, []
    for name, known in features.profile.ranges.items():
        values = series.covariates.get(name, np.zeros(0))[start:]
        if (change := known.change_of_unit(name, values, series.step, name in series.stated_units)) is not None:
            day = series.local_days()[start + change].date()
            found.append(f"seems to have {name!r} in another unit from about {day} on. If so, convert it.")
    return found


def on_faults(series: SiteSeries) -> list[str]:
    found = [f"{what}: {series.counts[key]:,}" for key, what in _FAULTS.items() if series.counts.get(key)]
    return [f"Site {series.site.name!r} has steps that count as missing ({'; '.join(found)})."] * bool(found)


def _on_training(features: SiteFeatures, training_steps: int) -> list[str]:
    series, profile, found = features.series, features.profile, []
    training = np.abs(series.measured[:training_steps])
    if profile.outgrown and features.levels.findings[-1].steps:
        found += ["outgrows its training, so its errors are divided by its later readings."] * (
            not series.site.capacity
        )
    elif profile.outgrown:
        found.append(
            "reads almost nothing in training beside what it reads later, so no model knows it as it is now. "
            "Lengthen --train, begin later with data.start, or give --exclude."
        )
    elif profile.cap is None and np.nanmax(training) > _SPIKE * np.nanquantile(training, 0.995) > 0:
        found.append(
            f"has a reading far above all others on {series.local_days()[np.nanargmax(training)].date()}. "
            "That sets its scale and flatters its nRMSE. If it is a fault, list it in data.format.missing or remove it."
        )
    if features.clear_sky is not None and profile.never_negative and not (profile.zero_in_the_dark or profile.outgrown):
        by_time = pd.Series(training).groupby(minutes_of_day(series)[:training_steps] // 60).mean()
        found.append(
            "reads much the same by night as by day in training. Check its meter, and --kind."
            if by_time.min() > by_time.max() / 2
            else "produces while the sun is down. Check its time zone and coordinates."
        )
    return found + ([] if profile.outgrown else on_broken_bounds(features, series.times[training_steps]))


def on_broken_bounds(features: SiteFeatures, since: pd.Timestamp) -> list[str]:
    series, found = features.series, []
    for bound, stamp in features.profile.broken.items():
        if since <= (time := pd.Timestamp(stamp)) <= series.last_stamp:
            start = time - series.step / 2 * int(series.findings.convention == "end")
            day = (start.tz_convert(series.zone) if series.zone and start.tz else start).date()
            found.append(
                f"{_BREACHES[bound].format(day=day)}. From then on forecasts may do so too, but the models have not "
                "learnt it. Check the meter and its clock; if they are right, train on those days or run `update`."
            )
    return found


def _covariates(features: SiteFeatures, start: int) -> dict[str, np.ndarray]:
    """At the steps for which they are needed."""
    layout, series = features.weather.layout, features.series
    if layout.by_origin:
        timing = features.timetable[(features.timetable.last < series.length) & (features.timetable.first >= start)]
        weather = features.weather.at(timing.positions(features.windows.horizon), microseconds(timing.issued)[:, None])
    else:
        weather = {name: values[start : series.length] for name, values in features.weather.by_step().items()}
    past_only = {name: series.covariates[name][start : series.length] for name in layout.past_only}
    return past_only | {name: values for name, values in weather.items() if name not in layout.derived}


def leak_warning(series: SiteSeries, known_ahead: list[str], stop: int) -> str | None:
    """One covariate, or all in combination, as with a meter's other registers. Looks at the steps up to `stop`."""
    for names in [*([name] for name in known_ahead), *([known_ahead] if len(known_ahead) > 1 else [])]:
        columns = np.column_stack([series.measured, *(series.covariates[name] for name in names)])[:stop]
        columns = columns[~np.isnan(columns).any(axis=1)]
        if len(columns) < _ROWS_PER_COVARIATE * len(names) or np.ptp(columns[:, 0]) == 0:
            continue
        target, *_ = centred = (columns - columns.mean(axis=0)).T
        unexplained = target - centred[1:].T @ np.linalg.lstsq(centred[1:].T, target)[0]
        if 1 - unexplained.var() / target.var() > _ALL_BUT_EQUAL**2:
            return (
                f"Declared known ahead, {listing(names)} all but equals the target at site {series.site.name!r}. "
                "Unless it really is known in advance, the scores will be far too good."
            )
    return None
