"""Rows and arrays, to and from an account's tables."""

import binascii
import json
import sqlite3
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from robust_tracker.arrays import Floats

# The kinds of vector: closes of bars and of the rows behind them, members and index weights.
CLOSES, ROWS, MEMBERS, WEIGHTS = "closes", "rows", "members", "weights"
RATES = "rates"  # for each close, the units of its currency for one of the account's
# The hexadecimal digits of one number in a vector.
DIGITS = 16


class Note(NamedTuple):
    """A sentence for the user, and the asset that it is about, if it is about one."""

    kind: str
    text: str
    symbol: str = ""


class Activity(NamedTuple):
    """A row of the table `activities`."""

    step: int
    key: str | None
    order_id: str | None
    date: str
    symbol: Any  # None for cash that concerns no asset
    shares: float
    price: float
    fee: float
    kind: str | None = None
    time: str | None = None
    acquired: str | None = None
    source: str | None = None
    number: int = 0  # its rowid, once it is stored

    @property
    def name(self) -> str:
        """What the user calls it."""
        return self.key or f"fill-{self.number}"


class Dated(NamedTuple):
    """An array of shape (dates, symbols), with the index in the last column."""

    dates: list[str]
    values: Floats

    def then(self, dates: Sequence[str], values: Floats) -> "Dated":
        """Return it with more rows."""
        return Dated([*self.dates, *dates], np.vstack([self.values, values]))


def insert(db: sqlite3.Connection, table: str, rows: Iterable[Sequence[Any]]) -> None:
    """Add whole rows to one of the schema's tables. NaN is stored as NULL."""
    if listed := list(rows):
        db.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(listed[0]))})", listed)


def replace_activity(db: sqlite3.Connection, row: Activity) -> None:
    """Write over the row with this one's number."""
    columns = ", ".join(f"{name} = ?" for name in Activity._fields[:-1])
    db.execute(f"UPDATE activities SET {columns} WHERE rowid = ?", row)


def select(db: sqlite3.Connection, query: str, *values: Any) -> pd.DataFrame:
    """Return a query's rows as a table."""
    cursor = db.execute(query, values)
    return pd.DataFrame(cursor.fetchall(), columns=[column[0] for column in cursor.description])


def settings(db: sqlite3.Connection) -> dict[str, Any]:
    """The values of the table `settings`."""
    return {key: json.loads(text) for key, text in db.execute("SELECT * FROM settings")}


def spread(
    rows: pd.DataFrame, column: str, dates: list[str], symbols: list[str], blank: float = 0.0
) -> Floats:
    """Turn rows with a date and a symbol into a (dates, symbols) array."""
    table = np.full((len(dates), len(symbols)), blank)
    bars, columns = (
        pd.Index(labels).get_indexer(rows[key])
        for labels, key in ((dates, "date"), (symbols, "symbol"))
    )
    inside = bars >= 0
    table[bars[inside], columns[inside]] = rows[column].to_numpy(dtype=float)[inside]
    return table


def write_vectors(db: sqlite3.Connection, kind: str, table: Dated, first: int = 0) -> None:
    """Store the rows from `first` on, each as one text: years of them load in milliseconds.

    The index comes first, so that a new asset only lengthens a vector.
    """
    values = np.roll(table.values[first:], 1, axis=1).astype("<f8")
    values[np.isnan(values)] = np.nan  # One spelling for all.
    rows = zip(table.dates[first:], values, strict=True)
    db.executemany(
        "INSERT OR REPLACE INTO vectors VALUES (?, ?, ?)",
        ((kind, date, row.tobytes().hex()) for date, row in rows),
    )


def read_vectors(db: sqlite3.Connection, kind: str, width: int, blank: float = 0.0) -> Dated:
    """Load them. An asset that came after a vector was written has `blank` in it."""
    query = "SELECT date, CAST(data AS BLOB) FROM vectors WHERE kind = ? ORDER BY date"
    dates, data = [], bytearray()
    for date, text in db.execute(query, (kind,)):
        numbers = binascii.unhexlify(text)
        numbers += np.array(blank, "<f8").tobytes() * (width - len(numbers) // 8)
        data += numbers[8:] + numbers[:8]
        dates.append(date)
    return Dated(dates, np.frombuffer(data, "<f8").reshape(len(dates), width))


def changes_only(table: Dated) -> Dated:
    """Leave out each row that repeats the one before."""
    kept = np.flatnonzero((np.diff(table.values, axis=0, prepend=np.nan) != 0).any(axis=1))
    return Dated([table.dates[row] for row in kept], table.values[kept])
