"""Which sites a run's total has, in which parts they are summed, and the table of those sums."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Self

import numpy as np
import pandas as pd

from fl_energy.config.experiment import BASELINE_LABELS, Experiment
from fl_energy.errors import InputError, listing
from fl_energy.forecasting.community.prices import Prices
from fl_energy.forecasting.community.terms import OF_A_METHOD, OF_READINGS, SiteTerms
from fl_energy.forecasting.community.total_clock import DAY, ROW, TotalClock, read_until, stamp_of
from fl_energy.runs.record import RunRecord, SiteRecord
from fl_energy.runs.total_names import TOTAL, subtotal_name

# With two, each could work out the other's readings.
FEWEST_CLIENTS = 3
# What a row of sums is of. The part "" has the sites without a group.
SUM_OF = ["method", "part", *ROW]


@dataclass(frozen=True)
class Community:
    # Those that were tested, and then any that sat out an update.
    tested: Mapping[str, SiteRecord]
    sites: Mapping[str, SiteRecord]
    clock: TotalClock
    settings: Experiment

    @classmethod
    def of(cls, record: RunRecord) -> Self:
        sites, settings = record.every_site, record.config
        if record.young:
            raise InputError(
                f"{listing(record.young)} have too few days to test, so the total's errors are unknown. Give --exclude."
            )
        if len({site.remote for site in sites.values()}) > 1:
            raise InputError("A total needs all sites pinned, or none. Change sites.csv, or drop --total.")
        clock = TotalClock.of(record.sites, pd.Timedelta(seconds=record.step_seconds), settings.preparation())
        community = cls(record.sites, sites, clock, settings)
        if taken := sorted(sites.keys() & community.series):
            raise InputError(f"A site is named {taken[0]!r}, as the total is. Rename it, or drop --total.")
        return community

    def require_room_to_hide(self) -> None:
        for part, names in self.parts.items() if self.is_private else ():
            if (count := len({self.sites[name].client for name in names})) < FEWEST_CLIENTS:
                whose = f"group {part!r}" if part else "the sites without a group" if len(self.parts) > 1 else "all"
                raise InputError(
                    f"The sum of {whose} has {count} client(s), and would hide too little: it needs {FEWEST_CLIENTS}. "
                    "Add sites, or merge groups in sites.csv."
                )

    @cached_property
    def parts(self) -> dict[str, list[str]]:
        """Each is summed by itself, and the total is their sum. So no site is in two sums."""
        parts: dict[str, list[str]] = {}
        for name, site in self.sites.items():
            parts.setdefault(site.group or "", []).append(name)
        return dict(sorted(parts.items()))

    @property
    def series(self) -> dict[str, str | None]:
        """By name: the part of each subtotal, and None for the total."""
        return {TOTAL: None} | {subtotal_name(part): part for part in self.parts if part}

    @property
    def is_remote(self) -> bool:
        return any(site.remote for site in self.sites.values())

    @property
    def is_private(self) -> bool:
        return self.settings.federation.secure or self.is_remote

    def to_sum(self, labels: Sequence[str]) -> list[str]:
        """Remote sites give no baselines: those repeat readings, and two sums could then differ by a site."""
        return [label for label in labels if not (self.is_remote and label in BASELINE_LABELS)]

    @cached_property
    def prices(self) -> Prices:
        return Prices(self.settings.prices, self.clock)

    def start_of(self, period: str) -> pd.Timestamp:
        return max(stamp_of(site.periods[period][0]) for site in self.tested.values())

    def end_of(self, period: str) -> pd.Timestamp:
        return read_until([stamp_of(site.periods[period][1]) for site in self.tested.values()])

    def rows_within(self, first: str, last: str) -> pd.DataFrame:
        """From the start of one period to the end of another, with their prices."""
        start, end = self.start_of(first), self.end_of(last)
        rows = self.clock.rows(start - DAY - self.clock.step, end)
        return self.prices.of(rows[self.is_in(first, rows) & (rows["time"] <= end)].reset_index(drop=True))

    def is_in(self, period: str, rows: pd.DataFrame) -> pd.Series:
        """Or in a later one. As for a site, all earlier readings have arrived by the origin."""
        return rows["newest"] + self.clock.step >= self.start_of(period)

    def as_sums(
        self, values: np.ndarray, rows: pd.DataFrame, labels: Sequence[str], members: Sequence[str], until: pd.Timestamp
    ) -> pd.DataFrame:
        """`values` are the `members`' terms, added up. They are of one part."""
        part, due = self.sites[members[0]].group or "", (rows["time"] <= until).to_numpy()
        readings, *methods = np.split(values, range(len(OF_READINGS), values.shape[1], len(OF_A_METHOD)), axis=1)
        counts = {"present": len(members), "sites": len(self.parts[part]), "everyone": len(self.sites)}
        tables = []
        for label, own in zip(labels, methods, strict=True):
            sums = dict(zip(OF_READINGS + OF_A_METHOD, np.hstack([readings, own]).T, strict=True))
            sums["actual"] = np.where(due, sums["actual"], np.nan)
            sums["alone"] = np.where(due & rows[["above", "below"]].notna().all(axis=1), sums["alone"], np.nan)
            tables.append(
                rows[[*ROW, "lead", "newest"]].assign(method=label, part=part, inherited=False, **sums, **counts)
            )
        return pd.concat(tables, ignore_index=True)

    def added_up(
        self, terms: Mapping[str, SiteTerms], rows: pd.DataFrame, labels: Sequence[str], until: pd.Timestamp
    ) -> list[pd.DataFrame]:
        """Where all sites' terms are on this machine."""
        tables = []
        for names in self.parts.values():
            if members := [name for name in names if name in terms]:
                values = reduce(np.add, (terms[name].to_sum(rows, until) for name in members))
                tables.append(self.as_sums(values, rows, labels, members, until))
        return tables


def merged(*tables: pd.DataFrame | None) -> pd.DataFrame:
    """Of sums. A later table's row takes the place of an earlier one's."""
    found = [one for one in tables if one is not None and len(one)]
    if not found:
        return pd.DataFrame(
            columns=[*SUM_OF, "lead", "newest", *OF_READINGS, *OF_A_METHOD, "present", "sites", "everyone", "inherited"]
        )
    return pd.concat(found, ignore_index=True).drop_duplicates(SUM_OF, keep="last", ignore_index=True)
