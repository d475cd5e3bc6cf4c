"""Building and extending an archive of weather forecasts for the sites' places."""

import logging
import os
import time
from collections.abc import Callable
from datetime import date, datetime
from pathlib import Path

import pandas as pd
import requests

from fl_energy.data.open_meteo.allowance import Allowance
from fl_energy.data.open_meteo.archive_folder import ArchiveFolder, issue_of
from fl_energy.data.open_meteo.single_runs import FREE_URL, PAID_URL, SingleRuns, checked_url
from fl_energy.data.open_meteo.variables import BY_KIND, CREDIT, FIRST_DAY, Place
from fl_energy.data.sites.catalog import CATALOG, catalog_in, read_catalog
from fl_energy.data.weather.conventions import PUBLISHED_AFTER
from fl_energy.errors import InputError, RunError, listing
from fl_energy.reporting.formats import printable
from fl_energy.runs.folder_claim import sole_writer

log = logging.getLogger("fl_energy")
KEY_VARIABLE = "OPEN_METEO_API_KEY"
_PLACES_A_REQUEST = 50
# A run that is lacking may come late. After this long, it will not.
_MAY_STILL_COME = pd.Timedelta(days=2)
_SECONDS_BETWEEN_LINES = 3.0
_EARLIEST_DAY = date(1990, 1, 1)


def weather(
    sites: str | Path,
    out: str | Path,
    *,
    start: date | str | None = None,
    end: date | str | None = None,
    kind: str | None = None,
    url: str | None = None,
    key: str | None = None,
    quiet: bool = False,
) -> Path:
    """Fetch each day's run from `start` to `end` that `out` lacks, for the places in a sites.csv. Returns `out`."""
    places, folder, first = places_of(Path(sites).expanduser()), Path(out).expanduser(), as_day(start, "--from")
    key, last = (key or os.environ.get(KEY_VARIABLE, "")).strip() or None, as_day(end, "--to")
    address = checked_url(url) if url else PAID_URL if key else FREE_URL
    if kind and kind not in BY_KIND:
        raise InputError(f"--kind is {kind!r}. Choose from {listing(BY_KIND)}.")
    if folder.is_file() or catalog_in(folder):
        raise InputError(f"{folder} is a file, or holds a {CATALOG}. Give --out a folder for the weather alone.")
    newest = (_now() - PUBLISHED_AFTER).date()
    if first and first > min(last or newest, newest):
        raise InputError(
            f"--from is after {'--to' if last and last < first else f'{newest}, the newest run'}. Correct it."
        )
    if not url and first and first < FIRST_DAY:
        if last and last < FIRST_DAY:
            raise InputError(
                f"Open-Meteo's runs begin on {FIRST_DAY}, after --to. Earlier readings need your own weather."
            )
        log.warning("Open-Meteo's runs begin on %s. Give a run --set data.start=%s.", FIRST_DAY, FIRST_DAY)
        first = FIRST_DAY

    def say(text: str) -> None:
        if not quiet:
            print(printable(text), flush=True)

    def wait(seconds: float, cause: str) -> None:
        say(f"Waiting {seconds:.0f} s: {cause}.")
        time.sleep(seconds)

    folder.mkdir(parents=True, exist_ok=True)
    with sole_writer(folder), requests.Session() as session:
        archive = ArchiveFolder(folder, places, kind, first)
        days = list(pd.date_range(first or archive.metadata.first_day, min(last or newest, newest)).date)
        allowance = None if key else Allowance(folder / ".calls", wait)
        service = SingleRuns(address, list(archive.metadata.variables), wait, allowance, key, session)
        fetched, lacking = _fill(archive, service, days, say)
        if empty := [name for name, place in places.items() if not archive.files[place][0].exists()]:
            raise InputError(f"The service has no run of these days for {listing(empty)}. Check --from and --to.")
    if lacking:
        log.warning("The service lacks the run of %s. The run before stands in.", listing(map(str, lacking), 5))
    say(f"{folder} has the weather of {len(places):,} site(s). {fetched:,} run(s) are new.")
    say(CREDIT + " The free service is for non-commercial use." * (not key))
    return folder


def places_of(sites: Path) -> dict[str, Place]:
    catalog = catalog_in(sites) if sites.is_dir() else sites
    if catalog is None or not catalog.is_file():
        raise InputError(f"{sites} is no {CATALOG}, and holds none. List the sites with latitude and longitude in one.")
    listed = read_catalog(catalog, needs_files=False)
    if unplaced := [site.name for site in listed if site.latitude is None]:
        raise InputError(f"{catalog} has no coordinates for {listing(unplaced)}. Give latitude and longitude.")
    return {site.name: Place.near(site.latitude or 0, site.longitude or 0) for site in listed}


def as_day(day: date | str | None, flag: str) -> date | None:
    try:
        read = day.date() if isinstance(day, datetime) else date.fromisoformat(day) if isinstance(day, str) else day
        if read is None or read >= _EARLIEST_DAY:
            return read
    except (TypeError, ValueError):
        pass
    raise InputError(f"{flag} is {str(day)!r}: expected a day such as 2025-01-31.")


def _fill(
    archive: ArchiveFolder, service: SingleRuns, days: list[date], say: Callable[[str], None]
) -> tuple[int, list[date]]:
    """How many runs came, and the days that have none. The newest go first, as tomorrow's forecast needs them."""
    archive.merge()
    held = {place: archive.days_held(place) | {*archive.metadata.missing} for place in archive.files}
    wanted = {day: places for day in days[::-1] if (places := [place for place in held if day not in held[place]])}
    if wanted:
        say(f"Fetching {len(wanted):,} run(s) for {len(held):,} place(s): {sum(map(len, wanted.values())):,} calls.")
    fetched, lacking, said = 0, list[date](), time.monotonic()
    try:
        for done, (day, places) in enumerate(wanted.items(), start=1):
            stored = []
            for at in range(0, len(places), _PLACES_A_REQUEST):
                asked = places[at : at + _PLACES_A_REQUEST]
                tables = service.fetch(pd.Timestamp(day, tz="UTC"), asked)
                stored += [archive.store(place, day, table) for place, table in zip(asked, tables, strict=True)]
            fetched += any(stored)
            lacking += [day] * (not all(stored))
            if time.monotonic() - said > _SECONDS_BETWEEN_LINES:
                say(f"{done:,} of {len(wanted):,}, back to {day}")
                said = time.monotonic()
    except RunError as error:
        raise RunError(f"{error} What has come is kept. Give the same command again later.") from None
    finally:
        archive.merge()
        # A service that has no run at all is more likely the wrong one.
        if any(files[0].exists() for files in archive.files.values()):
            archive.note_missing(day for day in lacking if _now() - issue_of(day) > _MAY_STILL_COME)
    return fetched, sorted(lacking)


def _now() -> pd.Timestamp:
    return pd.Timestamp(time.time(), unit="s", tz="UTC")
