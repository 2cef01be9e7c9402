"""The SQLite file: creating it, recognising it, and transactions on it."""

import filecmp
import os
import shutil
import sqlite3
import uuid
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath

from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.store import migration, schema
from robust_tracker.paper_trading.store.tables import Store

# Long enough for another step to compile the solver.
WAIT_SECONDS = 180.0
_MOST_BACKUPS = 1000

_REMEDIES = {
    sqlite3.SQLITE_BUSY: "Another program is using the file. Try again when it has finished.",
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
        remedy = _REMEDIES.get(_code(error), "The file is damaged; restore it from a backup.")
        raise AccountError(f"Cannot use {path}: {error}. Nothing was changed. {remedy}") from error


def _no_account(path: Path) -> AccountError:
    return AccountError(f"{path} is not a paper account. Name a file that `paper init` made.")


def _address(path: PurePath) -> str:
    """SQLite refuses a URI that names a host, so a network path's server goes into the path."""
    rest = path.as_uri().removeprefix("file://")
    return f"file://{rest}" if rest.startswith("/") else f"file:////{rest}"


def _connect(path: Path, mode: str) -> sqlite3.Connection:
    address = f"{_address(path)}?{mode}"
    return sqlite3.connect(address, timeout=WAIT_SECONDS, isolation_level=None, uri=True)


def _recognise(db: sqlite3.Connection, path: Path) -> int:
    """Return the schema's version."""
    if db.execute("PRAGMA application_id").fetchone()[0] != schema.APPLICATION_ID:
        raise _no_account(path)
    version = db.execute("PRAGMA user_version").fetchone()[0]
    if version > schema.VERSION:
        raise AccountError(
            f"{path} has schema version {version}, and this release reads up to "
            f"{schema.VERSION}. Upgrade robust-tracker."
        )
    return version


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
def _begun(path: Path, *, write: bool = False) -> Iterator[tuple[sqlite3.Connection, int]]:
    """Give a transaction that is rolled back unless committed, and the schema's version."""
    with _explained(path):
        _peek(path)
        with closing(_connect(path, "mode=rw")) as db:
            db.execute("PRAGMA synchronous = EXTRA")
            db.execute("BEGIN IMMEDIATE" if write else "BEGIN")
            yield db, _recognise(db, path)


@contextmanager
def _copied(path: Path) -> Iterator[tuple[sqlite3.Connection, int]]:
    with _explained(path), closing(sqlite3.connect(":memory:")) as copy:
        with _begun(path) as (db, version):
            db.backup(copy)
        yield copy, version


@contextmanager
def rehearsal(path: Path) -> Iterator[Store]:
    """Give a copy of an account in memory, in today's schema."""
    with _copied(path) as (copy, version):
        if version < schema.VERSION:
            migration.migrate(copy, version)
        yield Store(copy)


@contextmanager
def reading(path: Path, *, only_settings: bool = False) -> Iterator[Store]:
    """Give one consistent view of an account. An old one is migrated only in memory."""
    with _begun(path) as (db, version):
        if only_settings or version == schema.VERSION:
            yield Store(db)
            return
    with rehearsal(path) as copy:
        yield copy


@contextmanager
def writing(path: Path) -> Iterator[Store]:
    """Writers take turns, and commit all or nothing. The first to write migrates the file."""
    with _begun(path, write=True) as (db, version):
        if version == schema.VERSION:
            yield Store(db)
            db.execute("COMMIT")
            return
        with _copied(path) as (original, _):
            migration.migrate(db, version)
            migrated = db.total_changes
            yield Store(db)
            if db.total_changes > migrated:
                migration.announce(db, _back_up(original, path, version).name)
                db.execute("COMMIT")


def _back_up(original: sqlite3.Connection, path: Path, version: int) -> Path:
    """Write a backup under a free name, unless an interrupted migration left the same one."""
    names = (
        f"{path.name}.v{version}{f'-{n}' if n > 1 else ''}.bak" for n in range(1, _MOST_BACKUPS)
    )
    with _draft(path) as draft:
        with closing(_connect(draft, "mode=rwc")) as copy:
            copy.execute("PRAGMA journal_mode = OFF")
            original.backup(copy)
        for backup in map(path.with_name, names):
            if not os.path.lexists(backup):
                shutil.copymode(path, draft)
                _publish(draft, backup)
                return backup
            if backup.is_file() and filecmp.cmp(draft, backup, shallow=False):
                return backup
    raise AccountError(f"Every name for a backup of {path} is taken. Remove old backups.")


def is_account(path: Path) -> bool:
    """Whether a file's header is that of an account."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as file:
        header = file.read(72)
    return header.startswith(b"SQLite") and header[68:] == schema.APPLICATION_ID.to_bytes(4)


def check_vacant(path: Path) -> None:
    """Refuse a path at which no new account can be made."""
    # SQLite would play a leftover journal into the new file.
    for taken in (path, Path(f"{path}-journal")):
        if os.path.lexists(taken):
            raise AccountError(f"{taken} exists and is never overwritten. Choose another name.")
    if not os.path.isdir(path.parent):
        raise AccountError(f"There is no folder {path.parent}. Create it first.")


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    draft = path.with_name(f".account-{uuid.uuid4().hex}")
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def creation(path: Path) -> Iterator[Store]:
    """Give an empty account, which appears at `path` only once it is complete."""
    with _draft(path) as draft:
        with _explained(path), closing(_connect(draft, "mode=rwc")) as db:
            db.executescript(
                f"PRAGMA journal_mode = MEMORY; BEGIN; PRAGMA user_version = {schema.VERSION};"
                f"PRAGMA application_id = {schema.APPLICATION_ID};"
                f"{''.join(schema.TABLES)}"
            )
            yield Store(db)
            db.execute("COMMIT")
        _publish(draft, path)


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
        raise AccountError(
            f"Cannot create {path}: {error.strerror}. Choose another name or folder."
        ) from error
