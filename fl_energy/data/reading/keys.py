"""Columns that say whose reading a row is, or of which register."""

import numpy as np
import pandas as pd

from fl_energy.data.reading import vocabulary
from fl_energy.data.reading.options import FormatError, ReadOptions
from fl_energy.data.reading.stamps import Stamps
from fl_energy.data.reading.time_columns import column_named
from fl_energy.data.reading.vocabulary import NUMBER, mostly, words_of

MAX_REGISTERS = 200

# More repeated stamps than this share are a layout, not the hour that autumn repeats.
_LAYOUT_SHARE = 0.1


def find_keys(cells: pd.DataFrame, times: Stamps | np.ndarray, options: ReadOptions) -> tuple[str | None, list[str]]:
    """The site column, if any, and the columns that together name a register. Forecasts number their `times`."""
    settings = options.format
    instants = _on_shared_ticks(times.as_numbers(), cells) if isinstance(times, Stamps) else times
    all_differ = pd.Index(instants).is_unique

    def repeated(*keys: str) -> float:
        if all_differ:
            return 0.0
        return pd.DataFrame({"": instants} | {key: cells[key].array for key in keys}).duplicated().mean()

    def groups_rows(name: str) -> bool:
        return 1 < cells[name].nunique() <= len(cells) / 2

    registers = []
    if settings.register_column:
        registers = [column_named(settings.register_column, cells, options.key("register_column"))]
    site = None
    if settings.site_column:
        site = column_named(settings.site_column, cells, options.key("site_column"))
    elif settings.site_column is None:
        for name in cells.columns.drop(registers):
            words = words_of(name)
            # A meter's number that merely changes one day is a new meter, not another site.
            if words & vocabulary.SITE and words <= vocabulary.SITE | {
                "name",
                "code",
                "no",
                "number",
                "key",
                "lc",
                "lid",
            }:
                named_so = "site" in words and not mostly(cells[name], r"[-+]?\d*[.,]\d+")
                if named_so or (repeated(name) < repeated() - _LAYOUT_SHARE and groups_rows(name)):
                    site = name
                    break

    keys = [site] if site else []
    while settings.register_column is None and (before := repeated(*keys, *registers)) > _LAYOUT_SHARE:
        hinted = {name: bool(words_of(name) & vocabulary.REGISTER) for name in cells.columns.drop(keys + registers)}
        labels = [name for name in hinted if (hinted[name] or not mostly(cells[name], NUMBER)) and groups_rows(name)]
        after = {name: repeated(*keys, *registers, name) for name in labels}
        best = min(
            after,
            key=lambda name: (after[name], not hinted[name], bool(words_of(name) & vocabulary.UNIT_COLUMN)),
            default=None,
        )
        if best is None or after[best] > before - _LAYOUT_SHARE / 2:
            break
        registers.append(best)
    return site, registers


def _on_shared_ticks(instants: np.ndarray, cells: pd.DataFrame) -> np.ndarray:
    """Sensors that report by their own clocks never share a stamp, but they do share a step."""
    for name, labels in cells.items():
        if words_of(name) & (vocabulary.REGISTER | vocabulary.SITE) and not mostly(labels, NUMBER):
            step = pd.Series(instants).groupby(labels.array).diff().abs().median()
            if 1 < labels.nunique() <= MAX_REGISTERS and step > 1.5 * np.ptp(instants) / len(instants):
                return np.rint(instants / step).astype(int)
    return instants


def labels_of(cells: pd.DataFrame, keys: list[str]) -> pd.Series:
    labels = cells[keys[0]]
    for key in keys[1:]:
        labels = (labels + " " + cells[key]).str.strip()
    if (labels == "").any():
        raise FormatError(f"{keys[0]!r} is empty, so the row belongs nowhere. Fill it in.", (labels == "").idxmax())
    return labels
