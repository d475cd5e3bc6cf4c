"""The ledger's database, and the witness by which a home knows that it is still the whole one."""

import os
import secrets
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from fl_energy.errors import InputError
from fl_energy.storage import FORMAT_VERSION, make_durable, read_json, write_json

LEDGER = "ledger.sqlite"
WITNESS = "witness.json"

_FIRST_TABLES = """
CREATE TABLE messages (time, client, run, method, action, kind, bytes);
CREATE TABLE releases (charge, time, site, file, run, method, fit, round, mode, noise, sample_rate, steps);
CREATE TABLE scored (site, file, times, UNIQUE (site, file, times));
CREATE TABLE given (site, file, members, step, first, last, ticks, terms);
"""
# A ledger of an earlier release gains these when it is opened.
_ADDITIONS = (
    "CREATE TABLE enrolled (run, site, file, UNIQUE (run, site, file))",
    "INSERT OR IGNORE INTO enrolled SELECT run, site, file FROM releases",
    "CREATE TABLE seeds (run PRIMARY KEY, of_run)",
    "CREATE TABLE secret (key)",
)
_OF_TOTALS = (
    "CREATE TABLE IF NOT EXISTS totals (site, file, members, clock, first, end)",
    "CREATE TABLE IF NOT EXISTS totalled (site, quantity, first, last, ticks, terms)",
)
_COUNTED = ("releases", "scored", "given", "totals", "totalled")
_ENTRIES = "SELECT " + " + ".join(f"(SELECT count(*) FROM {table})" for table in _COUNTED)
_SECONDS_TO_WAIT = 60


@contextmanager
def transaction(file: Path) -> Iterator[sqlite3.Connection]:
    """Nothing of it is kept if the block raises."""
    witness = file.with_name(WITNESS)
    try:
        witnessed = read_json(witness)["entries"] if witness.exists() else None
    except (InputError, KeyError):
        raise _lost(witness, "is damaged") from None
    if not file.exists():
        if witnessed is not None:
            raise _lost(file, "is gone")
        _create(file)
    try:
        with closing(sqlite3.connect(file, _SECONDS_TO_WAIT, isolation_level=None)) as book:
            book.execute("PRAGMA synchronous = EXTRA")
            book.execute("BEGIN IMMEDIATE")
            _bring_up_to_date(book, file)
            if book.execute(_ENTRIES).fetchone()[0] < (witnessed or 0):
                raise _lost(file, "has lost entries")
            yield book
            (entries,) = book.execute(_ENTRIES).fetchone()
            book.execute("COMMIT")
    except sqlite3.DatabaseError as error:
        raise _lost(file, f"cannot be used ({error})") from None
    if entries != witnessed:
        write_json(witness, {"entries": entries})


def _create(file: Path) -> None:
    """Whole or not at all, so that an empty file is always a loss. Of two processes, the first wins."""
    file.parent.mkdir(parents=True, exist_ok=True)
    scratch = file.with_name(f".{secrets.token_hex()}.partial")
    try:
        with closing(sqlite3.connect(scratch)) as book:
            book.executescript(f"BEGIN; {_FIRST_TABLES} PRAGMA user_version = {FORMAT_VERSION}; COMMIT;")
        with suppress(FileExistsError):
            os.link(scratch, file)
        make_durable(file)
    finally:
        scratch.unlink(missing_ok=True)


def _bring_up_to_date(book: sqlite3.Connection, file: Path) -> None:
    (version,) = book.execute("PRAGMA user_version").fetchone()
    if version > FORMAT_VERSION:
        raise InputError(f"{file} has format version {version}. Upgrade fl_energy.")
    if not version:
        raise _lost(file, "is empty")
    if not book.execute("SELECT 1 FROM sqlite_master WHERE name = 'enrolled'").fetchone():
        for statement in _ADDITIONS:
            book.execute(statement)
        book.execute("INSERT INTO secret VALUES (?)", (secrets.token_bytes(),))
    if not book.execute("SELECT 1 FROM pragma_table_info('scored') WHERE name = 'shares'").fetchone():
        book.execute("ALTER TABLE scored ADD COLUMN shares")
    for statement in _OF_TOTALS:
        book.execute(statement)


def _lost(file: Path, problem: str) -> InputError:
    return InputError(
        f"{file} {problem}, so nothing is sent. Restore it. To go on without knowing all that was spent, delete "
        f"{WITNESS} beside it, and the ledger too if it is empty or damaged."
    )
