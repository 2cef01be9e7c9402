"""Take back an account's last write.

A step adds rows that are dated at its new bars, and an instruction adds none. Either may append
assets. Real orders and fills name the write that made them. All else that a write changes is kept
in the table `replaced`. So one undo serves every write.
"""

import json
import sqlite3
from collections.abc import Mapping

from robust_tracker.paper_trading.errors import AccountError
from robust_tracker.paper_trading.store import rows
from robust_tracker.paper_trading.store.schema import (
    ADJUSTMENT,
    CORRECTION,
    RENAME,
    SIMULATED,
    SPLIT,
)

_WITH_SYMBOL = (
    "prices",
    "actions",
    "targets",
    "fills",
    "conversions",
    "exchanges",
    "cash",
    "positions",
)
_WITH_DATE = (
    *_WITH_SYMBOL,
    "bars",
    "vectors",
    "decisions",
    "choices",
    "balances",
    "states",
    "forecasts",
)


def relabel(db: sqlite3.Connection, names: Mapping[str, str]) -> None:
    """Rename assets in all rows. No new name may be in use."""
    pairs = [(new, old) for old, new in names.items()]
    db.executemany("UPDATE exchanges SET origin = ? WHERE origin = ?", pairs)
    for table in (*_WITH_SYMBOL, "orders", "activities"):
        db.executemany(f"UPDATE {table} SET symbol = ? WHERE symbol = ?", pairs)


def last_standing(db: sqlite3.Connection) -> int:
    """The last write that has not been taken back."""
    tables = ("bars", "entries", "activities", "orders")
    return max(db.execute(f"SELECT max(step) FROM {x}").fetchone()[0] or 0 for x in tables)


def take_back(db: sqlite3.Connection) -> str:
    """Take back the last write that still stands, and say which it was."""
    if not (step := last_standing(db)):
        raise AccountError("There is nothing to undo: the account is as it was opened.")
    settings, what = rows.settings(db), _describe(db, step)
    if step <= settings.get("last_old_step", -1):
        _restore_old_scale(db, step, settings["opened"])
    query = "SELECT detail FROM entries WHERE step = ? AND kind = ?"
    for (detail,) in db.execute(query, (step, RENAME)).fetchall():
        relabel(db, {new: old for old, new in json.loads(detail).items()})
    for (detail,) in db.execute(query, (step, CORRECTION)).fetchall():
        rows.replace_activity(db, rows.Activity(**json.loads(detail)))
    _restore_replaced(db, step)
    (last,) = db.execute("SELECT max(date) FROM bars WHERE step < ?", (step,)).fetchone()
    for table in _WITH_DATE:
        # The first two rows of cash are the opening deposits. They bear the first step's date, but
        # must outlive its undoing.
        spared = "AND rowid > 2" if table == "cash" else ""
        db.execute(f"DELETE FROM {table} WHERE date > ? {spared}", (last,))
    for table in ("entries", "replaced", "notes", "orders", "activities"):
        db.execute(f"DELETE FROM {table} WHERE step = ?", (step,))
    db.execute("UPDATE orders SET outcome = NULL, ended_by = NULL WHERE ended_by = ?", (step,))
    _drop_new_assets(db, len(settings["assets"]))
    return what


def _describe(db: sqlite3.Connection, step: int) -> str:
    query = "SELECT min(date), max(date) FROM bars WHERE step = ?"
    first, last = db.execute(query, (step,)).fetchone()
    if first is None:
        notes = db.execute("SELECT text FROM notes WHERE step = ? ORDER BY rowid", (step,))
        return f"this entry: {notes.fetchone()[0]}"
    query = "SELECT count(*) FROM fills WHERE book = 'main' AND date >= ? AND shares != 0"
    (orders,) = db.execute(query, (first,)).fetchone()
    if rows.settings(db).get("venue", SIMULATED) != SIMULATED:
        (orders,) = db.execute("SELECT count(*) FROM orders WHERE step = ?", (step,)).fetchone()
    span = last if first == last else f"{first} to {last}"
    return f"the step that traded {span}, with its {orders} order{'s' * (orders != 1)}."


def _restore_replaced(db: sqlite3.Connection, step: int) -> None:
    """Put back the rows that a step replaced.

    Each is a key and its old value, which is null if there was no such row.
    """
    places = {"settings": ("value", "key = ?"), "prices": ("latest", "date = ? AND symbol = ?")}
    query = "SELECT name, old FROM replaced WHERE step = ? ORDER BY rowid DESC"
    for table, text in db.execute(query, (step,)).fetchall():
        column, where = places[table]
        for *key, old in json.loads(text):
            if old is None:
                db.execute(f"DELETE FROM {table} WHERE {where}", key)
            else:
                db.execute(f"UPDATE {table} SET {column} = ? WHERE {where}", (old, *key))


def _restore_old_scale(db: sqlite3.Connection, step: int, opened: str) -> None:
    """Undo a step's rescaling of `latest` prices from its actions, as schema 1 kept no copy."""
    query = "SELECT actions.* FROM actions JOIN bars USING (date) WHERE step = ?"
    for _, symbol, kind, ex_date, value, factor in db.execute(query, (step,)).fetchall():
        was_in_prices = kind == SPLIT and factor == 1 and ex_date >= opened
        if kind == ADJUSTMENT or was_in_prices:
            db.execute(
                "UPDATE prices SET latest = latest * ? WHERE symbol = ? AND date < ?",
                (1 / value if was_in_prices else factor, symbol, ex_date),
            )


def _drop_new_assets(db: sqlite3.Connection, assets_before_undo: int) -> None:
    settings = rows.settings(db)
    symbols = [*settings["assets"], settings["index"]]
    if len(settings["assets"]) == assets_before_undo:
        return
    for table in ("prices", "actions"):
        query = f"DELETE FROM {table} WHERE symbol NOT IN (SELECT value FROM json_each(?))"
        db.execute(query, (json.dumps(symbols),))
    db.execute("UPDATE vectors SET data = substr(data, 1, ?)", (rows.DIGITS * len(symbols),))
