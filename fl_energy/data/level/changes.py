"""Lasting changes in a site's daily sizes, each found on the first day that makes it clear.

Sizes and factors are logarithms here, and days are positions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from fl_energy.data.level.rules import Rule, Rules

_YEAR = 364
_SEASON = 43
_RECENT = 56
# A change is measured against so many days before it.
_DAYS_BEFORE = 28
FEWEST_DAYS = 10
# The ages at which a change is measured again. It is young until the last.
_REVIEWS = (7, 14, 28)
_WEEK = 7
# Factors that differ by less are the same.
_ALIKE = np.log(1.12)
# A day with under a tenth of the usual is an outage, and says nothing.
_OUTAGE = np.log(0.1)
# A site that grows by more had no level before.
_DEAD_METER = np.log(20)
_DRIFT_A_DAY, _MOST_DRIFT = 0.015, np.log(3)
# sites.csv may be brought up to date long after the plant.
_LATEST_NOTICE = 120


class Step(NamedTuple):
    day: int
    # Of the site from that day on, against its first days.
    factor: float


class Finding(NamedTuple):
    """All that was known at the end of a day."""

    day: int
    steps: tuple[Step, ...]


class Notice(NamedTuple):
    """The owner's word that a plant changes by `factor`, on some day up to `until`. It holds from `day` on."""

    day: int
    until: int
    factor: float

    def is_met_by(self, steps: Sequence[Step]) -> bool:
        return bool(self.days_among(steps))

    def days_among(self, steps: Sequence[Step]) -> list[int]:
        """Those of the steps that fit it."""
        return [
            step.day
            for step, jump in zip(steps, jumps_of(steps), strict=True)
            if step.day >= self.day - _LATEST_NOTICE and jump * self.factor > 0 and abs(jump - self.factor) < 2 * _ALIKE
        ]


def jumps_of(steps: Sequence[Step]) -> list[float]:
    return [step.factor - before for step, before in zip(steps, [0.0, *(one.factor for one in steps)], strict=False)]


def factors_on(days: np.ndarray, steps: Sequence[Step]) -> np.ndarray:
    factors = np.array([0.0, *(step.factor for step in steps)])
    return factors[np.searchsorted([step.day for step in steps], days, "right")]


def find_changes(
    sizes: np.ndarray, bases: np.ndarray, rules: Rules, trained: int, notices: Sequence[Notice] = ()
) -> list[Finding]:
    """The first finding is what the days before `trained` show in hindsight. No other rests on a later day.

    `sizes` has NaN for a day that says nothing.
    """
    days = np.flatnonzero(sizes > pd.Series(sizes).expanding().median().to_numpy() + _OUTAGE)

    def found_after(known: Finding, days: np.ndarray) -> list[Finding]:
        found = [known]
        while len(days) > FEWEST_DAYS:
            search = _Search(days, sizes[days], (bases - sizes)[days], rules, trained, notices, found[-1])
            if (first := min(search.findings(), key=lambda finding: finding.day, default=None)) is None:
                break
            found.append(first)
        return found

    found = found_after(Finding(-1, ()), days)
    steps = [found[0], *(one for one in found if one.day < trained)][-1].steps
    lasting = _without_seasons(steps, sizes[:trained], rules)
    if lasting == steps:
        return [Finding(trained - 1, steps), *(one for one in found if one.day >= trained)]
    return found_after(Finding(trained - 1, lasting), days)


def _without_seasons(steps: tuple[Step, ...], sizes: np.ndarray, rules: Rules, since_day: int = 0) -> tuple[Step, ...]:
    """A first summer or a first term looks like a change, until the site is back where it was."""
    if not steps:
        return steps
    levels = pd.Series(sizes).rolling(rules.days_to_show, 1).max()
    over_a_year, kept, factor = levels.diff(_YEAR), list[Step](), 0.0
    for step, jump in zip(steps, jumps_of(steps), strict=True):
        shown = step.day + rules.days_to_show - 1
        across = over_a_year[shown : step.day + _YEAR].dropna() / jump
        earlier = levels[kept[-1].day if kept else 0 : step.day]
        since = levels[shown:] / jump - max(earlier.median() / jump, earlier[-_DAYS_BEFORE:].median() / jump)
        came_back = (since.rolling(_DAYS_BEFORE, FEWEST_DAYS).median() < 0.25).any() and step.day < _YEAR
        lasts = across.median() > 0.5 if len(across) >= FEWEST_DAYS else not came_back
        if lasts or step.day < since_day:
            factor += jump
            kept.append(Step(step.day, factor))
    return steps if len(kept) == len(steps) else tuple(kept)


@dataclass(frozen=True)
class _Search:
    """For what is found next. Rows are the days that say something."""

    days: np.ndarray
    sizes: np.ndarray
    # How near a day's base load is to its mean.
    flatness: np.ndarray
    rules: Rules
    trained: int
    notices: Sequence[Notice]
    known: Finding

    def findings(self) -> Iterator[Finding]:
        """The first of each kind. Of those on one day, the earlier here counts."""
        if self.known.steps:
            yield from self._undone()
            yield from self._reviewed()
            yield from self._a_year_on()
        for notice in self.notices:
            if not notice.is_met_by(self.known.steps):
                yield from self._as_noticed(notice)
        for rule in self.rules.changes:
            yield from self._by(rule)

    def _by(self, rule: Rule) -> Iterator[Finding]:
        sign = 1 if rule.factor > 1 else -1
        edges = self._edge(sign, rule.days)
        values, bounds = sign * self._levelled.to_numpy(), sign * edges + np.log(rule.margin)
        for row in self._open_rows(values > bounds, rule.days):
            if (values[row + 1 - rule.days : row + 1] > bounds[row]).sum() < rule.shown:
                continue
            start = self._onset(row, rule.days, sign, edges[row])
            moved = self._moved(start, row)
            if abs(np.log(rule.factor)) <= sign * moved < _DEAD_METER and (
                not rule.scaled or self._is_scaled(start, row, moved)
            ):
                yield self._with_step(row, start, self._settled(self._factors, moved, row))
                return

    def _as_noticed(self, notice: Notice) -> Iterator[Finding]:
        """The owner has said by how much, so the readings need only say when."""
        if notice.factor > 0:
            days, edges = 1, self._edge(1, _WEEK) + notice.factor / 3
            shown = self._levelled > edges
        else:
            days = self.rules.days_to_show
            usual = self._levelled.rolling(_DAYS_BEFORE, FEWEST_DAYS).quantile(self.rules.level)
            edges = usual.shift(days) + notice.factor * 2 / 3
            shown = self._levelled.rolling(days).max() < edges
        for row in self._open_rows(shown & (self.days >= notice.day) & (self.days <= notice.until), days):
            start = self._onset(row, days, int(np.sign(notice.factor)), edges[row])
            moved = self._moved(start, row)
            # Dull or calm days look like any fall, and the owner may only have corrected a figure.
            if notice.factor > 0 or (abs(moved - notice.factor) < _ALIKE / 2 and self._is_scaled(start, row, moved)):
                yield self._with_step(row, start, self._factors[-1] + notice.factor)
                return

    def _reviewed(self) -> Iterator[Finding]:
        start, (*earlier, factor) = self._first_row, self._factors
        for row in (start + age - 1 for age in _REVIEWS):
            if row < len(self.days) and self.days[row] > self.known.day:
                better = self._settled(earlier, factor - earlier[-1] + self._moved(start, row), row)
                # Weather can hide a plant's level for weeks.
                may_sink = self.rules.days_to_show == 1 or row + 1 - start == _REVIEWS[-1]
                if (abs(better - factor) if may_sink else better - factor) > _ALIKE / 4:
                    *steps, last = self.known.steps
                    kept = [last._replace(factor=better)] * (better != earlier[-1])
                    yield Finding(int(self.days[row]), (*steps, *kept))
                    return

    def _a_year_on(self) -> Iterator[Finding]:
        """A step of the first year knew no seasons. Those within training stay, as the models rest on them."""
        steps, sizes = self.known.steps, pd.Series(self.sizes, self.days).reindex(range(self.days[-1] + 1)).to_numpy()
        for day in (step.day + _YEAR - 1 for step in steps if self.trained <= step.day < _YEAR):
            due = self.known.day < day < len(sizes)
            if due and (lasting := _without_seasons(steps, sizes[: day + 1], self.rules, self.trained)) != steps:
                yield Finding(day, lasting)
                return

    def _undone(self) -> Iterator[Finding]:
        """The readings are back at the level before the latest step. If that was young, it never was a change."""
        start, (*earlier, factor) = self._first_row, self._factors
        back, young = earlier[-1] - factor, np.arange(len(self.days)) < start + _REVIEWS[-1]
        days, sign = 1 if back > 0 else self.rules.days_to_undo, int(np.sign(back))
        before = self._levelled[max(start - _DAYS_BEFORE, 0) : start].quantile(self.rules.level)
        returned = (sign * (self._levelled - before)).rolling(days).min() > abs(back) * 2 / 3
        for row in self._open_rows(returned & young, days)[:1]:
            yield Finding(int(self.days[row]), self.known.steps[:-1])
        # Later the seasons may take it there, so it must leave what is known.
        days = max(days, 2 if sign > 0 else _WEEK)
        outside = (sign * (self._levelled - self._edge(sign, _DAYS_BEFORE))).rolling(days).min() > abs(back) / 3
        for row in self._open_rows(outside & ~young, days)[:1]:
            yield self._with_step(row, row + 1 - days, earlier[-1])

    def _open_rows(self, shown: pd.Series | np.ndarray, days: int = 1) -> list[int]:
        """Those since the latest finding whose last `days` follow the latest step."""
        rows = np.flatnonzero(shown & (self.days > self.known.day))
        return list(map(int, rows[rows + 1 - days >= self._earliest_row]))

    def _onset(self, row: int, days: int, sign: int, edge: float) -> int:
        """The first of the days beyond `edge` that lead up to `row`."""
        beyond, start = sign * (self._levelled.to_numpy() - edge) > 0, row + 1 - days
        start += int(np.argmax(beyond[start : row + 1]))
        while beyond[start - 1] and start > max(self._earliest_row, row - days - _WEEK):
            start -= 1
        return start

    def _moved(self, start: int, row: int) -> float:
        """How far the level of the rows from `start` to `row` lies from what the days before let one expect."""
        values, share = self._levelled.to_numpy(), self.rules.level
        before, since = slice(max(start - _DAYS_BEFORE, 0), start), slice(start, row + 1)
        level = _quantile(values[since], share)
        if not self.rules.seasonal:
            return float(level - _quantile(values[:start], self.rules.highest))
        drift = self._season[since].mean() - self._season[before].mean()
        if np.isnan(drift):
            latest = values[max(start - 2 * _WEEK, 0) : start]
            # Spring is no step.
            drift = max(latest.max() - _quantile(values[before], share), 0) * self.rules.gradual
        return float(level - _quantile(values[before], share) - drift)

    def _is_scaled(self, start: int, row: int, moved: float) -> bool:
        """Whether these days are the usual ones at another size. Empty homes are flat, and dull weeks are uneven."""
        if self.rules.best_days_within:
            best = np.sort(self._levelled[start : row + 1])[-4:]
            return bool(np.ptp(best) < np.log(self.rules.best_days_within))
        before, since = self.flatness[max(start - _DAYS_BEFORE, 0) : start], self.flatness[start : row + 1]
        return bool(np.median(since) - np.median(before) < abs(moved) / 6)

    def _settled(self, earlier: Sequence[float], moved: float, row: int) -> float:
        """The factor after that move from the last of `earlier`: one that was announced or is known, if it is near."""
        said = [earlier[-1] + one.factor for one in self.notices if one.day <= self.days[row] <= one.until]
        measured = earlier[-1] + moved
        return next((one for one in (*said, *earlier) if abs(one - measured) < _ALIKE), measured)

    def _with_step(self, row: int, start: int, factor: float) -> Finding:
        return Finding(int(self.days[row]), (*self.known.steps, Step(int(self.days[start]), factor)))

    @property
    def _factors(self) -> list[float]:
        return [0.0, *(step.factor for step in self.known.steps)]

    @cached_property
    def _first_row(self) -> int:
        """Of the latest step."""
        return int(np.searchsorted(self.days, self.known.steps[-1].day)) if self.known.steps else 0

    @property
    def _earliest_row(self) -> int:
        """Of the next step. The first weeks of training only show what is usual."""
        return max(self._first_row + 1, FEWEST_DAYS, min(self.trained - _WEEK, _DAYS_BEFORE))

    @cached_property
    def _levelled(self) -> pd.Series:
        return pd.Series(self.sizes - factors_on(self.days, self.known.steps))

    @cached_property
    def _season(self) -> np.ndarray:
        return pd.DataFrame(self._in_earlier_years(self._levelled, self.rules.level)).mean(axis=1).to_numpy()

    def _edge(self, sign: int, days: int) -> np.ndarray:
        """The upper or lower edge of what was known `days` earlier: the recent days and the same season, or all."""
        recent, seasonal, ever = self._extremes[sign]
        if not self.rules.seasonal:
            return sign * _earlier(ever, days)
        # A season that is not known may have moved on within a gap.
        gap = self.days - _earlier(self.days, days) - days
        unknown = _earlier(recent if self.rules.gradual else ever, days) + np.minimum(_DRIFT_A_DAY * gap, _MOST_DRIFT)
        return sign * np.maximum(_earlier(recent, days), np.where(np.isnan(seasonal), unknown, seasonal))

    @cached_property
    def _extremes(self) -> dict[int, list[np.ndarray]]:
        """By sign, and times that sign: of the recent days, of the same season in earlier years, and of all days."""
        share, fewest = self.rules.highest, FEWEST_DAYS // 3
        return {
            sign: [
                values.rolling(_RECENT, fewest).quantile(share).to_numpy(),
                np.fmax.reduce(self._in_earlier_years(values, share), axis=1),
                values.expanding(fewest).quantile(share).to_numpy(),
            ]
            for sign, values in ((1, self._levelled), (-1, -self._levelled.rolling(self.rules.days_to_show).max()))
        }

    def _in_earlier_years(self, values: pd.Series, share: float) -> np.ndarray:
        """By row and year: a quantile of the same season."""
        if self.days[-1] < _YEAR:
            return np.full((len(self.days), 1), np.nan)
        calendar = np.full(self.days[-1] + 1, np.nan)
        calendar[self.days] = values
        around = pd.Series(calendar).rolling(_SEASON, _SEASON // 3, center=True).quantile(share).to_numpy()
        earlier = self.days[:, None] - np.arange(_YEAR, self.days[-1] + _YEAR + 1, _YEAR)
        return np.where(earlier >= 0, around[np.maximum(earlier, 0)], np.nan)


def _quantile(values: np.ndarray, share: float) -> float:
    """For a few dozen values, NumPy's spends most of its time on checks."""
    return float(np.interp(share * (len(values) - 1), np.arange(len(values)), np.sort(values)))


def _earlier(values: np.ndarray, rows: int) -> np.ndarray:
    return np.concatenate([np.full(rows, np.nan), values])[: len(values)]
