"""Looking at readings before a run. It opens the files directly, so it is for whoever holds them."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from fl_energy.config.experiment import Experiment
from fl_energy.config.loading import ExperimentSource, load_experiment
from fl_energy.data.inspection.examination import Inspection, examine_site
from fl_energy.data.series.sources import Findings, find_target, read_readings
from fl_energy.data.sites.catalog import Site
from fl_energy.data.sites.discovery import check_flags_against_catalog, chosen_sites
from fl_energy.data.sites.frames import DataSource, as_path, naming_frames, settings_for
from fl_energy.errors import InputError, choose
from fl_energy.readers.table import Table
from fl_energy.reporting.inspection_display import write_inspection_page


def inspect(
    data: DataSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    experiment: ExperimentSource | None = None,
    out: str | Path | None = None,
) -> Inspection:
    """Examine each site as a run would read it. With `out`, also write a page with plots."""
    examined, unusable = [], {}
    with _opened(data, overrides, experiment) as (settings, sites):
        for site in sites:
            try:
                examined.append(examine_site(_with_target(site, settings, must_be_sure=False), settings))
            except InputError as error:
                unusable[site.name] = naming_frames(str(error), data, settings.data.path)
    if not examined:
        raise InputError(next(iter(unusable.values())))
    inspection = Inspection.of(examined, unusable)
    if out is not None:
        write_inspection_page(Path(out), inspection)
    return inspection


def readings(
    data: DataSource | None = None,
    overrides: Mapping[str, Any] | None = None,
    *,
    experiment: ExperimentSource | None = None,
) -> pd.DataFrame:
    """The target as read, before any snapping, differencing, filling or resampling: `time, value`.

    With several sites, a `site` column comes first.
    """
    tables = {}
    with _opened(data, overrides, experiment) as (settings, sites):
        for site in sites:
            table = read_readings(site, settings.data, Findings())
            target = find_target(table, _with_target(site, settings, must_be_sure=True), settings.data)
            tables[site.name] = target.as_read(table.with_estimates()).rename("value").rename_axis("time")
    if len({series.index.tz is None for series in tables.values()}) > 1:
        raise InputError("Some sites have a time zone and others have none. Give --timezone.")
    if len(tables) == 1:
        return tables[sites[0].name].reset_index()
    return pd.concat(tables, names=["site"]).reset_index()


@contextmanager
def _opened(
    data: DataSource | None, overrides: Mapping[str, Any] | None, experiment: ExperimentSource | None
) -> Iterator[tuple[Experiment, list[Site]]]:
    settings = load_experiment(experiment or {}, overrides)
    with ExitStack() as stack:
        if data is not None:
            settings = load_experiment(settings, settings_for(data, settings.data))
            settings = settings.with_data(path=stack.enter_context(as_path(data)))
        check_flags_against_catalog(settings.data)
        yield settings, chosen_sites(settings.data)


def _with_target(site: Site, settings: Experiment, must_be_sure: bool) -> Site:
    """Without a target, the file's only column of readings, or for a first look its first."""
    if site.target or settings.data.target:
        return site
    table = read_readings(site, settings.data, Findings())
    columns = _columns_of_readings(table)
    if not columns or (must_be_sure and len(columns) > 1):
        cure = choose("--target", columns or table.values.columns)
        raise InputError(f"{site.file} has no single column of readings. {cure}")
    return site.model_copy(update={"target": columns[0]})


def _columns_of_readings(table: Table) -> list[str]:
    numeric = table.numeric_columns()
    numeric = [name for name in numeric if name in table.aliases.values()] or numeric
    return [name for name in numeric if table.values[name].min() < table.values[name].max()] or numeric
