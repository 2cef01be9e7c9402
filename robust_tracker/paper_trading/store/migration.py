"""From an older schema to today's. Each new one only adds tables, columns and entries."""

import bisect
import json
import sqlite3
from typing import Any

import numpy as np
import pandas as pd

from robust_tracker.paper_trading.store import rows, schema
from robust_tracker.paper_trading.store.rows import Dated


def migrate(db: sqlite3.Connection, version: int) -> None:
    """Migrate from the schema `version`, within the caller's transaction."""
    for statement in "".join(schema.TABLES[version:]).split(";"):
        db.execute(statement)
    db.execute(f"PRAGMA user_version = {schema.VERSION}")
    if version < 2:
        _fill_schema_2(db)
    _mark_harvesters(db)
    if rows.settings(db).get("venue", schema.SIMULATED) != schema.SIMULATED:
        _declare_what_was_assumed(db)


def _mark_harvesters(db: sqlite3.Connection) -> None:
    """Schema 3 knew a strategy that weighs tax only by these two of its settings."""

    def weighs_tax(described: dict[str, Any]) -> bool:
        return {"risk_aversion", "lam"} <= described["strategies"][schema.MAIN].keys()

    if weighs_tax(rows.settings(db)):
        db.execute("INSERT OR REPLACE INTO settings VALUES ('weighs_tax', 'true')")
    query = "SELECT rowid, detail FROM entries WHERE kind = ?"
    for row, text in db.execute(query, (schema.STRATEGY,)).fetchall():
        if weighs_tax(json.loads(text)):
            marked = json.dumps(json.loads(text) | {"weighs_tax": True})
            db.execute("UPDATE entries SET detail = ? WHERE rowid = ?", (marked, row))


def _declare_what_was_assumed(db: sqlite3.Connection) -> None:
    """Schema 3 sold a real holding whose prices ended, and made shares of restated closes.

    Those bookings become declarations, so that they stand when a late fill rebooks their bars.
    """
    settings = rows.settings(db)
    symbols = [*settings["assets"], settings["index"]]
    rates, entries = rows.read_vectors(db, rows.RATES, len(symbols)), []
    query = "SELECT step, date, symbol, fill_price FROM fills JOIN bars USING (date) WHERE"
    for step, date, symbol, price in db.execute(f"{query} book = 'main' AND reason = 'delisting'"):
        if rates.dates:
            price *= rates.values[bisect.bisect_left(rates.dates, date), symbols.index(symbol)]
        detail = {"symbol": symbol, "into": None, "ratio": 0.0, "cash": price, "only_real": True}
        entries.append((step, date, schema.MERGER, detail))
    query = "SELECT step, symbol, kind, ex_date, factor FROM actions JOIN bars USING (date)"
    for step, symbol, kind, ex_date, factor in db.execute(query):
        if kind == schema.ADJUSTMENT and symbol != settings["index"]:
            detail = {"symbol": symbol, "into": symbol, "ratio": factor, "only_real": True}
            entries.append((step, ex_date, kind, detail))
        elif kind == schema.SPLIT and factor == 1:  # An adjustment has made its shares.
            detail = {"symbol": symbol, "kind": kind, "is_applied": False}
            entries.append((step, ex_date, schema.APPLIED, detail))
    rows.insert(db, "entries", [(*entry[:3], json.dumps(entry[3])) for entry in entries])


def _fill_schema_2(db: sqlite3.Connection) -> None:
    """Schema 1 kept no state, so the next decision rebuilds it."""
    settings = rows.settings(db)
    symbols = [*settings["assets"], settings["index"]]
    dates = [date for (date,) in db.execute("SELECT date FROM bars ORDER BY date")]
    prices = rows.select(db, "SELECT date, symbol, close, member FROM prices")
    closes, members = (
        rows.spread(prices, column, dates, symbols, np.nan) for column in ("close", "member")
    )
    # Membership was stored only beside a price.
    unknown = float(settings["source"]["membership"] is None)
    members = pd.DataFrame(members).ffill().fillna(unknown).to_numpy()
    rows.write_vectors(db, rows.CLOSES, Dated(dates, closes))
    rows.write_vectors(db, rows.MEMBERS, rows.changes_only(Dated(dates, members)))
    db.execute("INSERT INTO settings SELECT 'last_old_step', max(step) FROM steps")


def announce(db: sqlite3.Connection, backup: str) -> None:
    """Leave a note that no undo removes."""
    text = (
        f"The account's file was upgraded to schema {schema.VERSION}, which older releases cannot "
        f"open. The old file is kept as {backup}."
    )
    rows.insert(db, "notes", [(0, "migration", text)])
