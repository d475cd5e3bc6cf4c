"""Columns that the experiment declares public, as they pass from site to site."""

import hashlib
from collections.abc import Iterable

import numpy as np

from fl_energy.data.features.layout import Layout
from fl_energy.data.series.site_series import SiteSeries
from fl_energy.data.weather.archive import WeatherArchive
from fl_energy.storage import Arrays

# By the site that they come from, and by column.
PublicWeather = dict[str, dict[str, WeatherArchive]]


def public_digest(series: SiteSeries, columns: list[str], stop: int) -> str:
    """Equal at sites that had the same weather up to `stop`. Nothing later may decide what a model sees."""
    digest = hashlib.sha256(series.times[0].isoformat().encode())
    for name in columns:
        digest.update(np.nan_to_num(series.covariates[name][:stop], nan=np.inf).tobytes())
    return digest.hexdigest()[:16]


def public_among(sites: Iterable[SiteSeries], layout: Layout, columns: list[str]) -> PublicWeather:
    """For whoever holds all the files. A source that is not among `sites` is blank."""
    archives = {series.site.name: series.archives for series in sites}
    return {
        source: {name: archives.get(source, {}).get(name) or WeatherArchive.blank() for name in columns}
        for source in layout.public_sources
    }


def packed(series: SiteSeries, source: int, columns: list[str]) -> Arrays:
    """Sources and columns go by their numbers."""
    arrays: Arrays = {}
    for number, name in enumerate(columns):
        archive = series.archives[name]
        parts = (archive.available, archive.first, np.array([archive.step]), archive.values)
        arrays |= {f"{source}.{number}.{part}": array for part, array in enumerate(parts)}
    return arrays


def unpacked(arrays: Arrays, sources: list[str], columns: list[str]) -> PublicWeather:
    def archive(source: int, number: int) -> WeatherArchive:
        available, first, step, values = (arrays[f"{source}.{number}.{part}"] for part in range(4))
        return WeatherArchive(available, first, int(step[0]), values)

    return {
        site: {name: archive(source, number) for number, name in enumerate(columns)}
        for source, site in enumerate(sources)
    }
