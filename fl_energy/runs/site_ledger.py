"""What the sites in one home have sent, and the privacy that it has cost them. It outlasts every run."""

import hmac
import json
import sqlite3
import uuid
from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import astuple, dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from fl_energy.data.sites.catalog import Site
from fl_energy.privacy.spending import Release, total_epsilon
from fl_energy.runs.ledger_file import transaction
from fl_energy.runs.sum_terms import SumTerms

# Names and files change, so an entry is a site's own unless it is of another that began this run beside it.
OF_SITE = """(site = :site OR file = :file OR NOT (
    :site IN (SELECT site FROM enrolled WHERE run = :run) AND site IN (SELECT site FROM enrolled WHERE run = :run)
))"""

# By run, method and attempt, in order of time.
Trainings = dict[tuple[str, str, int], list[Release]]


@dataclass(frozen=True)
class Round:
    run: str
    method: str
    fit: int
    round: int


class _Charge(NamedTuple):
    id: str
    site: str
    file: str
    when: Round
    release: Release


@dataclass(frozen=True)
class Ledger:
    file: Path

    def enrol(self, run: str, sites: Sequence[Site], of_run: str | None, before_training: Collection[str]) -> None:
        """Sites that come while the run has had only those kinds of message are known to be different sites.

        `of_run` is the id that the run shares with its other seeds.
        """
        with transaction(self.file) as book:
            if of_run:
                book.execute("INSERT OR IGNORE INTO seeds VALUES (?,?)", (run, of_run))
            if _are_enrolled(book, run, sites):
                return
            kinds = {kind for (kind,) in book.execute("SELECT DISTINCT kind FROM messages WHERE run = ?", (run,))}
            if kinds <= {*before_training} and not _charged_in(book, run):
                book.executemany(
                    "INSERT OR IGNORE INTO enrolled VALUES (?,?,?)", [(run, *_identity(one)) for one in sites]
                )

    def seeds_with(self, run: str) -> set[str]:
        query = "SELECT run FROM seeds WHERE of_run = (SELECT of_run FROM seeds WHERE run = ?)"
        with transaction(self.file) as book:
            return {run, *(other for (other,) in book.execute(query, (run,)))}

    def keyed(self, digest: str) -> str:
        """A plain hash of a few readings could be undone by trying them all."""
        with transaction(self.file) as book:
            (key,) = book.execute("SELECT key FROM secret").fetchone()
        return hmac.digest(key, digest.encode(), "sha256").hex()

    def note(self, client: str, run: str, method: str, action: str, kind: str, size: int) -> None:
        with transaction(self.file) as book:
            book.execute(
                "INSERT INTO messages VALUES (?,?,?,?,?,?,?)", (_now(), client, run, method, action, kind, size)
            )

    def spent(self, delta: float) -> Trainings:
        """By the home."""
        with transaction(self.file) as book:
            return _of_the_home(_charges(book), delta)

    def spent_by_site(self) -> dict[str, Trainings]:
        with transaction(self.file) as book:
            charges = _charges(book)
        names = sorted({one.site for one in charges})
        return {name: _trainings(one for one in charges if one.site == name) for name in names}

    def charge(
        self,
        sites: Sequence[Site],
        when: Round,
        release: Release,
        delta: float,
        allow: Callable[[Trainings], None],
        keep: bool = True,
    ) -> None:
        """On disk when it returns. `allow` sees the home's account with the charge, and no other can come between."""
        with transaction(self.file) as book:
            charged, charge = {*map(_identity, sites)}, uuid.uuid4().hex
            if not _are_enrolled(book, when.run, sites):
                # It may be any of them, under another name.
                charged |= _charged_in(book, when.run)
            allow(_of_the_home([*_charges(book), *(_Charge(charge, *one, when, release) for one in charged)], delta))
            rows = [(charge, _now(), *one, *astuple(when), *astuple(release)) for one in sorted(charged) if keep]
            book.executemany("INSERT INTO releases VALUES (?,?,?,?,?,?,?,?,?,?,?,?)", rows)

    def last_round(self, site: Site) -> Round | None:
        with transaction(self.file) as book:
            own = _charges_of(_identity(site), _charges(book))
        return own[-1].when if own else None

    def stands_apart(self, run: str, site: Site, times: np.ndarray, margin: int, shares: int = 1) -> bool:
        """Whether no earlier exact score would differ from one of these target times by a few. If so, they are noted.

        Scores by lead each have one of so many `shares` of the times, and must differ by `margin` too.
        """
        query = f"SELECT times, shares FROM scored WHERE {OF_SITE}"
        with transaction(self.file) as book:
            for stored, its_shares in book.execute(query, named(run, site)).fetchall():
                earlier, needed = np.frombuffer(stored, "<i8"), margin * min(shares, its_shares or shares)
                # A difference that is as large as both tells no more than they do.
                if (
                    0
                    < len(np.setxor1d(earlier, times, assume_unique=True))
                    < min(needed, max(len(earlier), len(times)))
                ):
                    return False
            book.execute(
                "INSERT INTO scored VALUES (?,?,?,?) ON CONFLICT (site, file, times)"
                " DO UPDATE SET shares = max(shares, excluded.shares)",
                (*_identity(site), times.astype("<i8").tobytes(), shares),
            )
        return True

    def may_give(self, run: str, sites: Sequence[Site], given: SumTerms) -> bool:
        """Whether these terms may follow all earlier ones. If so, they are noted."""
        span = {"first": int(given.ticks[0]), "last": int(given.ticks[-1])}
        query = f"SELECT rowid, site, members, step, ticks, terms FROM given WHERE {OF_SITE}"
        with transaction(self.file) as book:
            earlier = {
                (row, name): SumTerms.stored(*stored)
                for site in sites
                for row, name, *stored in book.execute(
                    f"{query} AND first <= :last AND last >= :first", named(run, site) | span
                )
            }
            if not all(given.may_follow(one, len(sites)) for one in earlier.values()):
                return False
            # The same sum again says who consents now.
            names = {site.name for site in sites}
            renewed = [(row,) for (row, name), one in earlier.items() if name in names and given.is_like(one)]
            book.executemany("DELETE FROM given WHERE rowid = ?", renewed)
            parties = json.dumps({"members": given.members, "objectors": given.objectors})
            arrays = given.ticks.astype("<i8").tobytes(), given.terms.astype("<f8").tobytes()
            rows = [(*_identity(site), parties, given.step, *span.values(), *arrays) for site in sites]
            book.executemany("INSERT INTO given VALUES (?,?,?,?,?,?,?,?)", rows)
        return True

    def messages(self) -> pd.DataFrame:
        with transaction(self.file) as book:
            return pd.read_sql_query("SELECT * FROM messages ORDER BY rowid", book)


def _are_enrolled(book: sqlite3.Connection, run: str, sites: Sequence[Site]) -> bool:
    return {*map(_identity, sites)} <= {*book.execute("SELECT site, file FROM enrolled WHERE run = ?", (run,))}


def _charged_in(book: sqlite3.Connection, run: str) -> set[tuple[str, str]]:
    return {*book.execute("SELECT DISTINCT site, file FROM releases WHERE run = ?", (run,))}


def _charges(book: sqlite3.Connection) -> list[_Charge]:
    columns = "charge, site, file, run, method, fit, round, mode, noise, sample_rate, steps"
    rows = book.execute(f"SELECT {columns} FROM releases ORDER BY rowid")
    return [_Charge(row[0], row[1], row[2], Round(*row[3:7]), Release(*row[7:])) for row in rows]


def _charges_of(identity: tuple[str, str], charges: list[_Charge]) -> list[_Charge]:
    """Sites that share a file are charged for each other."""
    return [one for one in charges if one.site == identity[0] or one.file == identity[1]]


def _of_the_home(charges: list[_Charge], delta: float) -> Trainings:
    """Clients that train side by side have different readings, so of each method only the costliest counts."""
    by_method: dict[tuple[str, str], list[_Charge]] = {}
    for charge in charges:
        by_method.setdefault((charge.when.run, charge.when.method), []).append(charge)
    spent: Trainings = {}
    for together in by_method.values():
        accounts = [_trainings(_charges_of(site, together)) for site in {(one.site, one.file) for one in together}]
        distinct = list({repr(one): one for one in accounts}.values())
        spent |= max(distinct, key=lambda one: total_epsilon(one.values(), delta) if len(distinct) > 1 else 0)
    return spent


def _trainings(charges: Iterable[_Charge]) -> Trainings:
    """A study's trials share their run and method. Each begins where the rounds begin again."""
    found: Trainings = {}
    latest: dict[tuple[str, str], tuple[int, int, int]] = {}
    # A client's sites have a row each.
    for *_, when, release in {one.id: one for one in charges}.values():
        attempt, *before = latest.get((when.run, when.method), (0, -1, 0))
        attempt += [when.fit, when.round] <= before
        latest[when.run, when.method] = attempt, when.fit, when.round
        found.setdefault((when.run, when.method, attempt), []).append(release)
    return found


def _identity(site: Site) -> tuple[str, str]:
    return site.name, str(site.file.resolve())


def named(run: str, site: Site) -> dict[str, object]:
    return dict(zip(("run", "site", "file"), (run, *_identity(site)), strict=True))


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")
