"""How a site on its own machine reads its files, and which of their columns and days it uses."""

import re
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

from fl_energy.config.data_settings import DataSettings, FileFormat, Preparation, as_formula
from fl_energy.config.policy import Policy
from fl_energy.data.features.layout import Layout
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.series.sources import Findings, read_readings, read_weather
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.discovery import find_sites
from fl_energy.errors import InputError, Refusal, listing
from fl_energy.federation.policy.permissions import Permissions
from fl_energy.readers.columns import canonical
from fl_energy.readers.vocabulary import UNIT_IN_BRACKETS

Reader = Callable[[Site, Preparation], SiteSeries]

_FORMATS = ("format", "weather_format")
_COLUMN_KEYS = ("time_columns", "site_column", "register_column", "issue_column", "lead_column")
# These decide which cells are headings, stamps and labels, and the server is told those.
_NAMING_KEYS = (*_COLUMN_KEYS, "separator", "header_row", "time_unit")


def with_owners_format(policy: Policy, data: DataSettings) -> DataSettings:
    own = {name: getattr(policy, name).model_dump(exclude_unset=True) for name in _FORMATS}
    return data.but(**{name: getattr(data, name).but(**keys) for name, keys in own.items()})


def own_sites(allowed: Permissions, data: DataSettings) -> list[Site]:
    """Under the names that the owner's way of reading gives them."""
    try:
        sites = find_sites(_without_servers_naming(allowed.policy, data))
    except InputError:
        if _servers_naming(allowed.policy, data):
            _refuse_naming(allowed, data)
        raise
    # A target with * takes a site from each column that fits.
    kept = [site for site in sites if site.target != site.name or _is_listed(allowed.policy, site.name)]
    return kept or _refuse_columns(allowed, [str(data.target)])


def check_asked(allowed: Permissions, preparation: Preparation, sites: list[Site]) -> None:
    """Before any file is opened."""
    policy, data, features = allowed.policy, preparation.data, preparation.features
    if data.ignore:
        raise Refusal(
            f"Client {allowed.client!r} refuses data.ignore, by which a server could single out readings. Its owner "
            "can leave them out in the column `ignore` of its own sites.csv."
        )
    asked = [*(features.covariates or ()), *features.known_ahead, *features.public]
    for target in {site.target or data.target or "" for site in sites}:
        formulas = [one for name, one in data.derived.items() if canonical(name) == canonical(target)]
        if not (formulas or _is_listed(policy, target)) and (written := as_formula(target)):
            formulas = [written]
        asked += [*formulas[0].add, *formulas[0].subtract] if formulas else [target]
    for key, value in _servers_naming(policy, data).items():
        if value and key.endswith(_COLUMN_KEYS):
            asked += value if isinstance(value, list) else [str(value)]
    if barred := [name for name in asked if not _is_listed(policy, name)]:
        _refuse_columns(allowed, barred)
    for rule, asked_day in (("start", data.start), ("end", data.end)):
        if asked_day and not (policy.start or asked_day) <= asked_day <= (policy.end or asked_day):
            days = f"{policy.start or 'the first reading'} to {policy.end or 'the last'}"
            allowed.refuse(rule, f"data.{rule} is {asked_day}. It allows {days}.")


def allowed_series(
    allowed: Permissions,
    site: Site,
    preparation: Preparation,
    read: Reader,
    earlier: Findings | None = None,
) -> SiteSeries:
    """Within the policy's days, and without the covariates that were taken unasked and are not allowed."""
    policy, data, features = allowed.policy, preparation.data, preparation.features
    if _servers_naming(policy, data):
        _check_same_names(allowed, site, data, earlier or Findings())
    series = read(site, preparation.with_data(start=data.start or policy.start, end=data.end or policy.end))
    if policy.columns is None:
        return series
    kept = {name for name, heading in series.covariate_headings.items() if _is_listed(policy, heading)}
    barred = [name for name in (*(features.covariates or ()), *features.known_ahead) if name not in kept]
    if not all(_is_listed(policy, heading) for heading in series.target_headings):
        barred.append(site.target or data.target or "")
    if barred:
        _refuse_columns(allowed, barred)
    return replace(
        series,
        covariates={name: values for name, values in series.covariates.items() if name in kept},
        archives={name: one for name, one in series.archives.items() if name in kept},
        angles=[name for name in series.angles if name in kept],
        versioned=[name for name in series.versioned if name in kept],
        # They speak of all columns.
        notes=[],
    )


def check_layout(allowed: Permissions, layout: Layout, series: SiteSeries) -> None:
    lacking = [name for name in layout.past_only + layout.known_ahead if name not in series.covariates]
    if lacking and allowed.policy.columns is not None:
        _refuse_columns(allowed, lacking)


def _is_listed(policy: Policy, heading: str) -> bool:
    names = canonical(heading), re.sub(UNIT_IN_BRACKETS, "", canonical(heading))
    return policy.columns is None or any(canonical(listed) in names for listed in policy.columns)


def _refuse_columns(allowed: Permissions, asked: list[str]) -> NoReturn:
    listed = listing(allowed.policy.columns or ()) or "none"
    allowed.refuse("columns", f"{listing(asked)} may not be used. It allows only the columns headed {listed}.")


def _servers_naming(policy: Policy, data: DataSettings) -> dict[str, object]:
    """By dotted key: what the server has set of those keys, and the owner has not."""
    return {
        f"{name}.{key}": value
        for name in _FORMATS
        for key in _NAMING_KEYS
        if (value := getattr(getattr(data, name), key)) is not None
        and key not in getattr(policy, name).model_fields_set
    }


def _without_servers_naming(policy: Policy, data: DataSettings) -> DataSettings:
    unset: dict[str, FileFormat] = {name: getattr(data, name).but(**dict.fromkeys(_NAMING_KEYS)) for name in _FORMATS}
    return with_owners_format(policy, data.but(**unset))


def _check_same_names(allowed: Permissions, site: Site, data: DataSettings, earlier: Findings) -> None:
    own = _headings(site, _without_servers_naming(allowed.policy, data), earlier)
    if own is None or own != _headings(site, data, earlier):
        _refuse_naming(allowed, data)


def _headings(site: Site, data: DataSettings, earlier: Findings) -> list[set[str]] | None:
    """Of each table: the columns that could be used."""
    try:
        readings = read_readings(site, data.but(start=None, end=None), earlier)
        tables = filter(None, (readings, read_weather(site, data, earlier, readings)))
    except InputError:
        return None
    return [{*table.numeric_columns(), *table.values.columns.difference(table.complaints)} for table in tables]


def _refuse_naming(allowed: Permissions, data: DataSettings) -> NoReturn:
    keys = list(_servers_naming(allowed.policy, data))
    allowed.refuse(
        keys[0].partition(".")[0],
        f"without the run's {', '.join(f'data.{key}' for key in keys)}, its files cannot be read or have other sites "
        f"or columns. Only its owner may name those. Drop that setting, or have the owner set {', '.join(keys)} in the "
        "policy. `fl-energy inspect` there shows how the files are read.",
    )
