"""Finding the table within a grid: its header, and its rows among titles, comments and footers."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import pandas as pd
import pyarrow as pa

from fl_energy.readers import vocabulary
from fl_energy.readers.columns import matching_columns
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.sheets.headings import name_columns
from fl_energy.readers.sheets.stacks import Block, find_blocks, labels_of
from fl_energy.readers.vocabulary import CLOCK, COMMENT, COMPACT, EPOCH, NUMBER, STAMP, looks_like, mostly, words_of

_HEAD_ROWS = 300
_MAX_TABLES = 200
_MAX_HEADER_ROWS = 10
_MAX_FOOTER_ROWS = 50
# Fewer dated rows above a header are details of the export, such as its first and last day.
_ROWS_OF_A_TABLE = 5
# No date has this form.
_PLAIN_NAME = re.compile(r"[A-Za-z_]+\d{0,3}[A-Za-z_]*")
_ISO_STAMP = re.compile(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d[-+:.\dZ]*", re.ASCII)


@dataclass(frozen=True)
class Sheet:
    """Only the rows with a stamp, under unique names. `anchor` is a column that holds dates."""

    cells: pd.DataFrame
    anchor: str
    units: dict[str, str]
    notes: list[str]
    # All that the header says above each column.
    captions: dict[str, str]
    # Rows of the footer that have numbers and an empty stamp.
    undated: list[int]
    # The rows above the readings, but for the one that names the columns.
    above: list[list[str]]
    # What tells it from the file's other tables.
    label: str = ""

    def heading(self, *names: str) -> str:
        """Those columns' names and units, as one text."""
        return " ".join(f"{name} {self.units.get(name, '')}" for name in names)


def find_sheets(cells: pd.DataFrame, options: ReadOptions, stacked: bool = True) -> list[Sheet]:
    """One, unless the file is `stacked` with tables."""
    if options.format.header_row is None and (plain := _plain_sheet(cells)):
        return [plain]
    head = cells.head(_HEAD_ROWS)
    anchor, pattern = _stamp_column(head, options)
    cells = _with_dates_repeated(cells, anchor)
    commented = looks_like(cells.iloc[:, 0], COMMENT).to_numpy()
    dated = looks_like(cells[anchor], pattern).to_numpy() & ~commented
    start = _body_start(head, anchor, dated[: len(head)], commented[: len(head)], options)
    in_body = dated & (np.arange(len(cells)) >= start)
    body = cells.iloc[start:] if in_body[start:].all() else cells[in_body]
    used = (body != "").any().to_numpy()
    header = _header_rows(cells.iloc[:start], commented[:start], used, options)

    main = _row_naming(header[anchor])
    above = cells.iloc[:start].drop(index=main, errors="ignore").to_numpy().tolist() if start > bool(main) else []
    if stacked and len(header) and not in_body[start : cells.index.get_loc(body.index[-1])].all():
        # A title such as "For 2024-01-31" looks like a date after a weekday.
        is_title = ((cells != "").sum(axis=1) == 1) & looks_like(cells[anchor], "[a-z].*")
        in_body = in_body & ~is_title.to_numpy() | (np.arange(len(cells)) == start)
        blocks = find_blocks(cells, anchor, in_body, cells.index.get_loc(main))
        if len(blocks) > 1:
            return [replace(sheet, above=above) for sheet in _stacked_sheets(cells, anchor, blocks, in_body, options)]
    names, units = name_columns(header, body, options)
    skipped = cells.iloc[start:][~(dated | commented)[start:]]
    _check_skipped(skipped, header, anchor, last_row=body.index[-1])
    notes = [f"header on row {', '.join(map(str, header.index))}" if len(header) else "no header: columns are numbered"]
    if others := len(cells) - len(body) - len(header):
        notes.append(f"{others} title, comment or footer rows skipped")
    captions = {name: " ".join(header[position]) for position, name in names.items()}
    blank = skipped[skipped[anchor] == ""]
    undated = [number for number, row in blank.tail(_MAX_FOOTER_ROWS).iterrows() if looks_like(row, NUMBER).any()]
    body = body[list(names)].set_axis(list(names.values()), axis=1)
    return [Sheet(body, names[anchor], units, notes, captions, undated, above)]


def _plain_sheet(cells: pd.DataFrame) -> Sheet | None:
    """Simple names, and ISO stamps on every row below. The search gives the same, but slowly."""
    columns = [pa.array(column) for _, column in cells.items()]
    names, first = ([one[row].as_py() for one in columns] for row in (0, min(len(cells) - 1, 1)))
    at = next((at for at, cell in enumerate(first) if _ISO_STAMP.fullmatch(cell)), None)
    if len(names) < 2 or len({*names}) < len(names) or not all(map(_PLAIN_NAME.fullmatch, names)):
        return None
    if at is None or not vocabulary.matches(columns[at][1:], _ISO_STAMP.pattern).all():
        return None
    if at and (vocabulary.matches(first[:at], STAMP).any() or vocabulary.matches(columns[0], COMMENT).any()):
        return None
    body, notes = cells.iloc[1:].set_axis(names, axis=1), [f"header on row {cells.index[0]}"]
    return Sheet(body, names[at], {}, notes, dict(zip(names, names, strict=True)), [], [])


def _row_naming(stamps: pd.Series) -> int:
    """Of the header's rows, the one that names the stamps, and not their unit. 0 if there is no header."""
    naming = stamps.index[(stamps != "") & ~looks_like(stamps, vocabulary.UNIT)] if len(stamps) > 1 else []
    return max(naming, default=max(stamps.index, default=0))


def _stacked_sheets(
    cells: pd.DataFrame, anchor: int, blocks: list[Block], dated: np.ndarray, options: ReadOptions
) -> list[Sheet]:
    """Blocks with the same header are one table, unless their titles differ and they cover the same time."""
    labels, groups = labels_of(blocks), dict[tuple[str, ...], list[int]]()
    headers = [tuple(cells.iloc[block.header : block.start].to_numpy().ravel()) for block in blocks]
    rows = [block.start + np.flatnonzero(dated[block.start : block.stop]) for block in blocks]
    body = cells.iloc[np.concatenate(rows)]
    block_of = np.repeat(np.arange(len(blocks)), list(map(len, rows)))
    stamps = body.loc[:, [at == anchor or mostly(column, CLOCK) for at, column in body.items()]]
    again = stamps.duplicated() & ~stamps.assign(block=block_of).duplicated()
    overlap = (again & ~body.duplicated()).groupby(block_of).any() & (again.groupby(block_of).mean() > 0.5)
    by_title = bool(overlap.any()) and options.format.duplicates == "refuse"
    for number, header in enumerate(headers):
        groups.setdefault((labels[number] * by_title, *header), []).append(number)
    if len(groups) > _MAX_TABLES:
        raise FormatError(f"the file holds over {_MAX_TABLES} tables, the limit. Give each a file of its own.")
    for block, own in zip(blocks[:-1], rows, strict=False):
        _check_skipped(cells.iloc[own[-1] + 1 : block.stop], cells.iloc[:0], anchor, cells.index[own[-1]])
    sheets = []
    for first, *others in groups.values():
        spans = [np.arange(blocks[first].header if first else 0, rows[first][-1] + 1)]
        spans += [np.arange(blocks[number].start, rows[number][-1] + 1) for number in others]
        if len(blocks) - 1 in (first, *others):
            spans.append(np.arange(rows[-1][-1] + 1, len(cells)))
        own_options = replace(options, format=options.format.but(header_row=None)) if first else options
        (sheet,) = find_sheets(cells.iloc[np.concatenate(spans)], own_options, stacked=False)
        sheets.append(replace(sheet, label=labels[first]))
    return sheets


def _stamp_column(head: pd.DataFrame, options: ReadOptions) -> tuple[int, str]:
    """The column with the most stamps. A plain number counts under a heading that speaks of time."""
    settings = options.format
    found = [(int(looks_like(column, STAMP).sum()), 2, position, STAMP) for position, column in head.items()]
    # No column of numbers can outdo one that is all stamps below its heading.
    is_settled = max(found)[0] >= max(len(head) - 1, 2)
    for position, column in () if is_settled else head.items():
        found.append((_headed_numbers(column, 4, settings.time_columns, _speaks_of_time), 1, position, NUMBER))
        if (epochs := column[looks_like(column, EPOCH)]).nunique() > 1:
            found.append((len(epochs), 0, position, NUMBER))
    if options.weather and not any(count for count, *_ in found):
        # Issue times such as 2024013006, under a heading that need not speak of time.
        given = [settings.issue_column] if isinstance(settings.issue_column, str) else settings.issue_column or []
        found += [(_headed_numbers(head[at], 5, given, vocabulary.names_issue), 0, at, NUMBER) for at in head]
    if not any(count for count, *_ in found):
        for position, column in head.items():
            if 2 * (days := int(looks_like(column, COMPACT).sum())) > looks_like(column, NUMBER).sum():
                found.append((days, 0, position, NUMBER))
    count, _, position, pattern = max(found, key=lambda candidate: candidate[:2])
    if count == 0:
        raise FormatError(
            f"there is no row with a date in the first {_HEAD_ROWS}. The last of them is "
            f"{' '.join(filter(None, head.iloc[-1]))[:60]!r}. Export it with stamps like 2024-01-31 13:00. If they "
            f"are spreadsheet days, name their column in {options.key('time_columns')}; if values are parted by an "
            f"unusual sign, set {options.key('separator')}."
        )
    return position, pattern


def _headed_numbers(column: pd.Series, digits: int, given: list[str] | None, fits: Callable[[str], bool]) -> int:
    """How many numbers of so many digits or more lie below the heading that is given, or else one that fits."""
    for row, text in column[~looks_like(column, NUMBER)].head(100).items():
        if matching_columns(given[0], [text]) if given else fits(text):
            return int(looks_like(column.loc[row:], rf"\d{{{digits}}}[\d.,]*").sum())
    return 0


def _speaks_of_time(heading: str) -> bool:
    return bool(words_of(heading) & (vocabulary.TIME | vocabulary.YEAR))


def _with_dates_repeated(cells: pd.DataFrame, anchor: int) -> pd.DataFrame:
    """Some exports, and merged cells, give the date only on a day's first row."""
    blank = cells[anchor] == ""
    if blank.mean() < 0.4:
        return cells
    timed = cells.drop(columns=anchor).apply(lambda column: looks_like(column, CLOCK)).any(axis=1)
    cells = cells.copy()
    cells[anchor] = cells[anchor].mask(blank & timed).ffill().fillna("")
    return cells


def _body_start(head: pd.DataFrame, anchor: int, dated: np.ndarray, commented: np.ndarray, options: ReadOptions) -> int:
    if options.format.header_row:
        below = np.flatnonzero(dated & (head.index > options.format.header_row))
        if below.size == 0 or options.format.header_row not in head.index:
            raise FormatError(
                f"this is no header above dated rows. Correct {options.key('header_row')}.", options.format.header_row
            )
        return int(below[0])
    # Only a row with something beside the stamp column can be a header, and so begin another table.
    could_head = (head.drop(columns=anchor) != "").any(axis=1).to_numpy() & ~commented
    positions = np.flatnonzero(dated | could_head)
    runs = [list(run) for is_dated, run in groupby(positions, key=dated.__getitem__) if is_dated]
    if not runs:
        raise FormatError("every row with a date is a comment. Check the file.")
    chosen = next((run for run in runs if len(run) >= _ROWS_OF_A_TABLE), max(reversed(runs), key=len))
    # An earlier run is part of the table if what follows it is no new header, but a faulty or repeated row.
    for earlier in reversed(runs[: runs.index(chosen)]):
        between = head.iloc[earlier[-1] + 1 : chosen[0]].iloc[-1]
        repeats_header = earlier[0] > 0 and between.equals(head.iloc[earlier[0] - 1])
        if not (
            repeats_header
            or looks_like(between.drop(anchor), NUMBER).any()
            or _is_a_block(head, anchor, int(earlier[0]))
        ):
            break
        if repeats_header and len(earlier) == 1 and _is_later(*head[anchor].iloc[[earlier[0], chosen[0]]]):
            # The weather of the moment, above its forecast.
            break
        chosen = earlier
    return int(chosen[0])


def _is_a_block(head: pd.DataFrame, anchor: int, start: int) -> bool:
    """However short: readings of periods, under a header of their own."""
    if not start or not words_of(head[anchor].iloc[start - 1]) & {"period", "interval"}:
        return False
    first = head.iloc[start]
    return " to " in first[anchor] and bool(looks_like(first.drop(anchor), NUMBER).any())


def _is_later(stamp: str, other: str) -> bool:
    """Only where no doubt about the order of day and month can matter."""
    if all(re.fullmatch(r"\d{5,}(?:\.\d+)?", text) for text in (stamp, other)):
        return float(stamp) > float(other)
    with warnings.catch_warnings(action="ignore"):
        one, another = (pd.to_datetime(text, errors="coerce", utc=True) for text in (stamp, other))
    return bool(re.match(r"\d{4}", stamp) or stamp[:8] == other[:8]) and one > another


def _header_rows(above: pd.DataFrame, commented: np.ndarray, used: np.ndarray, options: ReadOptions) -> pd.DataFrame:
    """The unbroken rows right above the readings that are shaped like them."""
    if options.format.header_row:
        return above.loc[[options.format.header_row]]
    filled = (above != "").to_numpy()
    spans_table = filled[:, used].all(axis=1)
    plain = np.flatnonzero(~commented & filled[:, 1:].any(axis=1))
    as_comment = np.flatnonzero(commented & (filled[:, used].sum(axis=1) > max(used.sum() / 2, 1)))
    titles = np.flatnonzero(filled[:, 0] & ~spans_table)
    if not plain.size or (as_comment.size and as_comment[-1] > plain[-1] and plain[-1] in titles):
        # Some loggers mark their header as a comment.
        spanning = np.flatnonzero(commented & spans_table)
        header = above.iloc[(spanning if spanning.size else as_comment)[-1:]].copy()
        header[0] = header[0].str.lstrip("#/ ")
        return header
    rows = [plain[-1]]
    width = max(np.flatnonzero(used)[-1], np.flatnonzero(filled[rows[0]])[-1]) + 1
    for position in plain[-2::-1][:_MAX_HEADER_ROWS]:
        if above.index[position] + 1 != above.index[rows[0]] or filled[position, width:].any():
            break
        rows.insert(0, position)
    return above.iloc[rows]


def _check_skipped(skipped: pd.DataFrame, header: pd.DataFrame, anchor: int, last_row: int) -> None:
    """Rows without a stamp may go only if no reading goes with them."""
    header_cells = {tuple(row) for row in header.to_numpy()}
    in_footer = (skipped.index > last_row).sum() <= _MAX_FOOTER_ROWS
    for number, row in skipped.iterrows():
        if tuple(row) in header_cells:
            continue
        stamp, others = row[anchor], row.drop(anchor)
        if number > last_row and in_footer and not (stamp[:1].isdigit() and looks_like(others, NUMBER).any()):
            continue
        if looks_like(others, NUMBER).any() or stamp[:1].isdigit():
            cause = f"{stamp[:60]!r} is not a date" if stamp else "there are values but no date"
            raise FormatError(f"{cause}. Correct or remove the row.", number)
        if (others != "").any():
            raise FormatError("another table seems to begin here. Give each table a file of its own.", number)
