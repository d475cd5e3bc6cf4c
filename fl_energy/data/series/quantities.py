"""What a column measures, which decides how it may be differenced, summed or averaged."""

import re

import numpy as np
import pandas as pd

from fl_energy.config.data_settings import Preparation
from fl_energy.config.values import Quantity
from fl_energy.data.series.sources import Findings
from fl_energy.data.weather.accumulation import adds_up_within_issues, daily_restart
from fl_energy.data.weather.running_means import head_start_of
from fl_energy.readers.columns import bare_name, canonical
from fl_energy.readers.table import Table
from fl_energy.readers.units import split_unit, unit_named
from fl_energy.readers.vocabulary import words_of

_ENERGY_UNIT = re.compile(r"[kmg]?wh")
_POWER_UNIT = re.compile(r"[kmg]?w|watts?")
_ENERGY_WORDS = {"energy", "energie", "energia", "yield", "ertrag"}
_POWER_WORDS = {"power", "leistung", "puissance", "potencia", "potenza", "vermogen"}
_ANGLE_WORDS = {
    "direction",
    "dir",
    "wdir",
    "wd",
    "winddir",
    "winddirection",
    "windrichtung",
    "direccion",
    "azimuth",
    "yaw",
    "bearing",
    "winddeg",
    "windbearing",
}
# Also the heading of a day of the month.
_DIRECTION_IN_SYNOPS = re.compile(r"dd?d(?:_?\d+m?)?")
_LAST_DAY = 31
_RISES_OF_A_COUNTER = 20
# Times the largest sound rise.
_JUMP = 10
_MOST_JUMPS = 10


class Quantities:
    """Each column's quantity: as set, else as found before, else as its training period shows."""

    def __init__(self, earlier: Findings, preparation: Preparation, training_end: pd.Timestamp) -> None:
        self.earlier, self.preparation, self.training_end = earlier, preparation, training_end
        self.found, self.restarts, self.rises = dict(earlier.quantities), dict(earlier.restarts), dict(earlier.rises)
        self.head_starts = dict(earlier.head_starts)

    def without_jumps(self, name: str, rises: pd.Series) -> tuple[pd.Series, int]:
        """A counter's rises, and how many were jumps: a new meter's first reading is no consumption."""
        if (key := canonical(name)) not in self.rises:
            self.rises[key] = _largest_sound_rise(rises[: self.training_end])
        far_above = rises > _JUMP * (self.rises[key] or np.inf)
        # From the third such rise in a week on, they are a new level.
        jumps = far_above & (far_above.rolling("7D").sum() <= 2)
        return rises.mask(jumps), int(jumps.sum())

    def of(self, table: Table, name: str, ahead: bool = False) -> Quantity | None:
        key, is_new = canonical(name), canonical(name) not in self.found
        training = (table.values.index if table.issued is None else table.issued) <= self.training_end
        column = table.values[name][training]
        for wanted, quantity in self.preparation.data.quantities.items():
            if name in table.matching(wanted):
                self.found[key], is_new = quantity, is_new and quantity in ("counter", "running-mean")
        if key not in self.found:
            self.found[key] = guess_quantity(name, table.units.get(name, ""), column.to_numpy())
        elif self.found[key] is None and (unit := table.unit_of(name)) and unit.measure in ("energy", "power"):
            self.found[key] = "energy" if unit.measure == "energy" else "power"
        if is_new and table.issued is not None:
            head_start = head_start_of(column.to_numpy(), table.issued[training], column.index)
            if head_start is not None or self.found[key] == "running-mean":
                self.found[key], self.head_starts[key] = "running-mean", head_start or 0
            elif adds_up_within_issues(column.to_numpy(), table.issued[training]):
                self.found[key] = "counter"
        elif is_new and ahead and self.preparation.wants("weather") and (minute := daily_restart(column)) is not None:
            self.found[key], self.restarts[key] = "counter", minute
        return self.found[key]


def guess_quantity(name: str, unit: str, values: np.ndarray) -> Quantity | None:
    """A counter is told by its values; the others by their unit, and failing that by their name."""
    values = values[~np.isnan(values)]
    words = words_of(f"{name} {unit}") | set(re.findall(r"[a-z]+", f"{name} {unit}".lower()))
    if values.size and _is_angle(name, unit, words, values):
        return "angle"
    if _counts_up(values):
        return "counter"
    if any(map(_ENERGY_UNIT.fullmatch, words)):
        return "energy"
    if any(map(_POWER_UNIT.fullmatch, words)) or words & _POWER_WORDS:
        return "power"
    return "energy" if words & _ENERGY_WORDS else None


def _is_angle(name: str, unit: str, words: set[str], values: np.ndarray) -> bool:
    """Stations write 990 for a wind that turns."""
    largest = np.abs(values[values != 990]).max(initial=0)
    stated = unit_named(unit) or split_unit(name)[1]
    # Temperatures are in degrees too.
    in_degrees = "wind" in words and (words & {"deg", "degree", "degrees"} or (stated and stated.symbol == "°"))
    if _DIRECTION_IN_SYNOPS.fullmatch(bare_name(name)):
        return bool(_LAST_DAY < largest <= 360)
    return bool(words & _ANGLE_WORDS or (in_degrees and not words & {"chill", "temp"})) and bool(7 < largest <= 360)


def _counts_up(values: np.ndarray) -> bool:
    """It rises, and falls only by a rare slip or when it is reset, as a daily total is each night."""
    changes = np.diff(values)
    rises, falls = int((changes > 0).sum()), np.flatnonzero(changes < 0)
    if rises < _RISES_OF_A_COUNTER:
        return False
    slips = (values[falls + 1] > values[falls] / 2).sum()
    return len(falls) <= rises / 4 and slips <= max(rises / 100, len(falls) / 10)


def _largest_sound_rise(rises: pd.Series) -> float | None:
    """Of a counter's training period, without the few that stand far above all others."""
    largest = np.sort(rises[rises > 0].to_numpy())[::-1]
    if len(largest) < _RISES_OF_A_COUNTER:
        return None
    few = min(max(len(largest) // 100, 2), _MOST_JUMPS)
    apart = np.flatnonzero(largest[:few] > _JUMP * largest[1 : few + 1])
    return float(largest[apart[-1] + 1 if apart.size else 0])


def counter_steps(counter: pd.Series) -> tuple[pd.Series, int]:
    """What was counted in the step up to each stamp, and the number of resets.

    A step with a reset is missing, since part of it went unrecorded. So is the leap back after a dropout to zero.
    """
    steps = counter.diff()
    before = counter.ffill().shift()
    fell = counter < before
    level_lost = before.where(fell).ffill()
    leaps_back = (before < level_lost / 2) & (counter >= level_lost) & (steps > 3 * steps.fillna(0).cummax().shift())
    return steps.mask(fell | leaps_back), int(fell.sum())
