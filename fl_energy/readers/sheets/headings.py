"""Column names from a header of any number of rows."""

import re
from collections import Counter

import pandas as pd

from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.vocabulary import NUMBER, UNIT, looks_like, matches

_DIGITS_OF_A_DATE = 6


def name_columns(
    header: pd.DataFrame, body: pd.DataFrame, options: ReadOptions
) -> tuple[dict[int, str], dict[str, str]]:
    """Unique names by position, and units by name where a row gives them."""
    used = (body != "").any()
    if header.empty:
        return {position: f"column {position + 1}" for position in used.index[used]}, {}
    _check_width(header, body, used, options)
    if len(header) == 1:
        first, *others = header.iloc[0][used]
        if (
            len(re.findall(r"\d", first)) >= _DIGITS_OF_A_DATE
            and not options.format.header_row
            and matches(others, NUMBER).all()
        ):
            raise _undated(header.index[0], options)
        texts = {position: re.sub(r"\s+", " ", text, flags=re.ASCII) for position, text in header.iloc[0].items()}
        return _numbered({at: text or f"column {at + 1}" for at, text in texts.items() if used[at] or text}), {}
    header = header.apply(lambda column: column.str.replace(r"\s+", " ", regex=True))
    is_unit = header.apply(lambda column: looks_like(column, UNIT))

    # The row that tells most columns apart; of equals, the one nearest the readings.
    is_number = header.apply(lambda column: looks_like(column, NUMBER))
    distinct = header.where(~is_unit & ~is_number & (header != "")).nunique(axis=1)
    main = distinct[::-1].idxmax()
    last = header.index[-1]
    like_readings = (is_number.loc[last] | (header.loc[last] == body.iloc[0]))[used]
    if last != main and is_number.loc[last, used].any() and like_readings.sum() >= used.sum() - 1:
        raise _undated(last, options)
    names = {
        position: column[main] or next((text for text in column[::-1] if text), f"column {position + 1}")
        for position, column in header.items()
        if used[position] or column[main]
    }
    for row in header.index.drop(main)[::-1]:
        names = _told_apart(names, header.loc[row])
    names = _numbered(names)
    unit_cells = header.drop(index=main).where(is_unit)
    return names, {name: " ".join(unit_cells[position].dropna()) for position, name in names.items()}


def _undated(row: int, options: ReadOptions) -> FormatError:
    return FormatError(
        f"there are values but no date. Correct the row, or set {options.key('header_row')} if it is a header.", row
    )


def _check_width(header: pd.DataFrame, body: pd.DataFrame, used: pd.Series, options: ReadOptions) -> None:
    """Values past the header's end mean that a separator sits inside a value, and cells have slid."""
    headed = (header != "").any()
    beyond = used.index[used & (used.index > headed.index[headed][-1])]
    if len(beyond):
        raise FormatError(
            "there are more values than the header has names. Quote any value that holds the separator, such as "
            f"a decimal comma, or set {options.key('separator')} or {options.key('header_row')}.",
            (body[beyond] != "").any(axis=1).idxmax(),
        )


def _told_apart(names: dict[int, str], groups: pd.Series) -> dict[int, str]:
    """Put the group's name before names that repeat. A merged cell spans the empty ones after it."""
    groups = groups.mask(groups == "").ffill().fillna("")
    counts = Counter(names.values())
    varied = groups[list(names)].groupby(list(names.values())).transform("nunique") > 1
    return {
        position: f"{groups[position]} {name}".strip() if counts[name] > 1 and varied[position] else name
        for position, name in names.items()
    }


def _numbered(names: dict[int, str]) -> dict[int, str]:
    counts = Counter(names.values())
    return {
        position: f"{name} (column {position + 1})" if counts[name] > 1 else name for position, name in names.items()
    }
