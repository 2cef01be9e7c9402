"""The SQLite file: creating it, recognising it, and transactions on it."""

import os
import sqlite3
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from robust_tracker.paper_trading import schema
from robust_tracker.paper_trading.errors import AccountError

# Long enough for another step to compile the solver.
WAIT_SECONDS = 180.0

_REMEDIES = {
    sqlite3.SQLITE_BUSY: "Another program is using it; try again when that has ended.",
    sqlite3.SQLITE_FULL: "Free some disk space and try again.",
    sqlite3.SQLITE_IOERR: "Check that the disk works and has space, and try again.",
    sqlite3.SQLITE_READONLY: "Make the file and its folder writable.",
    sqlite3.SQLITE_CANTOPEN: "Check the permissions of the file and its folder.",
}


def _code(error: sqlite3.Error) -> int:
    return getattr(error, "sqlite_errorcode", 0) & 0xFF


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        if _code(error) == sqlite3.SQLITE_NOTADB:
            raise _no_account(path) from error
        remedy = _REMEDIES.get(_code(error), "It is damaged; restore it from a backup.")
        raise AccountError(f"Cannot use {path}: {error}. Nothing was changed. {remedy}") from error


def _no_account(path: Path) -> AccountError:
    return AccountError(f"{path} is not a paper account. Name a file that `paper init` made.")


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{path.as_uri()}?{mode}"
    return sqlite3.connect(address, timeout=WAIT_SECONDS, isolation_level=None, uri=True)


def _recognise(db: sqlite3.Connection, path: Path) -> None:
    if db.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
        raise _no_account(path)
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > schema.VERSION:
        raise AccountError(
            f"{path} has schema version {version}, and this release reads up to "
            f"{schema.VERSION}. Upgrade robust-tracker."
        )


def _peek(path: Path) -> None:
    """Recognise the file first as immutable: an ordinary open may recover a stranger's journal."""
    if not os.path.isfile(path):
        raise AccountError(f"There is no account {path}. Check the path, or run `paper init`.")
    try:
        with closing(_connect(path, "immutable=1")) as db:
            _recognise(db, path)
    except sqlite3.DatabaseError as error:
        # A commit that is under way, or was killed, looks like damage without its journal.
        if _code(error) != sqlite3.SQLITE_CORRUPT:
            raise


@contextmanager
def transaction(path: Path, *, write: bool = False) -> Iterator[sqlite3.Connection]:
    """Give one consistent view of an account. Writers take turns, and commit all or nothing."""
    with _explained(path):
        _peek(path)
        with closing(_connect(path, "mode=rw")) as db:
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            _recognise(db, path)
            yield db
            db.execute("COMMIT")


@contextmanager
def rehearsal(path: Path) -> Iterator[sqlite3.Connection]:
    """Give a copy of an account in memory."""
    with _explained(path), closing(sqlite3.connect(":memory:")) as copy:
        with transaction(path) as db:
            db.backup(copy)
        yield copy


def check_vacant(path: Path) -> None:
    """Refuse a path at which no new account can be made."""
    # SQLite would play a leftover journal into the new file.
    for taken in (path, Path(f"{path}-journal")):
        if os.path.lexists(taken):
            raise AccountError(f"{taken} exists and is never overwritten. Choose another name.")
    if not os.path.isdir(path.parent):
        raise AccountError(f"There is no folder {path.parent}. Create it first.")


@contextmanager
def creation(path: Path) -> Iterator[sqlite3.Connection]:
    """Give an empty account, which appears at `path` only once it is complete."""
    draft = path.with_name(f".account-{uuid.uuid4().hex}")
    try:
        with _explained(path), closing(_connect(draft, "mode=rwc")) as db:
            db.executescript(
                f"PRAGMA journal_mode = MEMORY; BEGIN; PRAGMA user_version = {schema.VERSION};"
                f"PRAGMA application_id = {schema.APPLICATION_ID}; {schema.TABLES}"
            )
            yield db
            db.execute("COMMIT")
        _publish(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _publish(draft: Path, path: Path) -> None:
    try:
        try:
            os.link(draft, path)
        except OSError:
            # Some file systems have no links. Claiming the name fails if it is taken.
            path.touch(exist_ok=False)
            draft.replace(path)
    except OSError as error:
        check_vacant(path)
        raise AccountError(f"Cannot create {path}: {error.strerror}. Choose another.") from error


def insert(db: sqlite3.Connection, table: str, rows: Iterable[Sequence[Any]]) -> None:
    """Add whole rows to one of the schema's tables. NaN is stored as NULL."""
    if listed := list(rows):
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(listed[0]))})", listed)


def select(db: sqlite3.Connection, query: str, *values: Any) -> pd.DataFrame:
    """Return a query's rows as a table."""
    cursor = db.execute(query, values)
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])
