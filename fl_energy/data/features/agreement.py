"""What each site says of its data, and the layout that all of them then agree on."""

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import CalendarTerm, Section
from fl_energy.data.features.layout import Layout, site_digest
from fl_energy.data.series.clock import describe_step
from fl_energy.data.series.quantities import guess_quantity
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.timetable import longest_day
from fl_energy.data.weather.derived import derived_inputs, key_weather, radiation_columns
from fl_energy.data.weather.public import public_digest
from fl_energy.data.windows.split import Cuts, Extent, split_series
from fl_energy.data.windows.young import lacks_a_period, may_be_young
from fl_energy.errors import InputError, listing
from fl_energy.readers.columns import matching_columns

_SOUTH = 180.0
_MIN_COVERAGE = 0.8
_COPY_OF_TARGET = 0.999
# Every client is sent every site's own weights, so the traffic grows with the square of their number.
_MOST_NUMBERED_SITES = 500
# More would outnumber a site's own inputs many times over.
_MOST_PUBLIC_SOURCES = 16


class SiteDescription(Section):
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
    # The covariates that come in versions.
    versioned: list[str] = []
    # Equal at sites whose public columns are.
    public: str = ""
    # It lacks a period, and is described by all its readings.
    young: bool = False


def describe_site(
    series: SiteSeries, preparation: Preparation, cuts: Cuts | None = None, pretrained: bool = False
) -> SiteDescription:
    young = pretrained and may_be_young(Extent.of(series), preparation) and lacks_a_period(series, preparation, cuts)
    train = range(series.length) if young else split_series(series, preparation.split, cuts).train
    target = series.measured[: train.stop]
    return SiteDescription(
        fingerprint=series.fingerprint(),
        young=young,
        target=series.target_name,
        step_seconds=series.step.total_seconds(),
        training_days=len(train) * series.step / pd.Timedelta(days=1),
        zoned=series.times.tz is not None,
        angles=_angles_by_name(series, preparation) if preparation.discreet else series.angles,
        extent=Extent.of(series),
        versioned=series.versioned,
        public=public_digest(series, public, train.stop) if (public := preparation.features.public) else "",
        located=series.site.latitude is not None,
        # The model's shape is public, so in a discreet run the readings must not decide it.
        covariates=[
            name
            for name, values in series.covariates.items()
            if preparation.discreet or _informative(values[: train.stop], target, name in series.versioned)
        ],
    )


def _angles_by_name(series: SiteSeries, preparation: Preparation) -> list[str]:
    names, stated = list(series.covariates), preparation.data.quantities
    quantities = {name: guess_quantity(name, "", np.array([_SOUTH])) for name in names}
    quantities |= {name: quantity for wanted, quantity in stated.items() for name in matching_columns(wanted, names)}
    return [name for name in names if quantities[name] == "angle"]


def _informative(covariate: np.ndarray, target: np.ndarray, is_forecast: bool) -> bool:
    """Mostly there, not constant, and not the target in another unit, which no forecast with issue times is."""
    measured = ~np.isnan(target)
    both = measured & ~np.isnan(covariate)
    if both.sum() <= _MIN_COVERAGE * measured.sum() or np.ptp(covariate[both]) == 0 or np.ptp(target[both]) == 0:
        return False
    return is_forecast or abs(np.corrcoef(covariate[both], target[both])[0, 1]) < _COPY_OF_TARGET


def agree_on_layout(sites: dict[str, SiteDescription], preparation: Preparation) -> tuple[Layout, list[str]]:
    """The shared inputs, and notes on what had to be left out."""
    check_same_clock(sites)
    features, notes = preparation.features, []
    first = next(iter(sites.values()))

    versioned = {name for site in sites.values() for name in site.versioned}
    everywhere = set.intersection(*({*site.versioned} & {*site.covariates} for site in sites.values()))
    known_ahead = features.known_ahead or sorted(everywhere - {*(features.covariates or ())})
    notes += _notes_on_timing(sites, preparation, known_ahead, sorted(versioned - everywhere))

    covariates = features.covariates if preparation.window else []
    if covariates is None:
        offered = [set(site.covariates) - {*known_ahead, *versioned} for site in sites.values()]
        covariates = sorted(set.intersection(*offered))
        if partial := sorted(set.union(*offered) - set(covariates)):
            notes.append(f"Not every site has {listing(partial)}, so none uses it. {_how_to_keep(partial, sites)}")

    unlocated = [name for name, site in sites.items() if not site.located]
    wants_sun = preparation.data.follows_the_sun and not unlocated
    if preparation.data.follows_the_sun and 0 < len(unlocated) < len(sites):
        notes.append(f"No coordinates for {listing(unlocated)}, so there are no solar features or clear-sky baseline.")
    if wants_sun and not first.zoned:
        raise InputError(
            "The sites have coordinates but their stamps have no time zone, so the sun's position is unknown. "
            "Give --timezone, or a timezone column in sites.csv."
        )

    numbers_sites = preparation.wants("site") and (preparation.features.site or len(sites) <= _MOST_NUMBERED_SITES)
    has_a_year = min(site.training_days for site in sites.values()) >= 365
    calendar = (
        _usual_calendar(preparation, has_a_year, bool(known_ahead)) if features.calendar is None else features.calendar
    )
    layout = Layout(
        step_seconds=first.step_seconds,
        past_only=[name for name in covariates if name not in known_ahead],
        known_ahead=known_ahead,
        angles=sorted({name for site in sites.values() for name in site.angles} & {*covariates, *known_ahead}),
        calendar=calendar,
        holidays=features.holidays,
        solar=wants_sun and features.solar,
        by_origin=bool(preparation.issue or preparation.window == 0 or versioned & {*known_ahead}),
        horizon=_steps_delivered(sites) if preparation.deliver else None,
        history=preparation.wants("history"),
        sites=list(map(site_digest, sites)) if numbers_sites and len(sites) > 1 else [],
    )
    if preparation.issue:
        layout = layout.but(tree_leads=None)
    elif preparation.looks_far and has_a_year and (layout.history or preparation.wants("weather")):
        # Each reading is then a row about once, as with daily origins.
        layout = layout.but(tree_leads=1)
    if preparation.wants("weather"):
        layout = _with_weather_inputs(layout, preparation, has_a_year)
    if features.public:
        layout = _with_public_columns(layout, sites, preparation, notes)
    return layout, notes


def _notes_on_timing(
    sites: dict[str, SiteDescription], preparation: Preparation, known_ahead: list[str], patchy: list[str]
) -> list[str]:
    notes = []
    if timeless := [name for name in known_ahead if any(name not in site.versioned for site in sites.values())]:
        notes.append(
            f"Nothing says when {listing(timeless)} became known. If it is measured weather, and no forecast from "
            "before each origin, it flatters the result. A weather file with an `issued` column rules that out."
        )
    if patchy and not preparation.features.known_ahead:
        lost = f"Not every site has a useful forecast of {listing(patchy)}, so none uses it."
        notes.append(f"{lost} {_how_to_keep(patchy, sites, as_forecast=True)}")
    if preparation.window == 0 and not known_ahead:
        notes.append("With a window of 0 and nothing known ahead, models see only the calendar. Give --known-ahead.")
    if preparation.issue and any(site.zoned and not site.extent.zone for site in sites.values()):
        notes.append("No time zone is named, so --issue and the days are in UTC. For local time give --timezone.")
    return notes


def _how_to_keep(lost: list[str], sites: dict[str, SiteDescription], as_forecast: bool = False) -> str:
    def has(site: SiteDescription, name: str) -> bool:
        return name in site.covariates and (name in site.versioned or not as_forecast)

    lacking = [key for key, site in sites.items() if not all(has(site, name) for name in lost)]
    cure = "Give each a weather file that has it, in sites.csv or with --weather"
    if len(lacking) < len(sites):
        cure += ", or leave them out with --exclude and give them a run of their own"
    return f"It is absent, constant or mostly blank at {listing(lacking, 5)}. {cure}."


def _steps_delivered(sites: dict[str, SiteDescription]) -> int:
    extents = [site.extent for site in sites.values()]
    years = [one.stamp(position).year for one in extents for position in (0, one.steps)]
    zones = {site.extent.zone for site in sites.values() if site.zoned}
    return longest_day(extents[0].step, zones, range(min(years), max(years) + 1))


def _usual_calendar(preparation: Preparation, has_a_year: bool, has_weather: bool) -> list[CalendarTerm]:
    kind = preparation.data.kind
    wanted: dict[CalendarTerm, bool] = {
        "hour": True,
        "half-day": bool(preparation.issue),
        "weekday": kind not in ("pv", "wind"),
        # With under a year to learn from, or beside a wind forecast, the day of the year only helps to memorise.
        "season": has_a_year and not (kind == "wind" and has_weather and preparation.wants("weather")),
    }
    return [term for term, yes in wanted.items() if yes]


def _with_weather_inputs(layout: Layout, preparation: Preparation, has_a_year: bool) -> Layout:
    columns, kind = [name for name in layout.known_ahead if name not in layout.angles], preparation.data.kind
    radiation = radiation_columns(columns) if preparation.data.follows_the_sun and (layout.solar or has_a_year) else []
    derived = derived_inputs(dict.fromkeys(columns, np.ones(1)), dict.fromkeys(radiation, np.ones(1)))
    enveloped = [] if layout.solar else radiation
    return layout.but(derived=list(derived), enveloped=enveloped, key_weather=key_weather(columns, kind))


def _with_public_columns(
    layout: Layout, sites: dict[str, SiteDescription], preparation: Preparation, notes: list[str]
) -> Layout:
    public = preparation.features.public
    if private := [name for name in public if name not in layout.known_ahead]:
        raise InputError(
            f"Only what is known ahead can be public, and {listing(private)} is not. Name it in --known-ahead too, "
            "or take it out of --public."
        )
    sources = sorted({site.public: name for name, site in reversed(sites.items())}.values())
    if len(sources) == 1:
        notes.append("All sites have the same public columns, so the others' add nothing.")
        return layout
    if len(sources) > _MOST_PUBLIC_SOURCES:
        notes.append(f"Of {len(sources)} sites' public columns, those of {_MOST_PUBLIC_SOURCES} are used.")
        sources = [part[0] for part in np.array_split(np.array(sources, object), _MOST_PUBLIC_SOURCES)]
    columns = [name for name in public if name not in layout.angles]
    inputs = list(dict.fromkeys(columns + key_weather(columns, preparation.data.kind)))
    if not inputs:
        raise InputError(f"--public has only the angle {listing(public)}. Give the wind's components, or its speed.")
    return layout.but(public_sources=sources, public_inputs=inputs)


def fitting_layout(needed: Layout, available: Layout) -> Layout:
    if needed.step_seconds != available.step_seconds:
        steps = [describe_step(pd.Timedelta(seconds=one.step_seconds)) for one in (needed, available)]
        raise InputError(f"The model needs a reading every {steps[0]}, not every {steps[1]}. Give --resample.")
    if needed.solar and not available.solar:
        raise InputError("The model needs the sun's position. Give each site's latitude and longitude in a sites.csv.")
    return needed


def check_same_clock(sites: dict[str, SiteDescription]) -> None:
    (first_name, first), *others = sites.items()
    for name, site in others:
        if site.step_seconds != first.step_seconds:
            steps = [describe_step(pd.Timedelta(seconds=one.step_seconds)) for one in (first, site)]
            raise InputError(
                f"Site {first_name!r} has a reading every {steps[0]} and site {name!r} every {steps[1]}. "
                "Bring them to one step with --resample."
            )
        if site.zoned != first.zoned:
            raise InputError(
                f"Site {name if first.zoned else first_name!r} has no time zone, unlike others. "
                "Give --timezone, or a timezone column in sites.csv."
            )
