"""From schema 1 to schema 2, which only adds tables and settings."""

import sqlite3

import numpy as np
import pandas as pd

from robust_tracker.paper_trading.store import rows, schema
from robust_tracker.paper_trading.store.rows import Dated


def migrate(db: sqlite3.Connection) -> None:
    """Migrate within the caller's transaction. The next decision rebuilds the state."""
    for statement in schema.TABLES_2.split(";"):
        db.execute(statement)
    db.execute(f"PRAGMA user_version = {schema.VERSION}")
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
    text = f"The account's file now has schema {schema.VERSION}. The old one is kept as {backup}."
    rows.insert(db, "notes", [(0, "migration", text)])
