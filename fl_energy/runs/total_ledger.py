"""What a home has given to totals. Each time is summed with one set of sites, and each reading with one value."""

import json
import sqlite3
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fl_energy.data.sites.catalog import Site
from fl_energy.runs.ledger_file import transaction
from fl_energy.runs.site_ledger import OF_SITE, named

# The sites of a sum, and its spans of time: microseconds from a first stamp to a step after the last.
EarlierSum = tuple[list[str], list[tuple[int, int]]]
# Another zone or step moves a reading by less than these microseconds.
_OTHER_CLOCK = 2 * 86_400 * 10**6


@dataclass(frozen=True)
class TotalLedger:
    file: Path
    run: str
    # The settings that decide which time a reading has.
    clock: str

    def sums_of(self, site: Site, first: int, end: int) -> list[EarlierSum]:
        found: dict[str, list[tuple[int, int]]] = {}
        with transaction(self.file) as book:
            for members, span, _ in self._earlier(book, site, first, end):
                found.setdefault(members, []).append(span)
        return [(json.loads(members), spans) for members, spans in found.items()]

    def may_join(self, site: Site, members: Sequence[str], times: np.ndarray, step: int) -> bool:
        """Whether these times have been in no sum of other sites. If so, they are noted."""
        own, times = json.dumps(sorted(members)), np.unique(times)
        with transaction(self.file) as book:
            is_new = np.ones(len(times), bool)
            for others, span, is_own in self._earlier(book, site, int(times[0]), int(times[-1]) + step):
                if others != own and overlapping(times, step, [span]).any():
                    return False
                is_new &= ~(is_own & overlapping(times, step, [span]))
            stretches = np.split(times[is_new], np.flatnonzero(np.diff(times[is_new]) > step) + 1)
            whose = site.name, str(site.file.resolve()), own, self.clock
            rows = [(*whose, int(one[0]), int(one[-1]) + step) for one in stretches if one.size]
            book.executemany("INSERT INTO totals VALUES (?,?,?,?,?,?)", rows)
        return True

    def _earlier(
        self, book: sqlite3.Connection, site: Site, first: int, end: int
    ) -> Iterator[tuple[str, tuple[int, int], bool]]:
        """Each sum's members and span, and whether it is this site's on this clock."""
        query = f"SELECT members, site, clock, first, end FROM totals WHERE {OF_SITE} AND first < :end AND end > :first"
        near = {"first": first - _OTHER_CLOCK, "end": end + _OTHER_CLOCK}
        for members, name, clock, start, stop in book.execute(query, named(self.run, site) | near).fetchall():
            margin = _OTHER_CLOCK * (clock != self.clock)
            yield members, (start - margin, stop + margin), name == site.name and not margin

    def as_first_given(self, site: Site, quantity: str, times: np.ndarray, values: np.ndarray) -> np.ndarray:
        """`values` has a row for each time. A reading that came late would be the difference of two sums."""
        if not times.size:
            return values
        quantity = f"{quantity} {self.clock}"
        ticks, firsts, places = np.unique(times, return_index=True, return_inverse=True)
        given, is_new = values[firsts].astype("<f8"), np.ones(len(ticks), bool)
        query = "SELECT ticks, terms FROM totalled WHERE site = ? AND quantity = ? AND first <= ? AND last >= ?"
        with transaction(self.file) as book:
            for its_ticks, terms in book.execute(query, (site.name, quantity, int(ticks[-1]), int(ticks[0]))):
                _, own, theirs = np.intersect1d(ticks, np.frombuffer(its_ticks, "<i8"), return_indices=True)
                given[own], is_new[own] = np.frombuffer(terms, "<f8").reshape(-1, values.shape[1])[theirs], False
            if (new := ticks[is_new].astype("<i8")).size:
                row = site.name, quantity, int(new[0]), int(new[-1]), new.tobytes(), given[is_new].tobytes()
                book.execute("INSERT INTO totalled VALUES (?,?,?,?,?,?)", row)
        return np.asarray(given[places])


def overlapping(times: np.ndarray, step: int, spans: Sequence[tuple[int, int]]) -> np.ndarray:
    found = np.zeros(len(times), bool)
    for first, end in spans:
        found |= (times < end) & (times + step > first)
    return found
