"""Files that came after a run, read as that run read the site's."""

import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.data.features.layout import Layout
from fl_energy.data.features.profile import Profile
from fl_energy.data.features.site_features import SiteFeatures, site_features
from fl_energy.data.quality.screening import screened
from fl_energy.data.series.clock import describe_step
from fl_energy.data.series.site_series import SiteSeries, load_series, weather_series
from fl_energy.data.sites.catalog import Site
from fl_energy.errors import InputError
from fl_energy.readers.vocabulary import units_in

# Of a plant's largest output: more than it ever draws.
_CLEARLY = 0.2


def as_profiled(site: Site, profile: Profile) -> Site:
    return site.but(
        latitude=profile.latitude,
        longitude=profile.longitude,
        timezone=site.timezone or profile.timezone,
        target=site.target or profile.target_column,
        capacity=site.capacity or profile.capacity,
        ignore=site.ignore or profile.ignore,
    )


def asking_for(layout: Layout, preparation: Preparation) -> Preparation:
    """It names the columns that the run settled on."""
    inputs = preparation.features.but(covariates=layout.past_only, known_ahead=layout.known_ahead)
    return preparation.but(features=inputs)


def without_inputs(layout: Layout, preparation: Preparation) -> tuple[Layout, Preparation]:
    """For what needs the readings alone."""
    layout = layout.but(
        past_only=[], known_ahead=[], derived=[], public_sources=[], history=False, neighbours=0, pretrained=None
    )
    preparation = preparation.but(window=1, features=preparation.features.but(public=[]))
    return layout, preparation.with_data(weather_delay=None)


def every_origin(features: SiteFeatures, preparation: Preparation) -> SiteFeatures:
    """Without a model's inputs, and so also at origins that have no whole window."""
    layout, preparation = without_inputs(features.weather.layout, preparation)
    layout = layout.but(calendar=[], holidays=None, solar=False, sites=[])
    return site_features(features.series, features.profile, layout, preparation.but(window=0), {})


def read_as_before(
    site: Site,
    profile: Profile,
    layout: Layout,
    preparation: Preparation,
    until: pd.Timestamp | None = None,
    needs_readings: bool = True,
) -> SiteSeries:
    site, preparation = as_profiled(site, profile), asking_for(layout, preparation)
    step = pd.Timedelta(seconds=layout.step_seconds)
    if needs_readings:
        series = load_series(site, preparation, profile.findings, until, profile.tick, step)
    else:
        series = weather_series(site, preparation, profile.findings, step, profile.tick)
    require_clock(series, layout, profile.zoned)
    if profile.units and (units := units_in(series.target_name)) and units != {*profile.units}:
        raise InputError(f"{site.file}: the model knows {series.target_name!r} in {profile.units[0]}. Convert it.")
    if preparation.data.kind in ("pv", "wind"):
        _require_sign(series, profile)
    return screened(series, profile, preparation.data.kind)


def _require_sign(series: SiteSeries, profile: Profile) -> None:
    """A stray reading below zero is left to the screening."""
    clear, readings = _CLEARLY * profile.seen.high, series.measured
    mirrored = (readings < -clear) & (readings > -2 * profile.seen.high)
    days = pd.DataFrame({"below": mirrored, "above": readings > clear}).groupby(series.local_days()).sum()
    turned = (days["below"] > 2 + days["above"])[(days["below"] > 2) | (days["above"] > 0)]
    # A change of sign leaves one day with both, and a meter's offset leaves many.
    if (days > 2).all(axis=1).sum() > max(2, _CLEARLY * turned.sum()):
        return
    if profile.seen.low > -clear and len(turned) and (turned.iloc[-1] or turned.mean() > _CLEARLY / 2):
        day, was = f"{turned.idxmax():%Y-%m-%d}", "negative" if profile.findings.negated else "positive"
        raise InputError(
            f"{series.site.file}: {series.target_name!r} has the opposite sign on {day}, and the run knows its output "
            f"as {was}. Give it so throughout, or start a new run on the days since it changed."
        )


def require_clock(series: SiteSeries, layout: Layout, zoned: bool) -> None:
    if series.step != (step := pd.Timedelta(seconds=layout.step_seconds)):
        raise InputError(
            f"{series.site.file} has a reading every {describe_step(series.step)}, and the model was trained on "
            f"one every {describe_step(step)}. Give readings at that step."
        )
    if (series.times.tz is not None) != zoned:
        raise InputError(
            f"{series.site.file}: the stamps {'lack' if zoned else 'have'} a time zone, unlike those that "
            "the model was trained on. Write them as before."
        )
