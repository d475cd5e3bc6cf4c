"""Which files in a folder without a sites.csv make up which site. Names decide, and few files are opened."""

import re
from collections.abc import Collection
from contextlib import suppress
from itertools import pairwise, takewhile
from pathlib import Path

import pandas as pd

from fl_energy.data.sites.catalog import CATALOG, Site
from fl_energy.data.sites.parts import is_data_file, site_name
from fl_energy.errors import InputError, listing
from fl_energy.readers import open_file
from fl_energy.readers.formats.archives import NOT_READINGS
from fl_energy.readers.options import ReadOptions
from fl_energy.readers.table import disagreements
from fl_energy.readers.vocabulary import MONTHS

_YEAR, _MONTH, _DAY = r"(?:19|20)\d\d", r"(?:0[1-9]|1[0-2])", r"(?:0[1-9]|[12]\d|3[01])"
_NAMED_MONTH = rf"(?<![a-z])(?:{'|'.join(MONTHS)})(?:[ru]*ar[iy]?|ch|z|ile?|[eiy]|ust|t|t?[eo]m?b(?:er|re))?(?![a-z])"
_DATE = re.compile(
    rf"(?<!\d)(?:{_YEAR}([-_. ]?){_MONTH}\1{_DAY}(?:[T_ -]?\d\d[-_.:]?\d\d(?:[-_.:]?\d\d)?)?"
    rf"|\d\d?([-_.])\d\d?\2{_YEAR}|{_NAMED_MONTH}[-_. ]?{_YEAR}|{_YEAR}[-_. ]?{_NAMED_MONTH}|{_YEAR}-{_MONTH})(?!\d)",
    re.IGNORECASE,
)
# These may as well number or name a site.
_PERHAPS_A_PERIOD = re.compile(
    rf"(?<!\d)(?:{_YEAR}(?:[-_. ]?(?:[qwm]|kw)?\d\d?)?|\d\d[-_.]?(?:\d\d)?{_YEAR}|\d\d{_MONTH}{_DAY})(?!\d)"
    rf"|{_NAMED_MONTH}|\(\d+\)|(?<![a-z])(?:part|teil|page|week|q)[-_ ]?\d+",
    re.IGNORECASE,
)
# Much faster than those two, for a fleet's thousand names.
_HINT_OF_A_PERIOD = re.compile(rf"(?:19|20)\d\d|\d{{6}}|\(|part|teil|page|week|q|{'|'.join(MONTHS)}")
_DOCUMENT = re.compile(r"\.(?:jsonl?|xml)(?:\.\w+)?$", re.IGNORECASE)
_FIRST_STAMP = re.compile(rb"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}(?:[ T,;]\d\d?:\d\d)?|\d{8,}")
_HEAD_BYTES = 4096
_SITES_TO_COMPARE = 3
_LARGEST_TO_COMPARE = 2**21


def files_by_name(folder: Path, weather: Path | None = None) -> dict[str, Path]:
    files: dict[str, Path] = {}
    own_weather = weather and weather.resolve()
    for file in sorted(filter(is_data_file, folder.iterdir()), key=lambda file: (_is_document(file), file.name)):
        name = site_name(file)
        if name in files and _is_document(file) == _is_document(files[name]):
            raise InputError(f"{files[name]} and {file} would both be site {name!r}. Name them in a {CATALOG}.")
        if weather is None or file.resolve() != own_weather:
            files.setdefault(name, file)
    return files


def sites_in_folder(folder: Path, weather: Path | None, options: ReadOptions, known: Collection[str]) -> list[Site]:
    """`known` are a run's sites, which settle what the names leave open."""
    files = files_by_name(folder, weather)
    documents = [name for name, file in files.items() if _is_document(file) and not {name, _stem(name)} & {*known}]
    if not all(map(_is_document, files.values())):
        # Beside tables, JSON and XML mostly describe them.
        files = {
            name: file for name, file in files.items() if name not in documents or _values(file, options) is not None
        }
    sites = _grouped(folder, files, options, set(known)) if files else _subfolders(folder, weather)
    if not sites:
        raise InputError(f"{folder} holds no files of readings. Put a file or a folder per site in it.")
    return sites


def name_of_lone_file(file: Path, known: Collection[str]) -> str:
    name = site_name(file)
    return stem if name not in known and _DATE.search(name) and (stem := _stem(name)) in known else name


def _subfolders(folder: Path, weather: Path | None) -> list[Site]:
    folders = [one for one in sorted(folder.iterdir()) if one.is_dir() and not NOT_READINGS.match(one.name)]
    folders = [one for one in folders if one.name.lower() not in ("weather", "runs", "__macosx")]
    own_weather = weather and weather.resolve()
    sites = [
        Site(site=one.name, file=one)
        for one in folders
        if one.resolve() != own_weather
        and any(is_data_file(file) and file.resolve() != own_weather for file in one.rglob("*"))
    ]
    if len(sites) > 1 and not any(_stem(site.name) for site in sites):
        raise InputError(
            f"{folder} has the folders {listing(site.name for site in sites)}, which may be periods or sites. "
            f"Say which in a {CATALOG}: a site's file may be a folder, or a pattern such as */house.csv."
        )
    return sites


def _grouped(folder: Path, files: dict[str, Path], options: ReadOptions, known: set[str]) -> list[Site]:
    groups: dict[str, list[str]] = {}
    for name in files:
        groups.setdefault(name if name in known else _stem(name), []).append(name)
    joined, shown = {}, 0
    for stem, names in groups.items():
        # With whole dates in the names, reading the site is check enough.
        dated = len(names) > 1 and (shown >= _SITES_TO_COMPARE or all(map(_DATE.search, names)))
        if dated or (stem in known and stem not in files):
            joined[stem] = names
        elif len(names) > 1 and _are_periods([files[name] for name in names[:2]], options):
            joined[stem], shown = names, shown + 1
    if joined:
        # A site that has one month so far is named like those with more.
        joined |= {stem: names for stem, names in groups.items() if len(names) == 1 and _DATE.search(names[0])}
    elif len(files) > 1 and not known & files.keys() and _follow_each_other(list(files.values()), options):
        if len({re.sub(r"\d+", "", name) for name in files}) > 1:
            raise InputError(
                f"{folder}: the periods of {listing(file.name for file in files.values())} follow each other. Add a "
                f"{CATALOG} with the columns site and file: one row with the file * if they are one site, else a row "
                "for each."
            )
        joined = {_tidy(_common_start(list(files))): list(files)}
    sites = [_site_of(stem or folder.resolve().name, [files[name] for name in names]) for stem, names in joined.items()]
    taken = {name for names in joined.values() for name in names}
    sites += [Site(site=name, file=file) for name, file in files.items() if name not in taken]
    if len({site.name for site in sites}) < len(sites):
        raise InputError(f"Two sites in {folder} would have the same name. Name them in a {CATALOG}.")
    return sites


def _site_of(name: str, files: list[Path]) -> Site:
    if len(files) == 1:
        return Site(site=name, file=files[0])
    start = _common_start([file.name for file in files])
    return Site(site=name, file=files[0].with_name(f"{start}*"), parts=tuple(files))


def _common_start(names: list[str]) -> str:
    """Without a number that it ends in the middle of."""
    alike = takewhile(lambda pair: pair[0] == pair[1], zip(min(names), max(names), strict=False))
    return "".join(letter for letter, _ in alike).rstrip("0123456789")


def _stem(name: str) -> str:
    """The name without its period. Beside a whole date, any other number is the site's."""
    if not _HINT_OF_A_PERIOD.search(name.lower()):
        return name
    stem, dates = _DATE.subn("\0", name)
    stem = stem if dates else _PERHAPS_A_PERIOD.sub("\0", name)
    if stem == name:
        return name
    return _tidy(re.sub(r"[-_. ]*\0(?:[-_. ]*(?:to|bis)?[-_. ]*\0)*[-_. ]*", "_", re.sub(r" ?\(\d+\)$", "", stem)))


def _tidy(stem: str) -> str:
    return stem.strip("-_. ")


def _are_periods(files: list[Path], options: ReadOptions) -> bool:
    """Two files are, unless they cover much the same time with other values."""
    one, other = (_values(file, options) for file in files)
    is_copy = any(site_name(file).endswith(")") for file in files)
    if one is None or other is None or not _same_form(one, other) or (one.index.equals(other.index) and not is_copy):
        return False
    shared = one.index.intersection(other.index)
    return 2 * len(shared) < min(len(one), len(other)) or not disagreements(pd.concat([one, other]))


def _follow_each_other(files: list[Path], options: ReadOptions) -> bool:
    """Each begins where another ends. The sites of a fleet mostly start alike, which their first bytes show."""
    starts = {_first_stamp(file) for file in files[:2]}
    if len(starts) == 1 or None in starts:
        return False
    tables: list[pd.DataFrame] = []
    for file in files:
        table = _values(file, options)
        if table is None or len(table) < 2 or not all(_may_adjoin(table, other) for other in tables):
            return False
        tables.append(table)
    tables.sort(key=lambda table: table.index[0])
    return all(two.index[0] - one.index[-1] <= one.index.diff().median() for one, two in pairwise(tables))


def _may_adjoin(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    if not _same_form(one, other):
        return False
    if one.index[0] > other.index[-1] or other.index[0] > one.index[-1]:
        return True
    shared = len(one.index.intersection(other.index))
    return 0 < 2 * shared < min(len(one), len(other)) and not disagreements(pd.concat([one, other]))


def _same_form(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    return one.columns.equals(other.columns) and (one.index.tz is None) == (other.index.tz is None)


def _first_stamp(file: Path) -> bytes | None:
    with suppress(OSError), file.open("rb") as stream:
        if file.stat().st_size <= _LARGEST_TO_COMPARE and (found := _FIRST_STAMP.search(stream.read(_HEAD_BYTES))):
            return found[0]
    return None


def _values(file: Path, options: ReadOptions) -> pd.DataFrame | None:
    with suppress(InputError):
        return open_file(file, options).table().values
    return None


def _is_document(file: Path) -> bool:
    return bool(_DOCUMENT.search(file.name))
