"""The folder that `weather` fills: a file for each site, and a record of what they are."""

from collections.abc import Iterable, Mapping
from datetime import date
from pathlib import Path
from typing import Self

import pandas as pd
from pydantic import ValidationError

from fl_energy.config.values import Section
from fl_energy.data.open_meteo.variables import BY_KIND, CREDIT, MODEL, UNITS, Place, heading_of
from fl_energy.data.sites.weather_files import file_named_after
from fl_energy.data.weather.conventions import PUBLISHED_AFTER, stamps_by_name
from fl_energy.errors import InputError, listing
from fl_energy.storage import read_json, write_json, write_text

METADATA = "metadata.json"
_STAMP = "%Y-%m-%dT%H:%MZ"
_TIMES = ["issued", "time"]


class Variable(Section):
    unit: str
    stamp: str

    @classmethod
    def named(cls, name: str) -> Self:
        is_mean = stamps_by_name(name, UNITS) == "end"
        return cls(unit=UNITS[name], stamp="the mean of the hour before" if is_mean else "at the instant")


class Metadata(Section):
    credit: str = CREDIT
    model: str = MODEL
    issued: str = f"{PUBLISHED_AFTER.seconds // 3600} hours after the run's start at 00:00 UTC"
    first_day: date
    variables: dict[str, Variable]
    # As they were sent.
    sites: dict[str, Place] = {}
    # The days whose run the service lacks, and which are not asked for again.
    missing: list[date] = []


def issue_of(day: date) -> pd.Timestamp:
    return pd.Timestamp(day, tz="UTC") + PUBLISHED_AFTER


class ArchiveFolder:
    """Each reply is stored at once in a file of its own. `merge` moves those into the sites' files."""

    def __init__(self, path: Path, sites: Mapping[str, Place], kind: str | None, first_day: date | None) -> None:
        self.path, self._arriving = path, path / ".arriving"
        self.metadata = self._metadata_for(sites, kind, first_day)
        self.files: dict[Place, list[Path]] = {}
        for site, place in sites.items():
            self.files.setdefault(place, []).append(path / file_named_after(site))
        self._headings = [*_TIMES, *map(heading_of, self.metadata.variables)]
        self._save()

    def days_held(self, place: Place) -> set[date]:
        """By all of its sites, after a merge."""
        file = self.files[place][0]
        return {date.fromisoformat(stamp[:10]) for stamp in self._read(file)["issued"].unique()}

    def store(self, place: Place, day: date, hours: pd.DataFrame) -> bool:
        """The hours before a run was published forecast nothing. False if there are no others."""
        if hours.empty or (ahead := hours[hours.index >= issue_of(day)]).empty:
            return False
        rows = ahead.assign(issued=issue_of(day).strftime(_STAMP), time=ahead.index.strftime(_STAMP))
        write_text(self._arriving / f"{place.latitude}_{place.longitude}_{day}.csv", _as_text(rows[self._headings]))
        return True

    def note_missing(self, days: Iterable[date]) -> None:
        self.metadata = self.metadata.but(missing=sorted({*self.metadata.missing, *days}))
        self._save()

    def merge(self) -> None:
        """A new site also gets what the others of its place have."""
        for place, files in self.files.items():
            arrived = list(self._arriving.glob(f"{place.latitude}_{place.longitude}_*.csv"))
            contents = {file: file.read_bytes() if file.exists() else b"" for file in files}
            if not arrived and len(set(contents.values())) == 1:
                continue
            distinct = {content: file for file, content in contents.items()}.values()
            rows = pd.concat(map(self._read, [*distinct, *arrived])).drop_duplicates(_TIMES)
            text = _as_text(rows.sort_values(_TIMES))
            for file in files:
                if contents[file] != text.encode():
                    write_text(file, text)
            for file in arrived:
                file.unlink()

    def _read(self, file: Path) -> pd.DataFrame:
        if not file.exists():
            return pd.DataFrame(columns=self._headings, dtype=str)
        try:
            rows = pd.read_csv(file, dtype=str, keep_default_na=False)
            stamps = pd.concat([rows["issued"].drop_duplicates(), rows["time"].tail(1)])
            if list(rows.columns) == self._headings and pd.to_datetime(stamps, format=_STAMP).notna().all():
                return rows
        except (KeyError, ValueError):
            pass
        raise InputError(f"{file} is not as `weather` wrote it, so it is left alone. Move it away to fetch it again.")

    def _metadata_for(self, sites: Mapping[str, Place], kind: str | None, first_day: date | None) -> Metadata:
        wanted = BY_KIND[kind] if kind else list(UNITS)
        if (self.path / METADATA).exists():
            known = self._stored_metadata()
            if kind and (lacking := [name for name in wanted if name not in known.variables]):
                raise InputError(f"{self.path} was begun without {listing(lacking)}. Choose another --out for {kind}.")
        elif first_day:
            known = Metadata(first_day=first_day, variables={name: Variable.named(name) for name in wanted})
        else:
            raise InputError(f"{self.path} has no archive yet. Give --from, the first day of your readings.")
        names: dict[str, str] = {}
        for site, place in sites.items():
            file = self.path / file_named_after(site)
            if sites[other := names.setdefault(site.casefold(), site)] != place:
                raise InputError(f"The sites {other!r} and {site!r} would share a file on some disks. Rename one.")
            if file.exists() and known.sites.get(site) != place:
                why = "is for where that site was before" if site in known.sites else "was not written by `weather`"
                raise InputError(f"{file} {why}, so it is left alone. Move it away, or choose another --out.")
        return known.but(sites=known.sites | dict(sites), first_day=min(known.first_day, first_day or date.max))

    def _stored_metadata(self) -> Metadata:
        try:
            stored = Metadata.model_validate(read_json(self.path / METADATA))
            if stored.variables.keys() <= UNITS.keys():
                return stored
        except ValidationError:
            pass
        raise InputError(f"{self.path / METADATA} is not as `weather` wrote it. Restore it, or choose another --out.")

    def _save(self) -> None:
        write_json(self.path / METADATA, self.metadata.model_dump(mode="json"))


def _as_text(rows: pd.DataFrame) -> str:
    return rows.to_csv(index=False, lineterminator="\n")
