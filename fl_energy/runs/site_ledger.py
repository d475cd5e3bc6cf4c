"""What the sites on this machine have sent, and the privacy that it has cost them. It outlasts every run."""

import sqlite3
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pandas as pd

from fl_energy.data.sites.catalog import Site
from fl_energy.errors import InputError
from fl_energy.privacy.spending import Release
from fl_energy.storage import FORMAT_VERSION

LEDGER = "ledger.sqlite"

_TABLES = """
CREATE TABLE IF NOT EXISTS messages (time, client, run, method, action, kind, bytes);
CREATE TABLE IF NOT EXISTS releases (
    charge, time, site, file, run, method, fit, round, mode, noise, sample_rate, steps
);
CREATE TABLE IF NOT EXISTS scored (site, file, times, UNIQUE (site, file, times));
CREATE TABLE IF NOT EXISTS given (site, file, members, step, first, last, ticks, terms);
"""
_SECONDS_TO_WAIT = 60
# A server has a say in a site's name, and a file can move. Either one tells that these are the same readings.
_OF_SITE = "site = ? OR file = ?"

# By run, method and attempt, in order of time.
Trainings = dict[tuple[str, str, int], list[Release]]


@dataclass(frozen=True)
class Round:
    run: str
    method: str
    fit: int
    round: int


@dataclass(frozen=True)
class SumTerms:
    """A client's terms in a sum of neighbours. Times are in microseconds."""

    members: str
    step: int
    ticks: np.ndarray
    terms: np.ndarray

    def repeats(self, earlier: "SumTerms") -> bool:
        """Whether the two are the same wherever they meet."""
        if self.step != earlier.step or (self.ticks[0] - earlier.ticks[0]) % self.step:
            return False
        _, own, theirs = np.intersect1d(self.ticks, earlier.ticks, assume_unique=True, return_indices=True)
        return not own.size or (
            self.members == earlier.members and np.array_equal(self.terms[own], earlier.terms[theirs])
        )


@dataclass(frozen=True)
class Ledger:
    file: Path

    def note(self, client: str, run: str, method: str, action: str, kind: str, size: int) -> None:
        with self._transaction() as book:
            book.execute(
                "INSERT INTO messages VALUES (?,?,?,?,?,?,?)", (_now(), client, run, method, action, kind, size)
            )

    def trainings(self, site: Site, then: tuple[Round, Release] | None = None) -> Trainings:
        with self._transaction() as book:
            return _trainings(book, site, then)

    def charge(self, sites: Sequence[Site], when: Round, release: Release, allow: Callable[[Trainings], None]) -> None:
        """On disk when it returns. `allow` sees each site's account with the charge, and no other can come between."""
        with self._transaction() as book:
            for site in sites:
                allow(_trainings(book, site, (when, release)))
            charge = uuid.uuid4().hex
            for site in sites:
                row = (charge, _now(), *_identity(site), *astuple(when), *astuple(release))
                book.execute("INSERT INTO releases VALUES (?,?,?,?,?,?,?,?,?,?,?,?)", row)

    def last_round(self, site: Site) -> Round | None:
        with self._transaction() as book:
            rows = _releases(book, site)
        return rows[-1][0] if rows else None

    def stands_apart(self, site: Site, times: np.ndarray, margin: int) -> bool:
        """Whether these target times are those of an earlier exact score, or differ from all by `margin`. If so,
        they are noted."""
        with self._transaction() as book:
            for (stored,) in book.execute(f"SELECT times FROM scored WHERE {_OF_SITE}", _identity(site)).fetchall():
                if 0 < len(np.setxor1d(np.frombuffer(stored, "<i8"), times, assume_unique=True)) < margin:
                    return False
            book.execute(
                "INSERT OR IGNORE INTO scored VALUES (?,?,?)", (*_identity(site), times.astype("<i8").tobytes())
            )
        return True

    def may_give(self, sites: Sequence[Site], given: SumTerms, regardless: bool) -> bool:
        """Whether these terms are new, or repeat what earlier sums had. If so, or `regardless`, they are noted."""
        query = f"SELECT members, step, ticks, terms FROM given WHERE ({_OF_SITE}) AND first <= ? AND last >= ?"
        first, last = int(given.ticks[0]), int(given.ticks[-1])
        row = given.members, given.step, given.ticks.astype("<i8").tobytes(), given.terms.astype("<f8").tobytes()
        with self._transaction() as book:
            met = {site.name: book.execute(query, (*_identity(site), last, first)).fetchall() for site in sites}
            earlier = (
                SumTerms(members, step, np.frombuffer(ticks, "<i8"), np.frombuffer(terms, "<f8"))
                for rows in met.values()
                for members, step, ticks, terms in rows
            )
            if not (regardless or all(map(given.repeats, earlier))):
                return False
            new = [(*_identity(site), *row[:2], first, last, *row[2:]) for site in sites if row not in met[site.name]]
            book.executemany("INSERT INTO given VALUES (?,?,?,?,?,?,?,?)", new)
        return True

    def messages(self) -> pd.DataFrame:
        with self._transaction() as book:
            return pd.read_sql_query("SELECT * FROM messages ORDER BY rowid", book)

    def charged_sites(self) -> list[Site]:
        with self._transaction() as book:
            rows = book.execute("SELECT site, file, max(rowid) FROM releases GROUP BY site").fetchall()
        return [Site(site=name, file=Path(file)) for name, file, _ in rows]

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        self.file.parent.mkdir(parents=True, exist_ok=True)
        try:
            with closing(sqlite3.connect(self.file, _SECONDS_TO_WAIT, isolation_level=None)) as book:
                book.execute("PRAGMA synchronous = EXTRA")
                (version,) = book.execute("PRAGMA user_version").fetchone()
                if version > FORMAT_VERSION:
                    raise InputError(f"{self.file} has format version {version}. Upgrade fl_energy.")
                if not version:
                    book.executescript(f"{_TABLES} PRAGMA user_version = {FORMAT_VERSION};")
                book.execute("BEGIN IMMEDIATE")
                yield book
                book.execute("COMMIT")
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self.file} cannot be used ({error}), so nothing is sent. Restore it.") from None


def _releases(book: sqlite3.Connection, site: Site) -> list[tuple[Round, Release]]:
    # Sites that share a file are charged together, and a row for each must not count twice.
    columns = "run, method, fit, round, mode, noise, sample_rate, steps"
    query = f"SELECT {columns} FROM releases WHERE {_OF_SITE} GROUP BY charge ORDER BY min(rowid)"
    return [(Round(*row[:4]), Release(*row[4:])) for row in book.execute(query, _identity(site))]


def _trainings(book: sqlite3.Connection, site: Site, then: tuple[Round, Release] | None) -> Trainings:
    """A study's trials share their run and method. Each begins where the rounds begin again."""
    found: Trainings = {}
    latest: dict[tuple[str, str], tuple[int, int, int]] = {}
    for when, release in _releases(book, site) + ([then] if then else []):
        attempt, *before = latest.get((when.run, when.method), (0, -1, 0))
        attempt += [when.fit, when.round] <= before
        latest[when.run, when.method] = attempt, when.fit, when.round
        found.setdefault((when.run, when.method, attempt), []).append(release)
    return found


def _identity(site: Site) -> tuple[str, str]:
    return site.name, str(site.file.resolve())


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
