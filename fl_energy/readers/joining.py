"""Several tables as one: after each other in time, or side by side."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from fl_energy.readers.files import check_cells, explained
from fl_energy.readers.options import FormatError, ReadOptions
from fl_energy.readers.table import Table, disagreements


def side_by_side(parts: list[Table]) -> Table:
    """The parts have different columns, and each its own stamps."""
    _check_zones(parts)
    rows = pd.concat([pd.Series(part.rows, part.values.index) for part in parts])
    rows = rows.groupby(level=list(range(rows.index.nlevels))).min()
    check_cells(len(rows), sum(len(part.values.columns) for part in parts))
    return replace(
        parts[0],
        values=pd.concat([part.values.reindex(rows.index) for part in parts], axis=1),
        rows=rows.to_numpy(),
        complaints={name: text for part in parts for name, text in part.complaints.items()},
        units={name: unit for part in parts for name, unit in part.units.items()},
        has_row={name: rows.index.isin(_stamps_of(part, name)) for part in parts for name in part.values},
        duplicates=sum(part.duplicates for part in parts),
        estimates={name: values for part in parts for name, values in part.estimates.items()},
        switches=frozenset().union(*(part.switches for part in parts)),
    )


def in_sequence(parts: list[Table], options: ReadOptions, if_apart: str) -> Table:
    """Files or tables of one site. `if_apart` says what to do if they are not."""
    with explained(parts[0].path):
        _check_zones(parts)
        parts = sorted(parts, key=lambda part: (part.values.index[0], part.values.index[-1]))
        check_cells(sum(len(part.values) for part in parts), len({name for part in parts for name in part.values}))
    first, values = parts[0], pd.concat([part.values for part in parts])
    named = _short_names([part.path for part in parts])
    for part in parts[1:]:
        with explained(part.path):
            _check_form(first, named[first.path], part, if_apart)
    places = pd.concat([pd.DataFrame({"file": part.path, "row": part.rows}, part.values.index) for part in parts])
    complaints = {name: f"in {named[one.path]}, {text}" for one in parts for name, text in one.complaints.items()}
    units: dict[str, str] = {}
    for part in parts:
        for name, unit in part.units.items():
            if unit and units.setdefault(name, unit).lower() != unit.lower():
                complaints[name] = f"in {named[part.path]}: the unit changes to {unit!r}. Use one unit."
    how = options.format.duplicates
    for name, instant in disagreements(values).items() if how == "refuse" else ():
        one, *_, other = (named[file] for file in places["file"][instant])
        complaints[name] = (
            f"at {instant}: {one} and {other} differ. {if_apart} If the later file corrects the earlier, "
            f"set {options.key('duplicates')} to last."
        )
    merged = values.groupby(level=0).agg("first" if how == "refuse" else how)
    places = places[~places.index.duplicated()].sort_index()
    has_row = {
        name: merged.index.isin(merged.index[:0].append([_stamps_of(one, name) for one in parts if name in one.values]))
        for name in {name for part in parts for name in part.has_row}
    }
    return replace(
        first,
        values=merged,
        rows=places["row"].to_numpy(),
        files=places["file"],
        complaints=complaints,
        units=units,
        has_row=has_row,
        estimates={
            name: pd.concat([part.estimates.get(name) for part in parts]).groupby(level=0).last()
            for name in {name for part in parts for name in part.estimates}
        },
        switches=frozenset().union(*(part.switches for part in parts)),
        aliases={name: column for part in parts for name, column in part.aliases.items()},
        convention=next((part.convention for part in parts if part.convention), None),
        duplicates=sum(part.duplicates for part in parts) + len(values) - len(merged),
        notes=[f"{len(parts)} parts joined, {named[first.path]} to {named[parts[-1].path]}", *first.notes],
    )


def _short_names(files: list[Path]) -> dict[Path, str]:
    """With as many of their folders as tell them apart."""
    depth = 1
    while len({file.parts[-depth:] for file in files}) < len(set(files)):
        depth += 1
    return {file: str(Path(*file.parts[-depth:])) for file in files}


def _stamps_of(part: Table, name: str) -> pd.Index:
    return part.values.index[part.has_row[name]] if name in part.has_row else part.values.index


def _check_zones(parts: list[Table]) -> None:
    if len({part.values.index.get_level_values(0).tz is None for part in parts}) > 1:
        raise FormatError("some of this site's tables state a time zone and others do not. Give --timezone.")


def _check_form(first: Table, its_name: str, part: Table, if_apart: str) -> None:
    """Columns may be added or dropped over the years. Registers may also take turns."""
    ours, theirs = set(first.values.columns), set(part.values.columns)
    if not (ours <= theirs or theirs <= ours or first.has_row):
        raise FormatError(
            f"it has {min(theirs - ours)!r} where {its_name} has {min(ours - theirs)!r}. "
            f"If they are one site's, head their columns alike. {if_apart}"
        )
    if first.convention and part.convention and first.convention != part.convention:
        raise FormatError(
            f"its stamps mark the {part.convention} of an interval, and those of {its_name} the "
            f"{first.convention}. Export both alike."
        )
