"""Which of the fresh files belongs to which site of a run."""

import re
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from fl_energy.data.features.fresh_series import read_as_before
from fl_energy.data.sites.catalog import CATALOG, Site, catalog_in, is_catalog
from fl_energy.data.sites.discovery import find_sites, takes_part, with_default_weather, with_weather
from fl_energy.data.sites.frames import FRAMES, DataSource, as_path, is_path, naming_frames
from fl_energy.data.sites.parts import site_name
from fl_energy.errors import InputError, listing
from fl_energy.workflows.fresh.saved_models import SavedModels
from fl_energy.workflows.opened_run import Run

# Longer numbers are dates.
_SHORT_NUMBER = re.compile(r"(?<!\d)\d{1,4}(?!\d)")
_READINGS_TO_COMPARE = 12


@dataclass
class SiteFiles:
    # The run's sites that are asked for. A file may be missing.
    known: list[Site]
    unknown: list[Site]
    # The run's sites that a single file, a sites.csv or the frames leave out.
    left_out: list[str]
    # Why nothing at all could be found.
    problem: str | None = None
    # Of the known sites that have no file: why.
    absent: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    # What the user gave, and where it lies.
    sources: list[tuple[DataSource | None, Path | None]] = field(default_factory=list)

    def in_users_words(self, text: str) -> str:
        for source, path in self.sources:
            text = naming_frames(text, source, path)
        return text

    def require_known(self, models: SavedModels) -> None:
        if not self.known:
            raise InputError(self.on_unknown(models)[0])

    def on_unknown(self, models: SavedModels) -> list[str]:
        cure = f"Name the file, or its row in {CATALOG}, after one of {listing(models.client_of)}."
        return [f"{site.file}: the run has no site {site.name!r}. {cure}" for site in self.unknown]


@contextmanager
def opened_files(
    models: SavedModels, data: DataSource, weather: DataSource | None, run_folder: Path | None = None
) -> Iterator[SiteFiles]:
    """Frames are kept if there is a `run_folder`."""
    of_weather = (
        nullcontext() if weather is None else as_path(weather, run_folder and run_folder / f"{FRAMES}-of-weather")
    )
    with as_path(data, run_folder and run_folder / FRAMES) as path, of_weather as given:
        files = match_files(models, path, given, named=is_path(data) or path.is_dir())
        files.sources = [(data, path), (weather, given)]
        yield files


def match_files(models: SavedModels, path: Path, weather: Path | None, named: bool = True) -> SiteFiles:
    """`named` is false for a lone frame, whose file's name is not the user's."""
    by_site = bool(models.data.weather and models.data.weather.is_dir())
    shared = weather if weather and not weather.is_dir() and not by_site else models.data.weather
    data, names = models.data.but(path=path, weather=shared, start=None, end=None), models.client_of.keys()
    first = next(iter(names))
    try:
        found, problem = find_sites(data, models.profile(first).findings.readings, names), None
    except InputError as error:
        found, problem = [], str(error)
    sites = [site for site in found if takes_part(site.name, data) or site.name in names]
    if found and not sites:
        raise InputError(f"{path} holds only sites that the run left out. Give readings of {listing(names)}.")
    files = SiteFiles([], [], [], problem)
    listed = is_catalog(path) or (path.is_dir() and catalog_in(path) is not None)
    if len(sites) == len(names) == 1 and sites[0].name != first:
        if named and (listed or _is_another_site(models, sites[0], first)):
            raise InputError(
                f"{sites[0].file} is site {sites[0].name!r}, and the run has only {first!r}. Give that site's "
                "readings under its name, or give this one a model with `fl-energy join`."
            )
        files.notes += [f"{sites[0].file} is taken to be site {first!r}, the run's only one."] * named
        sites = with_default_weather([sites[0].but(site=first, weather=None if by_site else sites[0].weather)], shared)
    files.known = [site for site in sites if site.name in names]
    files.unknown = [site for site in sites if site.name not in names]
    files.left_out = sorted(set(names) - {site.name for site in sites})
    # A folder, or a file of several sites, is meant to have each.
    if problem or (files.known and not listed and (path.is_dir() or len(found) > 1)):
        expected = [site_name(path)] if problem and site_name(path) in names else files.left_out
        files.absent = dict.fromkeys(expected, problem or f"{path} has no readings of it.")
        files.known += with_default_weather([Site(site=name, file=path) for name in expected], shared)
        files.left_out = [name for name in files.left_out if name not in expected]
    layouts = (models.store.fitted(label).task.layout for label in models.labels)
    if weather and not any(layout.past_only + layout.known_ahead for layout in layouts):
        files.notes.append("The run's models use no weather, so --weather has no effect.")
    elif weather:
        placed = with_weather(files.known + files.unknown, weather)
        files.known, files.unknown = placed[: len(files.known)], placed[len(files.known) :]
    files.known.sort(key=lambda site: site.name)
    return files


def site_with_newer_readings(run: Run, path: Path) -> str | None:
    """Than the run had, within its own `data.end`. Files that are gone or cannot be read have none."""
    with suppress(InputError):
        models = SavedModels.of(run)
        files, (layout, preparation) = match_files(models, path, None), models.inputs_of("persistence")
        for site in files.known:
            with suppress(InputError):
                profile, until = models.profile(site.name), preparation.with_data(end=models.data.end)
                if read_as_before(site.but(weather=None), profile, layout, until).last_stamp > profile.last_stamp:
                    return site.name
    return None


def _is_another_site(models: SavedModels, site: Site, own: str) -> bool:
    """A file may well be called today.csv, so it takes evidence."""
    named_within = site.name != site_name(site.file) and not site.parts
    if named_within or _SHORT_NUMBER.sub("#", site.name) == _SHORT_NUMBER.sub("#", own):
        return True
    if _contradicts(models, site, own):
        return True
    then = models.run.data_path() if models.run else None
    if then is None:
        return False
    folder, beside = then if then.is_dir() else then.parent, []
    with suppress(InputError):
        beside = [other for other in find_sites(models.data.but(path=folder)) if other.name == site.name]
    return any(catalog_in(folder) or _contradicts(models, other, own) for other in beside)


def _contradicts(models: SavedModels, site: Site, own: str) -> bool:
    """Its readings are not those that the run was tested on."""
    try:
        series = read_as_before(site, models.profile(own), *models.inputs_of("persistence"))
    except InputError:
        return False
    tested = models.tested_readings(own).reindex(series.times).to_numpy()
    compared = ~np.isnan(tested + series.measured) & ((tested != 0) | (series.measured != 0))
    alike = np.isclose(tested[compared], series.measured[compared], rtol=0.02)
    return bool(compared.sum() >= _READINGS_TO_COMPARE and alike.mean() < 0.5)
