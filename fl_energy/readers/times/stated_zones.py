"""The zone that a file names after its stamps, in their heading, or in the lines above the header."""

import re
from collections.abc import Iterator
from dataclasses import replace
from datetime import timedelta
from functools import cache
from zoneinfo import available_timezones

import numpy as np
import pandas as pd

from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.sheet import Sheet
from fl_energy.readers.times.time_columns import likely_time_columns
from fl_energy.readers.times.times_of_day import ZONE_HOURS, utc_offset
from fl_energy.readers.times.zones import standard_offset
from fl_energy.readers.vocabulary import words_of

# By the abbreviations of winter and summer time: a zone that has both.
_REGIONS = {
    ("wet", "west"): "Europe/Lisbon",
    ("gmt", "bst"): "Europe/London",
    ("cet", "cest"): "Europe/Brussels",
    ("mez", "mesz"): "Europe/Berlin",
    ("eet", "eest"): "Europe/Athens",
    ("est", "edt"): "America/New_York",
    ("cst", "cdt"): "America/Chicago",
    ("mst", "mdt"): "America/Denver",
    ("pst", "pdt"): "America/Los_Angeles",
    ("aest", "aedt"): "Australia/Sydney",
}
# These also name the region's clock in summer.
_ALL_YEAR = {pair[0]: zone for pair, zone in _REGIONS.items() if zone.startswith("Europe") and pair[0] != "gmt"}
_SPELT_OUT = {"universal time": "UTC", "central european time": "CET", "eastern european time": "EET"}
_SPELT_OUT |= {"eastern standard time": "EST", "mountain standard time": "MST", "pacific standard time": "PST"}
_SPELT_OUT |= {"eastern time": "EST/EDT", "central time": "CST/CDT", "mountain time": "MST/MDT"}
_SPELT_OUT |= {"pacific time": "PST/PDT"}

_KEY = r"(?:utc|gmt)[ _]?offset(?:[ _]seconds)?|time[ _]?(?:zone|reference)|zeitzone|tijdzone|fuseau horaire"
_KEY += r"|zona horaria|fuso hor[aá]rio|fuso orario"
_AFTER_KEY = re.compile(rf"(?<!local )({_KEY})\s*[:=]?\s*(\S.*)", re.IGNORECASE)
_SENTENCE = re.compile(
    r"(?:\b(?:times?|timestamps?|dates)\b.*?\b(?:are in|in|are)|zeit\w* in) (\S+(?: \w+ time| time)?)", re.I
)
_OF_THE_EXPORT = re.compile(r"\bnot\b|(?:export|download|creat|generat|report)\w* (?:time|date)\b", re.IGNORECASE)
_NUMBER_OF_HOURS = re.compile(r"([+-]?)(\d+)(?::(\d\d)|[.,](\d+))?(?: ?h\w*)?")
_IN_BRACKETS = r"[(\[]([^()\[\]]+)[)\]]$"
_HINT = re.compile(
    r"[emp]st\b|[A-Z]{2}[TZ]|[_(\[][a-z]{2,3}[tz]\b|[a-z]/[A-Z]|(?i:(?:ern|dard|ral|tain|fic|sal|pean) time)"
)
_MAX_OFFSET = 14 * 3600
_OFFSET_SECONDS = "utc_offset_seconds"
_zones = cache(available_timezones)


def in_zone_of_file(sheet: Sheet, options: ReadOptions) -> tuple[ReadOptions, list[str]]:
    """The options with the file's own zone, and a note on it. An offset in a stamp or its heading still outranks it."""
    if options.format.stated_zone is not True:
        return options, []
    for text in _statements(sheet, options):
        if zone := _zone_named(text, options.timezone):
            stated = replace(options, timezone=zone, zone_is_stated=zone != options.timezone)
            return stated, [f"the file names the zone {text[:60]!r}"]
    return options, []


def offsets_by_place(above: list[list[str]], cells: pd.DataFrame, options: ReadOptions) -> np.ndarray | None:
    """Seconds ahead of UTC for each row, where a table above the header gives them by one of its columns."""
    for number, row in enumerate(above if options.format.stated_zone is True else []):
        names = list(map(words_of, row))
        key = next((name for name in cells if words_of(name) in names and "id" in words_of(name)), None)
        if key and (offset := words_of(_OFFSET_SECONDS)) in names:
            place, value = names.index(words_of(key)), names.index(offset)
            seconds = {one[place]: one[value] for one in above[number + 1 :][::-1]}
            offsets = pd.to_numeric(cells[key].map(seconds), errors="coerce")
            if not (sound := (offsets.abs() <= _MAX_OFFSET) & (offsets % 60 == 0)).all():
                raise FormatError(f"no {_OFFSET_SECONDS} above the header is this {key}'s. Add it.", sound.idxmin())
            return offsets.to_numpy(float)
    return None


def _statements(sheet: Sheet, options: ReadOptions) -> Iterator[str]:
    """Nearest to the stamps first."""
    # Most files have nothing to look into.
    in_brackets = any(cell.endswith((")", "]")) for cell in sheet.cells.iloc[0])
    if not (sheet.above or in_brackets or _HINT.search(" ".join(sheet.captions.values()))):
        return
    names = likely_time_columns(sheet, options)
    for name in names:
        if sheet.cells[name].iloc[0].endswith((")", "]")):
            yield "/".join(sheet.cells[name].str.extract(_IN_BRACKETS)[0].dropna().unique()[:4])
    for name in names:
        heading = sheet.heading(name).strip()
        if heading.lower() in ZONE_HOURS and utc_offset(heading) is None:
            # Radiation networks head their times so, and keep standard time. Alone it need not zone the file.
            yield from [_fixed(ZONE_HOURS[heading.lower()] * 3600)] * bool(options.timezone)
        elif utc_offset(heading) is None:
            yield re.sub(r"(?<=[_(\[])[a-z]{3,4}(?![a-z])", lambda short: short[0].upper(), heading)
    is_local = any("local" in words_of(name) for name in names)
    yield from (text for text in _above_header(sheet.above, options) if not (is_local and utc_offset(text) == 0))


def _above_header(rows: list[list[str]], options: ReadOptions) -> list[str]:
    pairs = []
    for number, row in enumerate(rows):
        line = " ".join(filter(None, row))
        keys = [at for at, cell in enumerate(row) if re.fullmatch(_KEY, cell, re.IGNORECASE)]
        if keys:
            # A row of units may lie between a key and its value.
            below = rows[number + 1 : number + 3]
            pairs += [(row[at], _beside_or_below(row[at + 1 :], [one[at] for one in below])) for at in keys]
        elif match := _AFTER_KEY.search(line):
            pairs.append((match[1], match[2]))
        elif (match := _SENTENCE.search(line)) and not _OF_THE_EXPORT.search(line[: match.end()]):
            pairs += [("stamps", match[1])] * (not _NUMBER_OF_HOURS.fullmatch(match[1]))
        elif re.fullmatch(r"\d{6} .+ [A-Z]{2}(?: -?[\d.]+){4}", line):
            # TMY3: station, name, state, zone, latitude, longitude, height.
            pairs.append(("", line.split()[-4]))
    # A named zone may be the site's and not the stamps'. Open-Meteo names one, and writes all at one offset in seconds.
    pairs.sort(key=lambda pair: (pair[0] != "stamps", "seconds" not in pair[0].lower(), "offset" in pair[0].lower()))
    return [_with_number_as_offset(key, value, options) for key, value in pairs]


def _beside_or_below(right: list[str], below: list[str]) -> str:
    if right and _zone_named(right[0], None):
        return " ".join(filter(None, right))
    return next((text for text in right[:1] + below if _NUMBER_OF_HOURS.fullmatch(text) or _zone_named(text, None)), "")


def _with_number_as_offset(key: str, value: str, options: ReadOptions) -> str:
    number = _NUMBER_OF_HOURS.fullmatch(value)
    if not number:
        return value
    sign, whole, minutes, fraction = number.groups("")
    if len(whole) == 4 and whole[0] in "01" and "seconds" not in key.lower():
        whole, minutes = whole[:2], whole[2:]
    seconds = float(f"{whole}.{fraction}") * (1 if "seconds" in key.lower() else 3600) + int(minutes or 0) * 60
    if seconds > _MAX_OFFSET or round(seconds) % 60:
        raise FormatError(
            f"{key} {value[:20]} above the header is no offset from UTC. "
            f"Set {options.key('stated_zone')} to false, and give {options.zone_flag}."
        )
    return _fixed(-seconds if sign == "-" else seconds)


def _zone_named(text: str, given: str | None) -> str | None:
    for name in re.findall(r"[A-Z][A-Za-z]+(?:/[A-Z][\w+-]+)+", text):
        if name in _zones():
            return name
    for long, short in _SPELT_OUT.items():
        text = re.sub(long, short, text, flags=re.IGNORECASE)
    # In capitals only: "est" and "west" are words.
    words = {word.lower() for word in re.findall(r"(?<![A-Za-z])[A-Z]{3,4}(?![A-Za-z])", text)}
    if region := next((zone for pair, zone in _REGIONS.items() if words >= set(pair)), None):
        return region
    if (offset := utc_offset(text)) is not None:
        # Windows lists its zones so, by their offset in winter.
        places = re.fullmatch(r"\((?:UTC|GMT)[^)]*\) (?!UTC|Coordinated)(.+)", text)
        return (given if _keeps(given, offset) else _zone_of_cities(places[1], offset)) if places else _fixed(offset)
    for word in sorted(words & ZONE_HOURS.keys()):
        offset = ZONE_HOURS[word] * 3600
        # People write CET or EST all year, so a zone with that standard time is taken to say whether summer counts.
        summer = any(word == pair[1] for pair in _REGIONS)
        return given if _keeps(given, offset - 3600 * summer) else _ALL_YEAR.get(word, _fixed(offset))
    return None


def _keeps(zone: str | None, offset: float) -> bool:
    return zone is not None and standard_offset(zone, pd.Timestamp(2024, 1, 1)) == timedelta(seconds=offset)


def _zone_of_cities(cities: str, offset: float) -> str:
    named = (zone for zone in sorted(_zones()) if "/" in zone and zone.split("/")[-1].replace("_", " ") in cities)
    return next((zone for zone in named if _keeps(zone, offset)), None) or _zone_named(cities, None) or _fixed(offset)


def _fixed(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"UTC{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}" if seconds else "UTC"
